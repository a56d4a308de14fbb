//! Penalty paths and their cross-validation.

use numpy::IntoPyArray;
use numpy::ndarray::Ix1;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use scors_rs::{Fold, Grid};

use crate::arrays::{Array, Data};
use crate::estimators::estimator;
use crate::options::{Options, configure};
use crate::run::Run;

type Rows<'py> = Array<'py, usize, Ix1>;

fn grid(settings: &Options) -> PyResult<Grid> {
    Ok(configure!(Grid::default().n_alphas(settings.size("n_alphas")?);
        l1_ratio = settings.number("l1_ratio")?,
        alphas = settings.numbers("alphas")?,
    ))
}

#[pyfunction]
pub fn path<'py>(
    py: Python<'py>,
    settings: Options,
    data: Data,
    run: Run,
) -> PyResult<Bound<'py, PyDict>> {
    let (estimator, grid, data) = (estimator(&settings)?, grid(&settings)?, data.dataset()?);
    let path = run.detached(py, |control| estimator.path_with(&data, &grid, control))?;
    let out = PyDict::new(py);
    out.set_item("warnings", run.describe(py, &path.warnings))?;
    out.set_item("alphas", path.alphas.into_pyarray(py))?;
    out.set_item("coefs", path.coefficients.into_pyarray(py))?;
    out.set_item("intercepts", path.intercepts.into_pyarray(py))?;
    out.set_item("deviance_ratio", path.deviance_ratio.into_pyarray(py))?;
    out.set_item("bases", path.bases)?;
    Ok(out)
}

#[pyfunction]
pub fn cross_validate<'py>(
    py: Python<'py>,
    settings: Options,
    data: Data,
    folds: Vec<(Rows, Rows)>,
    run: Run,
) -> PyResult<Bound<'py, PyDict>> {
    let (estimator, grid, data) = (estimator(&settings)?, grid(&settings)?, data.dataset()?);
    let fold =
        |(train, test): &(Rows, Rows)| Fold::new(train.view().to_vec(), test.view().to_vec());
    let folds: Vec<Fold> = folds.iter().map(fold).collect();
    let found =
        run.detached(py, |control| estimator.cross_validate(&data, &grid, &folds, control))?;
    let out = PyDict::new(py);
    out.set_item("warnings", run.describe(py, &found.warnings))?;
    out.set_item("alphas", found.alphas.into_pyarray(py))?;
    out.set_item("deviance", found.deviance.into_pyarray(py))?;
    out.set_item("min", found.best)?;
    out.set_item("1se", found.within_one_error)?;
    Ok(out)
}
