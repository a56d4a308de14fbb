//! Each kernel in cache, on the machine's SIMD path and on the fallback.

// The kernels are private to the library, so their source is compiled in here, without its tests.
#![cfg(not(test))]
#[allow(dead_code)]
#[path = "../../../rust/scors-rs/src/kernels/mod.rs"]
mod kernels;

use std::hint::black_box;
use std::time::Duration;

use criterion::{Criterion, Throughput};
use kernels::dense::{self, Ahead, Panel};
use kernels::{Aligned, Path, dispatch, elementary, gram, sparse, vector};

const ROWS: usize = 32;

fn values(len: usize) -> Aligned {
    let mut values = Aligned::zeros(len);
    values.iter_mut().zip(1..).for_each(|(x, i)| *x = 1.0 + 0.5 * f64::from(i).sin());
    values
}

fn measure(criterion: &mut Criterion, name: &str, elements: usize, mut kernel: impl FnMut(Path)) {
    let mut group = criterion.benchmark_group(name);
    group.throughput(Throughput::Elements(elements as u64));
    for (label, path) in [(kernels::simd_path(), Path::current()), ("fallback", Path::Scalar)] {
        group.bench_function(label, |bencher| bencher.iter(|| kernel(black_box(path))));
    }
}

fn tiles(criterion: &mut Criterion, stride: usize) {
    let (cells, vectors, scales) = (values(ROWS * stride), values(4 * stride), values(ROWS));
    let (rows, size) = (Panel::new(&cells, ROWS, stride, stride), ROWS * stride);
    let (mut sum, mut ahead) = (Aligned::zeros(stride * stride), Ahead::default());
    for count in [1, 4] {
        measure(criterion, &format!("products on {count}, d = {stride}"), size, |path| {
            let (bias, out) = (&scales[..count], black_box(&mut *sum));
            dispatch!(path, |simd| dense::multiply(simd, rows, &vectors, bias, out, &mut ahead));
        });
    }
    measure(criterion, &format!("accumulate, d = {stride}"), size, |path| {
        let sum = black_box(&mut *sum);
        dispatch!(path, |simd| dense::accumulate(simd, rows, &scales, sum, &mut ahead));
    });
    measure(criterion, &format!("rank-k update, d = {stride}"), size * stride / 2, |path| {
        dispatch!(path, |simd| gram::rank_k(simd, 1.0, &cells, stride, black_box(&mut sum)));
    });
}

fn vectors(criterion: &mut Criterion) {
    let (x, mut out, wide) = (values(256), values(256), values(4096));
    let indices: Vec<u32> = (0..256).map(|j| 13 * j).collect();
    measure(criterion, "dot", x.len(), |path| {
        black_box(dispatch!(path, |simd| vector::dot(simd, &x, &wide)));
    });
    measure(criterion, "sparse dot", x.len(), |path| {
        black_box(dispatch!(path, |simd| sparse::dot(simd, &indices, &x, &wide)));
    });
    measure(criterion, "exp", x.len(), |path| {
        out.copy_from_slice(&x);
        dispatch!(path, |simd| for x in black_box(&mut *out) {
            *x = elementary::exp(simd, *x);
        });
    });
    measure(criterion, "ln", x.len(), |path| {
        out.copy_from_slice(&x);
        dispatch!(path, |simd| for x in black_box(&mut *out) {
            *x = elementary::ln(simd, *x);
        });
    });
}

fn main() {
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_millis(500))
        .configure_from_args();
    vectors(&mut criterion);
    tiles(&mut criterion, 16);
    tiles(&mut criterion, 100);
    criterion.final_summary();
}
