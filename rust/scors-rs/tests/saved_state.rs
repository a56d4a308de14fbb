//! Streams that earlier releases saved. `tests/fixtures/make_models.py`, at the root, writes them.

use ndarray::{Array1, Array2, s};
use scors_rs::{Dataset, Saved, Stream};

#[test]
fn a_released_stream_opens_and_goes_on() {
    let cell = |i, j| ((i * i * (2 * j + 3) + i * 7919 + j) % 10_007 % 17) as f64 / 8.0 - 1.0;
    for line in include_str!("fixtures/answers.txt").lines() {
        let (name, answer) = line.split_once(' ').unwrap();
        let bytes = std::fs::read(format!("tests/fixtures/{name}")).unwrap();
        let mut stream = Stream::from_bytes(&bytes).unwrap();
        let fit = stream.fit().unwrap();
        for (saved, found) in answer.split(' ').zip([fit.intercepts[0], fit.coefficients[(0, 0)]]) {
            assert!((saved.parse::<f64>().unwrap() - found).abs() < 1e-5, "{name}");
        }

        let (seen, d) = (stream.n_samples_seen() as usize, fit.coefficients.ncols());
        let x = Array2::from_shape_fn((8000, d), |(i, j)| if j < 4 { cell(i, j) } else { 0.0 });
        let y = Array1::from_shape_fn(8000, |i| f64::from(cell(i, 0) > 2.0 * cell(i, d)));
        stream.push(&Dataset::new(x.slice(s![seen.., ..]), y.slice(s![seen..])).unwrap()).unwrap();
        let exact = stream.settings().fit(&Dataset::new(&x, &y).unwrap()).unwrap();
        let error = stream.fit().unwrap().coefficients - exact.coefficients;
        assert!(error.iter().all(|error| error.abs() < 0.05), "{name}");
    }
}
