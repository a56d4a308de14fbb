//! The decoder against damaged bytes.

use ndarray::{Array1, Array2, s};
use proptest::prelude::*;

use super::*;
use crate::estimate::state::seal;
use crate::inference::Covariance;
use crate::model::Family;
use crate::testing::config;

fn rows(n: usize, d: usize) -> (Array2<f64>, Array1<f64>) {
    let noise =
        |i: usize, j: usize| (crate::sampling::mix(i as u64, j as u64) % 1000) as f64 / 500.0;
    (
        Array2::from_shape_fn((n, d), |(i, j)| noise(i, j)),
        (0..n).map(|i| noise(i, d).floor()).collect(),
    )
}

type Case = (Vec<u8>, Array2<f64>, Array1<f64>);

/// A stream of each engine, with rows to go on with.
fn saved() -> &'static [Case] {
    static SAVED: std::sync::OnceLock<Vec<Case>> = std::sync::OnceLock::new();
    SAVED.get_or_init(|| {
        let save = |(n, d): (usize, usize)| {
            let (x, y) = rows(n + 700, d);
            let mut estimator = Estimator::new(Family::Logistic);
            if d < 10 {
                estimator = estimator.covariance(Covariance::Robust);
            }
            let mut stream = estimator.stream(d).unwrap();
            stream.push(&Dataset::new(x.slice(s![..n, ..]), y.slice(s![..n])).unwrap()).unwrap();
            (stream.to_bytes(), x.slice(s![n.., ..]).to_owned(), y.slice(s![n..]).to_owned())
        };
        [(5, 2), (5003, 2), (70, 2100)].map(save).to_vec()
    })
}

proptest! {
    #![proptest_config(config(600))]

    #[test]
    fn any_damage_is_refused(which in 0..3usize, at: prop::sample::Index, flip in 1..=255u8) {
        let mut bytes = saved()[which].0.clone();
        let at = at.index(bytes.len());
        prop_assert!(matches!(Stream::from_bytes(&bytes[..at]), Err(Error::State(_))));
        bytes[at] ^= flip;
        prop_assert!(matches!(Stream::from_bytes(&bytes), Err(Error::State(_))));
    }

    #[test]
    fn damage_under_a_valid_checksum_gives_an_error_or_a_finite_fit(
        which in 0..2usize,
        at in prop_oneof![11..500usize, 11..1_000_000usize],
        from_end: bool,
        byte: u8,
    ) {
        let (bytes, x, y) = &saved()[which];
        let mut bytes = bytes.clone();
        let at = (at - 11) % (bytes.len() - 11);
        let at = if from_end { bytes.len() - 1 - at } else { 11 + at };
        bytes[at] = byte;
        seal(&mut bytes);
        let fit = Stream::from_bytes(&bytes).and_then(|mut stream| {
            stream.push(&Dataset::new(x, y)?)?;
            stream.fit()
        });
        prop_assert!(fit.iter().all(|fit| fit.coefficients.iter().all(|c| c.is_finite())));
    }
}

#[test]
fn a_newer_version_asks_for_an_upgrade() {
    let mut bytes = saved()[0].0.clone();
    bytes[5] = 2;
    assert!(Stream::from_bytes(&bytes).unwrap_err().to_string().contains("upgrade"));
}
