//! Draws, single updates and limit theorems.

use numpy::ndarray::{Array, Axis, Dimension};
use numpy::{Element, IntoPyArray, PyArray, PyArray1, PyArray2};
use pyo3::prelude::*;
use scors_rs::LimitTheory;

use crate::arrays::{Table, Vector};
use crate::options::Options;
use crate::problems::with_problem;
use crate::run::{Run, raise};

fn export<T: Element, D: Dimension>(
    py: Python<'_>,
    array: scors_rs::Result<Array<T, D>>,
) -> PyResult<Bound<'_, PyArray<T, D>>> {
    Ok(array.map_err(raise)?.into_pyarray(py))
}

/// `count` and `seed`.
fn draws(options: &Options) -> PyResult<(usize, u64)> {
    Ok((options.size("count")?, options.count("seed")?.unwrap_or_default()))
}

#[pyfunction]
pub fn draw_rows<'py>(py: Python<'py>, options: Options) -> PyResult<Bound<'py, PyArray1<usize>>> {
    let ((count, seed), n) = (draws(&options)?, options.size("n_samples")?);
    let order = options.row_order()?.unwrap_or_default();
    export(py, py.detach(|| scors_rs::draw_rows(n, count, order, seed)))
}

#[pyfunction]
pub fn draw_directions<'py>(
    py: Python<'py>,
    options: Options,
) -> PyResult<Bound<'py, PyArray2<f64>>> {
    let ((count, seed), dim) = (draws(&options)?, options.size("dim")?);
    let direction = options.direction()?.unwrap_or_default();
    export(py, py.detach(|| scors_rs::draw_directions(dim, count, &direction, seed)))
}

#[pyfunction]
pub fn draw_uniforms<'py>(
    py: Python<'py>,
    options: Options,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let (count, seed) = draws(&options)?;
    export(py, py.detach(|| scors_rs::draw_uniforms(count, seed)))
}

#[pyfunction]
pub fn scors_update<'py>(
    py: Python<'py>,
    x: Vector,
    gradient: Vector,
    direction: Vector,
    step: f64,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    export(py, scors_rs::scors_update(x.view(), gradient.view(), direction.view(), step))
}

#[pyfunction]
pub fn conditioned_step<'py>(
    py: Python<'py>,
    x: Vector,
    gradient: Vector,
    conditioner: Table,
    step: f64,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    export(py, scors_rs::conditioned_step(x.view(), gradient.view(), conditioner.view(), step))
}

#[pyfunction]
pub fn sherman_morrison<'py>(
    py: Python<'py>,
    inverse: Table,
    factor: Vector,
    weight: f64,
) -> PyResult<Bound<'py, PyArray2<f64>>> {
    export(py, scors_rs::sherman_morrison(inverse.view(), factor.view(), weight))
}

#[pyfunction]
pub fn check_step(options: Options) -> PyResult<()> {
    options.step().map(drop)
}

#[pyfunction]
pub fn random_scaling_quantile(level: f64) -> PyResult<f64> {
    scors_rs::random_scaling_quantile(level).map_err(raise)
}

/// `what` is "noise", "covariance" or "probabilities"; the last comes as one row.
#[pyfunction]
pub fn limit_theory<'py>(
    py: Python<'py>,
    what: &str,
    problem: Options,
    x: Vector,
    options: Options,
) -> PyResult<Bound<'py, PyArray2<f64>>> {
    let (x, direction, step) = (x.view(), options.direction()?, options.step()?);
    let average = options.flag("average")?.unwrap_or_default();
    let matrix = with_problem(py, &problem, &Run::default(), |problem, control| {
        let theory = LimitTheory::new(problem, x, control)?;
        match what {
            "noise" => theory.noise(direction.as_ref()),
            "covariance" => theory.covariance(direction.as_ref(), step, average),
            _ => theory.optimal_probabilities(step, average).map(|p| p.insert_axis(Axis(0))),
        }
    });
    Ok(matrix?.into_pyarray(py))
}
