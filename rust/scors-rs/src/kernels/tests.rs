//! Each kernel against a scalar loop, on the machine's path and on the fallback.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::testing::{assert_close, config};

fn paths() -> [Path; 2] {
    [Path::current(), Path::Scalar]
}

/// A stride, and that many values for each of several rows and of several vectors.
fn tiles() -> impl Strategy<Value = (usize, Vec<f64>, Vec<f64>)> {
    (1..22usize, 1..14usize, 1..7usize).prop_flat_map(|(lanes, n, k)| {
        let stride = LANES * lanes;
        (Just(stride), vec(-3.0..3.0, n * stride), vec(-3.0..3.0, k * stride))
    })
}

fn plain_dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

fn ulps(found: f64, expected: f64) -> u64 {
    if found.is_nan() && expected.is_nan() {
        return 0;
    }
    found.to_bits().abs_diff(expected.to_bits())
}

#[test]
fn exp_and_ln_agree_with_the_standard_library_at_the_edges() {
    let edges = [0.0, 1.0, -1.0, 709.7, 709.8, -745.0, -746.0, 5e-324, f64::MAX, f64::NAN];
    for x in edges.into_iter().chain([f64::INFINITY, f64::NEG_INFINITY]) {
        for path in paths() {
            assert!(ulps(dispatch!(path, |simd| elementary::exp(simd, x)), x.exp()) <= 2, "{x}");
            assert!(ulps(dispatch!(path, |simd| elementary::ln(simd, x)), x.ln()) <= 3, "{x}");
        }
    }
}

