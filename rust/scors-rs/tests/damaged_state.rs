//! The readers of both formats against damaged bytes. Every random choice is seeded.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use ciborium::Value;
use ndarray::{Array1, Array2};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Generator;
use scors_rs::{
    Control, Covariance, Dataset, Error, Estimator, Family, Matrix, Pooled, Saved, Stream,
};

const HEADER: usize = 11;
const CASES: u64 = 300;
/// serde reserves at most 1 MiB on the word of a length, and no stream here is a fifth of that.
const OPENING_BYTES: usize = 1 << 20;
/// Going on also needs a few blocks of rows, of at most 4 MB each.
const WORKING_BYTES: usize = 16 << 20;
/// A case takes milliseconds, so one that takes this long has hung.
const PATIENCE: Duration = Duration::from_secs(60);
const FLOATS: [f64; 8] =
    [f64::NAN, f64::INFINITY, f64::NEG_INFINITY, 0.0, -1.0, 1e-320, 1e300, -1e300];
const COUNTS: [u64; 8] = [0, 1, 3, 1 << 24, u32::MAX as u64, 1 << 40, 1 << 61, u64::MAX];

thread_local! {
    static LARGEST_ALLOCATION: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call is passed on unchanged to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST_ALLOCATION.set(LARGEST_ALLOCATION.get().max(layout.size()));
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Rows whose responses, 0 or 1, suit every family here.
fn rows(n: usize, columns: usize) -> (Array2<f64>, Array1<f64>) {
    let mut generator = Generator::seed_from_u64(n as u64);
    let x = Array2::from_shape_simple_fn((n, columns), || generator.random_range(-1.0..1.0));
    (x, (0..n).map(|_| f64::from(generator.random::<bool>())).collect())
}

/// The bytes of a stream of each engine, and its number of columns.
fn format_1() -> Vec<(Vec<u8>, usize)> {
    let read = |name| std::fs::read(format!("tests/fixtures/format_1_{name}.bin")).unwrap();
    let streams = [("waiting", 2), ("tracker", 2), ("fit", 2), ("diagonal", 2050)];
    streams.map(|(name, columns)| (read(name), columns)).to_vec()
}

/// The same streams, and others with sparse rows, several outputs, or a family with a parameter.
fn format_2() -> Vec<(Vec<u8>, usize)> {
    let mut saved = format_1();
    saved.iter_mut().for_each(|(bytes, _)| *bytes = Stream::from_bytes(bytes).unwrap().to_bytes());
    for (family, n) in [
        (Family::Softmax { classes: 2 }, 500),
        (Family::Huber { delta: 0.3 }, 500),
        (Family::Tweedie { power: 1.5 }, 40),
    ] {
        let (x, y) = rows(n, 1);
        let indptr: Vec<u32> = (0..=n as u32).collect();
        let indices: Vec<u32> = (0..n as u32).map(|i| i % 2).collect();
        let x = Matrix::csr(2, &indptr, &indices, x.as_slice().unwrap()).unwrap();
        let mut stream = Estimator::new(family).covariance(Covariance::Model).stream(2).unwrap();
        stream.set_pooling(Pooled::default().max_rows(300)).unwrap();
        stream.push(&Dataset::new(x, &y).unwrap()).unwrap();
        saved.push((stream.to_bytes(), 2));
    }
    saved
}

/// Overwrites, inserts or removes bytes, mostly near the ends, where the lengths and counts are.
fn damage_bytes(body: &mut Vec<u8>, generator: &mut Generator) {
    let span = *[400, 400, body.len()].choose(generator).unwrap();
    let distance = generator.random_range(0..span.min(body.len()));
    let at = if generator.random() { distance } else { body.len() - 1 - distance };
    let count = COUNTS.choose(generator).unwrap();
    let (removed, inserted) = match generator.random_range(0..8) {
        0 => (8, FLOATS.choose(generator).unwrap().to_le_bytes().to_vec()),
        // A huge number in postcard's encoding, and then any length or number in CBOR's.
        1 => (1, [vec![0xff; generator.random_range(3..9)], vec![0x01]].concat()),
        2 => (1, [&[generator.random_range(0..6u8) << 5 | 27], &count.to_be_bytes()[..]].concat()),
        3 => (generator.random_range(1..20), Vec::new()),
        _ => (1, vec![generator.random()]),
    };
    body.splice(at..body.len().min(at + removed), inserted);
}

/// Changes one field and leaves valid CBOR, so that the damage gets past the parser.
fn damage_field(body: &mut Vec<u8>, generator: &mut Generator) {
    fn leaves(value: &mut Value) -> Vec<&mut Value> {
        match value {
            Value::Map(fields) => fields.iter_mut().flat_map(|(_, value)| leaves(value)).collect(),
            Value::Array(items) => items.iter_mut().flat_map(leaves).collect(),
            leaf => vec![leaf],
        }
    }
    let mut root: Value = ciborium::from_reader(&body[..]).unwrap();
    let mut leaves = leaves(&mut root);
    let leaf = leaves.swap_remove(generator.random_range(0..leaves.len()));
    let (float, count) = (*FLOATS.choose(generator).unwrap(), *COUNTS.choose(generator).unwrap());
    match leaf {
        Value::Float(x) => *x = float,
        Value::Bool(flag) => *flag ^= true,
        Value::Bytes(bytes) if bytes.len() >= 8 && generator.random_bool(0.7) => {
            let at = 8 * generator.random_range(0..bytes.len() / 8);
            bytes[at..at + 8].copy_from_slice(&float.to_le_bytes());
        }
        Value::Bytes(bytes) => bytes.resize(4 * generator.random_range(0..=bytes.len() / 4 + 2), 0),
        Value::Text(_) => *leaf = Value::Null,
        _ => *leaf = count.into(),
    }
    body.clear();
    ciborium::into_writer(&root, body).unwrap();
}

/// Whether the bytes give a stream that goes on to an answer. If not, they must give an error.
fn works(bytes: &[u8], more: &Dataset) -> bool {
    LARGEST_ALLOCATION.set(0);
    let opened = Stream::from_bytes(bytes);
    assert!(LARGEST_ALLOCATION.get() <= OPENING_BYTES);
    let mut stream = match opened {
        Ok(stream) => stream,
        Err(error) => {
            assert!(matches!(error, Error::State(_)) && error.to_string().contains("fit again"));
            return false;
        }
    };
    let control = Control::new(1);
    let fit = stream.push_with(more, &control).and_then(|()| stream.fit_with(&control));
    assert!(LARGEST_ALLOCATION.get() <= WORKING_BYTES);
    fit.is_ok_and(|fit| {
        assert!(fit.coefficients.iter().chain(&fit.intercepts).all(|x| x.is_finite()));
        assert!(!fit.covariance.iter().flatten().chain(&fit.dispersion).any(|x| x.is_nan()));
        true
    })
}

/// Damages each stream in many ways, and gives it a valid checksum again.
fn fuzz(saved: Vec<(Vec<u8>, usize)>, damage: fn(&mut Vec<u8>, &mut Generator)) {
    let (started, cases) = channel();
    let worker = std::thread::spawn(move || {
        for (which, (bytes, columns)) in saved.into_iter().enumerate() {
            // Enough narrow rows to thin a small sample.
            let (x, y) = rows(if columns > 2 { 2 } else { 150 }, columns);
            let (more, mut working) = (Dataset::new(&x, &y).unwrap(), 0);
            for seed in 0..CASES {
                started.send((which, seed)).unwrap();
                let mut body = bytes[HEADER..].to_vec();
                damage(&mut body, &mut Generator::seed_from_u64(seed));
                let checksum = crc32fast::hash(&body).to_le_bytes();
                let damaged = [&bytes[..HEADER - 4], &checksum, &body].concat();
                working += u64::from(works(&damaged, &more));
            }
            assert!(0 < working && working < CASES, "both outcomes must be exercised");
        }
    });
    let mut last = None;
    loop {
        match cases.recv_timeout(PATIENCE) {
            Ok(case) => last = Some(case),
            Err(RecvTimeoutError::Timeout) => panic!("stream and seed {last:?} hung"),
            Err(RecvTimeoutError::Disconnected) => break,
        }
    }
    assert!(worker.join().is_ok(), "stream and seed {last:?} failed");
}

#[test]
fn damaged_bytes_of_format_1_give_an_error_or_a_working_stream() {
    fuzz(format_1(), damage_bytes);
}

#[test]
fn damaged_bytes_of_format_2_give_an_error_or_a_working_stream() {
    fuzz(format_2(), damage_bytes);
}

#[test]
fn damaged_fields_of_format_2_give_an_error_or_a_working_stream() {
    fuzz(format_2(), damage_field);
}

#[test]
fn damage_that_breaks_the_checksum_is_refused() {
    let mut generator = Generator::seed_from_u64(0);
    for (bytes, _) in [format_1(), format_2()].concat() {
        let anywhere: Vec<_> = (0..50).map(|_| generator.random_range(0..bytes.len())).collect();
        for at in (0..HEADER).chain(anywhere) {
            let mut damaged = bytes.clone();
            damaged[at] ^= generator.random_range(1..=255u8);
            assert!(matches!(Stream::from_bytes(&damaged), Err(Error::State(_))));
            assert!(matches!(Stream::from_bytes(&bytes[..at]), Err(Error::State(_))));
        }
    }
}

#[test]
fn a_damaged_forgetting_stream_gives_an_error_or_works() {
    let (x, y) = rows(60, 2);
    let codes: Array1<u32> = (0..60).map(|i| i % 3).collect();
    let x = Matrix::from(&x).with_factor(scors_rs::Categorical::new(codes.view(), 3)).unwrap();
    let data = Dataset::new(x, &y).unwrap();
    for (family, kind) in [
        (Family::Softmax { classes: 2 }, Covariance::Robust),
        (Family::Huber { delta: 0.3 }, Covariance::Model),
        (Family::Tweedie { power: 1.5 }, Covariance::Model),
    ] {
        let mut stream = Estimator::new(family).covariance(kind).forgetting(2, 30.0).unwrap();
        stream.push(&data).unwrap();
        let (bytes, mut working) = (stream.to_bytes(), 0);
        assert_eq!(scors_rs::Forgetting::from_bytes(&bytes).unwrap(), stream);
        for seed in 0..4 * CASES {
            let mut body = bytes[HEADER..].to_vec();
            let damage = if seed % 4 == 0 { damage_bytes } else { damage_field };
            damage(&mut body, &mut Generator::seed_from_u64(seed));
            let checksum = crc32fast::hash(&body).to_le_bytes();
            let damaged = [&bytes[..HEADER - 4], &checksum, &body].concat();
            LARGEST_ALLOCATION.set(0);
            let opened = scors_rs::Forgetting::from_bytes(&damaged);
            assert!(matches!(opened, Ok(_) | Err(Error::State(_))), "seed {seed}");
            let fits = opened.into_iter().flat_map(|mut stream| {
                [stream.fit(), stream.push(&data).and_then(|()| stream.fit())]
            });
            for fit in fits.flatten() {
                let mut errors = fit.covariance.iter().flatten().chain(&fit.dispersion);
                let mut parameters = fit.coefficients.iter().chain(&fit.intercepts);
                assert!(parameters.all(|x| x.is_finite()), "seed {seed}");
                assert!(!errors.any(|x| x.is_nan()), "seed {seed}");
                working += 1;
            }
            assert!(LARGEST_ALLOCATION.get() <= OPENING_BYTES, "seed {seed}");
        }
        assert!(0 < working && working < 8 * CASES, "both outcomes must be exercised");
    }
}
