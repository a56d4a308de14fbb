//! Intervals and tests.

use numpy::{IntoPyArray, PyArray1, PyArray2};
use pyo3::prelude::*;
use scors_rs::{Fit, Pivot};

use crate::arrays::{Features, Table, Vector};
use crate::options::Options;
use crate::run::{Run, raise};

#[pyfunction]
pub fn quantile(freedom: f64, level: f64) -> PyResult<f64> {
    Pivot::new(freedom).and_then(|pivot| pivot.quantile(level)).map_err(raise)
}

#[pyfunction]
pub fn p_values<'py>(
    py: Python<'py>,
    freedom: f64,
    t: Vector,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let pivot = Pivot::new(freedom).map_err(raise)?;
    Ok(t.view().mapv(|t| pivot.p_value(t)).into_pyarray(py))
}

/// The statistic, its degrees of freedom and its p-value.
#[pyfunction]
pub fn wald_test(
    freedom: f64,
    estimates: Vector,
    covariance: Table,
) -> PyResult<(f64, usize, f64)> {
    let test =
        Pivot::new(freedom).and_then(|law| law.wald_test(estimates.view(), covariance.view()));
    test.map(|test| (test.statistic, test.df, test.p_value)).map_err(raise)
}

/// `errors` is `(covariance, quantile)`.
#[pyfunction]
pub fn mean_interval<'py>(
    py: Python<'py>,
    family: Options,
    x: Features,
    linear: Table,
    errors: (Table, f64),
    run: Run,
) -> PyResult<Bound<'py, PyArray2<f64>>> {
    let (family, x, linear) = (family.family()?, x.matrix()?, linear.view());
    let errors = (errors.0.view(), errors.1);
    let ends =
        run.detached(py, |control| Fit::interval_from(family, (&x, linear), errors, control));
    Ok(ends?.into_pyarray(py))
}
