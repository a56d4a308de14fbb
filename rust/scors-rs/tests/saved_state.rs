//! Saved state across releases. `tests/fixtures/make_models.py`, at the root, writes the fixtures.

use ciborium::Value;
use ndarray::{Array1, Array2, s};
use scors_rs::{
    Control, Covariance, Dataset, Estimator, Family, Partial, Saved, Stream, Survey, Task,
};

const HEADER: usize = 11;

#[test]
fn a_released_stream_opens_and_goes_on() {
    let cell = |i, j| ((i * i * (2 * j + 3) + i * 7919 + j) % 10_007 % 17) as f64 / 8.0 - 1.0;
    for line in include_str!("fixtures/answers.txt").lines() {
        let (name, answer) = line.split_once(' ').unwrap();
        let bytes = std::fs::read(format!("tests/fixtures/{name}")).unwrap();
        let mut stream = Stream::from_bytes(&bytes).unwrap();
        assert!(Stream::from_bytes(&stream.to_bytes()).unwrap() == stream, "{name}");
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

/// `root` behind the header of `original`, with a valid checksum.
fn sealed(original: &[u8], root: &Value) -> Vec<u8> {
    let mut body = Vec::new();
    ciborium::into_writer(root, &mut body).unwrap();
    [&original[..HEADER - 4], &crc32fast::hash(&body).to_le_bytes(), &body].concat()
}

/// The bytes of `stream` with its outermost fields edited.
fn edited(stream: &Stream, edit: impl FnOnce(&mut Vec<(Value, Value)>)) -> Vec<u8> {
    let bytes = stream.to_bytes();
    let mut root: Value = ciborium::from_reader(&bytes[HEADER..]).unwrap();
    edit(root.as_map_mut().unwrap());
    sealed(&bytes, &root)
}

#[test]
fn fields_may_move_and_be_added_and_optional_ones_may_be_missing() {
    let stream = Estimator::new(Family::Poisson).stream(3).unwrap();
    let bytes = edited(&stream, |fields| {
        fields[0].1.as_map_mut().unwrap().retain(|(_, value)| !value.is_null());
        fields.push(("from_a_later_release".into(), 1.5.into()));
        fields.reverse();
    });
    assert_eq!(Stream::from_bytes(&bytes).unwrap(), stream);
}

#[test]
fn a_newer_version_or_family_names_the_remedy() {
    let stream = Estimator::new(Family::Poisson).stream(3).unwrap();
    let refusal = |bytes: &[u8]| Stream::from_bytes(bytes).unwrap_err().to_string();
    let mut newer = stream.to_bytes();
    newer[5] += 1;
    assert!(refusal(&newer).contains("upgrade"));
    let unknown = edited(&stream, |fields| fields[0].1.as_map_mut().unwrap()[0].1 = "Zipf".into());
    assert!(refusal(&unknown).contains("Zipf") && refusal(&unknown).contains("another release"));
}

#[test]
fn partitions_that_travel_as_bytes_give_the_same_bits() {
    let x = Array2::from_shape_fn((300, 3), |(i, j)| ((i * (j + 2)) as f64).sin());
    let y = Array1::from_shape_fn(300, |i| (i % 4) as f64);
    let (data, control) = (Dataset::new(&x, &y).unwrap(), Control::new(1));
    let estimator = Estimator::new(Family::Poisson).covariance(Covariance::Robust);
    let mut survey = Survey::new(0, 3, None);
    survey.add(&data, 0, &control).unwrap();
    let sent = Survey::from_bytes(&survey.to_bytes()).unwrap();
    let near = |task: &Task| task.run(&data, &control);
    let far =
        |task: &Task| Partial::from_bytes(&near(&Task::from_bytes(&task.to_bytes())?)?.to_bytes());
    let (fit, stream) = estimator.fit_partitions(sent, far, &control).unwrap();
    assert_eq!(Stream::from_bytes(&stream.to_bytes()).unwrap(), stream);
    assert_eq!((fit, stream), estimator.fit_partitions(survey, near, &control).unwrap());
}

#[test]
fn sums_that_are_not_finite_keep_every_bit() {
    let odd = [f64::from_bits(0xfff0_0000_0000_0001), f64::NAN, f64::INFINITY, -0.0];
    let empty = Partial::default().to_bytes();
    for value in odd {
        let mut root: Value = ciborium::from_reader(&empty[HEADER..]).unwrap();
        for (name, field) in root.as_map_mut().unwrap()[0].1.as_map_mut().unwrap() {
            match name.as_text().unwrap() {
                "gradient" => *field = Value::Bytes(value.to_le_bytes().to_vec()),
                "totals" => field.as_map_mut().unwrap()[0].1 = value.into(),
                _ => {}
            }
        }
        let bytes = sealed(&empty, &root);
        assert_ne!(bytes, empty);
        assert_eq!(Partial::from_bytes(&bytes).unwrap().to_bytes(), bytes);
    }
}