proptest! {
    #![proptest_config(config(128))]

    #[test]
    fn exp_and_ln_are_accurate(xs in vec(prop_oneof![-745.0..709.0f64, -1.0..1.0f64], 64)) {
        for path in paths() {
            let (mut exps, mut lns) = (xs.clone(), xs.iter().map(|x| x.exp()).collect::<Vec<_>>());
            dispatch!(path, |simd| for (e, l) in exps.iter_mut().zip(&mut lns) {
                (*e, *l) = (elementary::exp(simd, *e), elementary::ln(simd, *l));
            });
            for (i, x) in xs.iter().enumerate() {
                let (small, unit) = (-x.abs().min(700.0), (-x.abs()).exp());
                prop_assert!(ulps(dispatch!(path, |simd| elementary::exp_decay(simd, small)), small.exp()) <= 2);
                prop_assert!(ulps(dispatch!(path, |simd| elementary::ln_1p_unit(simd, unit)), unit.ln_1p()) <= 4);
                prop_assert!(ulps(exps[i], x.exp()) <= 2 && ulps(lns[i], x.exp().ln()) <= 3);
            }
        }
    }

    #[test]
    fn vector_kernels(pairs in vec((-3.0..3.0, -3.0..3.0f64), 0..70), scale in -2.0..2.0) {
        let (a, b): (Vec<f64>, Vec<f64>) = pairs.iter().copied().unzip();
        for path in paths() {
            let found = dispatch!(path, |simd| vector::dot(simd, &a, &b));
            assert_close(&[found], &[plain_dot(&a, &b)], 1e-12);
            let (top, size) = dispatch!(path, |simd| vector::largest_and_total(simd, &a, 0));
            prop_assert!(a.iter().all(|x| x.abs() <= a[top].abs()));
            assert_close(&[size, vector::total(&a)], &[a.iter().map(|x| x.abs()).sum(), a.iter().sum()], 1e-12);
            let mut sum = b.clone();
            dispatch!(path, |simd| vector::axpy(simd, scale, &a, &mut sum));
            let expected: Vec<_> = pairs.iter().map(|(a, b)| scale * a + b).collect();
            assert_close(&sum, &expected, 1e-14);
            sum.clone_from(&b);
            let product = dispatch!(path, |simd| vector::axpy_and_dot(simd, scale, &a, &mut sum, &b));
            assert_close(&sum, &expected, 1e-14);
            assert_close(&[product], &[plain_dot(&b, &expected)], 1e-11);
        }
        let mut out = vec![0.0; a.len()];
        dense::standardise(&a, &b, &a, &mut out);
        prop_assert_eq!(out, pairs.iter().map(|(a, b)| (a - b) * a).collect::<Vec<_>>());
    }

    #[test]
    fn dense_tile_kernels((stride, rows, vectors) in tiles()) {
        let n = rows.len() / stride;
        let products: Vec<_> = vectors
            .chunks(stride)
            .flat_map(|v| rows.chunks(stride).map(|row| plain_dot(row, v) + 0.5))
            .collect();
        let scales = &products[..n];
        let column_sums = |power| -> Vec<f64> {
            let term = |i: usize, j: usize| scales[i] * f64::powi(rows[i * stride + j], power);
            (0..stride).map(|j| (0..n).map(|i| term(i, j)).sum()).collect()
        };
        for path in paths() {
            let (panel, bias) = (dense::Panel::new(&rows, n, stride, stride), vec![0.5; products.len() / n]);
            let ahead = &mut dense::Ahead::of(&rows);
            let mut out = vec![0.0; products.len()];
            dispatch!(path, |simd| dense::multiply(simd, panel, &vectors, &bias, &mut out, ahead));
            assert_close(&out, &products, 1e-12);

            let (mut sum, mut squares) = (vec![0.0; stride], vec![0.0; stride]);
            dispatch!(path, |simd| dense::accumulate(simd, panel, scales, &mut sum, ahead));
            dispatch!(path, |simd| dense::accumulate_squares(simd, panel, scales, &mut squares));
            assert_close(&sum, &column_sums(1), 1e-11);
            assert_close(&squares, &column_sums(2), 1e-11);
            let (mut group, runs) = (vec![0.0; 3 * stride], [scales, &vec![0.0; n], scales].concat());
            dispatch!(path, |simd| dense::accumulate_group::<_, 3>(simd, panel, &runs, &mut group, ahead));
            prop_assert_eq!(group, [&sum[..], &vec![0.0; stride], &sum].concat());
            let (mut group, runs) = (vec![0.0; 4 * stride], [&runs, scales].concat());
            dispatch!(path, |simd| dense::accumulate_group::<_, 4>(simd, panel, &runs, &mut group, ahead));
            prop_assert_eq!(group, [&sum[..], &vec![0.0; stride], &sum, &sum].concat());

            let mut scaled = vec![0.0; rows.len()];
            dispatch!(path, |simd| dense::scale_rows(simd, panel, 0, scales, &mut scaled));
            prop_assert!((0..rows.len()).all(|at| scaled[at] == scales[at / stride] * rows[at]));

            let mut gram = vec![1.0; stride * stride];
            dispatch!(path, |simd| gram::rank_k(simd, -1.0, &rows, stride, &mut gram));
            for (i, j) in (0..stride).flat_map(|i| (i..stride).map(move |j| (i, j))) {
                let expected: f64 = rows.chunks(stride).map(|row| row[i] * row[j]).sum();
                assert_close(&[gram[i * stride + j]], &[1.0 - expected], 1e-12);
            }
        }
    }

    #[test]
    fn column_kernels(
        (n, values, vectors, maps) in (1..70usize, 0..11usize, 1..4usize).prop_flat_map(|(n, d, k)| (
            Just(n), vec(-3.0..3.0, n * d), vec(vec(-3.0..3.0, d), k), vec(prop_oneof![3 => Just((0.0, 1.0)), 1 => (-2.0..2.0, 0.5..2.0)], d)
        )),
        from in 0..70usize,
    ) {
        let (d, from) = (maps.len(), from % n);
        let strip = |j: usize| columns::Strip { values: &values[j * n..][..n], centre: maps[j].0, scale: maps[j].1 };
        let column = |j| (strip(j), dense::Ahead::of(&values));
        let row = |i: usize| (0..d).map(|j| (values[j * n + i] - maps[j].0) * maps[j].1).collect::<Vec<f64>>();
        let products: Vec<_> =
            vectors.iter().flat_map(|v| (0..n).map(|i| plain_dot(&row(i), v) + 0.5)).collect();
        let scales = &products[..n];
        for path in paths() {
            let (mut out, each) = (vec![0.5; products.len()], vectors.iter().map(Vec::as_slice));
            dispatch!(path, |simd| columns::multiply(simd, (d, n), column, each, &mut out));
            assert_close(&out, &products, 1e-12);
            for j in 0..d {
                let sum = |power| (0..n).map(|i| scales[i] * row(i)[j].powi(power)).sum::<f64>();
                let found = dispatch!(path, |simd| [
                    columns::dot::<_, false>(simd, column(j), scales),
                    columns::dot::<_, true>(simd, column(j), scales),
                ]);
                assert_close(&found, &[sum(1), sum(2)], 1e-10);
            }
        }
        // The slots on either side of a row must be left as they are.
        let mut out = vec![7.0; (n - from) * (d + 2)];
        columns::transpose((d, strip), from, &scales[from..], &mut out, (1, d + 2));
        let scaled = |i: usize| [vec![7.0], row(i).iter().map(|x| scales[i] * x).collect(), vec![7.0]].concat();
        prop_assert_eq!(out, (from..n).flat_map(scaled).collect::<Vec<_>>());
    }

    #[test]
    fn integers_round_as_a_cast_does(x in any::<i64>(), shift in 0..64u32) {
        for x in [x >> shift, i64::MIN >> shift, i64::MAX >> shift] {
            prop_assert_eq!(columns::float_of(x).to_bits(), (x as f64).to_bits());
        }
    }

    #[test]
    fn level_kernels(
        (stride, codes, rows, weights) in (1..7usize, 1..10usize, 1..30usize).prop_flat_map(|(lanes, k, n)| {
            let level = prop_oneof![9 => 2..8u32, 1 => Just(u32::MAX)];
            (Just(LANES * lanes), vec(level, k * n), vec(-3.0..3.0, LANES * lanes * n), vec(-3.0..3.0, n))
        })
    ) {
        let (n, pitch) = (weights.len(), stride + 7);
        let count = |codes: &[u32], i: usize, level: usize| {
            codes.iter().skip(i).step_by(n).filter(|&&code| code as usize == level).count() as f64
        };
        let (vector, mut out, mut sum) = (rows.repeat(2)[..8].to_vec(), vec![0.0; n], vec![0.0; 8]);
        levels::gather(&codes, &vector, &mut out);
        levels::scatter(&codes, &weights, &mut sum);
        let product = |i| (0..8).map(|j| count(&codes, i, j) * vector[j]).sum::<f64>();
        let total = |j| (0..n).map(|i| count(&codes, i, j) * weights[i]).sum::<f64>();
        assert_close(&out, &(0..n).map(product).collect::<Vec<_>>(), 1e-12);
        assert_close(&sum, &(0..8).map(total).collect::<Vec<_>>(), 1e-12);

        let (own, others) = codes.split_at(n);
        let term = |i: usize, at: usize| match at.checked_sub(stride) {
            None => out[i] * rows[i * stride + at],
            Some(6) => weights[i],
            Some(other) => weights[i] * count(others, i, 2 + other),
        };
        let cell = |at: usize| (0..n).map(|i| count(own, i, 2 + at / pitch) * term(i, at % pitch)).sum::<f64>();
        for path in paths() {
            let mut cells = vec![0.0; 6 * pitch];
            let mut sums = levels::LevelSums { cells: &mut cells, first: 2, pitch };
            dispatch!(path, |simd| sums.add_rows(simd, own, &rows, (&out, &weights)));
            sums.add_pairs(own, others, &weights, stride);
            assert_close(&cells, &(0..6 * pitch).map(cell).collect::<Vec<_>>(), 1e-11);
        }
    }

    #[test]
    fn sparse_kernels(row in vec(prop_oneof![Just(0.0), -3.0..3.0], 1..40), scale in -2.0..2.0) {
        let d = row.len();
        let (indices, values): (Vec<u32>, Vec<f64>) =
            (0..).zip(row.iter().copied()).filter(|(_, x)| *x != 0.0).unzip();
        let other: Vec<f64> = (0..d).map(|j| j as f64 - 3.0).collect();
        for path in paths() {
            let found = dispatch!(path, |simd| sparse::dot(simd, &indices, &values, &other));
            assert_close(&[found], &[plain_dot(&row, &other)], 1e-12);
            let mut matrix = vec![0.0; d * d];
            dispatch!(path, |simd| sparse::rank_one(simd, scale, (&indices, &values), &mut matrix, (d, d)));
            for (i, j) in (0..d).flat_map(|i| (i..d).map(move |j| (i, j))) {
                assert_close(&[matrix[i * d + j]], &[scale * row[i] * row[j]], 1e-14);
            }
            let mut sum = other.clone();
            dispatch!(path, |simd| sparse::axpy(simd, scale, &indices, &values, &mut sum));
            dispatch!(path, |simd| sparse::add_squares(simd, 0.5, &indices, &values, &mut sum));
            let entry = |j: usize| other[j] + (scale + 0.5 * row[j]) * row[j];
            assert_close(&sum, &(0..d).map(entry).collect::<Vec<_>>(), 1e-13);
            let weights: Vec<f64> = (0..d).map(|j| 1.0 / (1.0 + j as f64)).collect();
            let weighted = dispatch!(path, |simd| [
                sparse::weighted_dot(simd, &indices, &values, &weights, &other),
                vector::weighted_dot(simd, &row, &weights, &other),
            ]);
            let expected: f64 = (0..d).map(|j| row[j] * weights[j] * other[j]).sum();
            assert_close(&weighted, &[expected; 2], 1e-12);
        }
    }
}
