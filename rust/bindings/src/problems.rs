//! The objectives, rebuilt for each call as views of the arrays that Python holds.

use numpy::{IntoPyArray, PyArray1, PyArray2};
use pyo3::prelude::*;
use scors_rs::{Activation, Control, FeedForward, FiniteSum, GeometricMedian, Glm, Result};

use crate::arrays::{Data, Features, Vector};
use crate::callbacks::Callbacks;
use crate::options::Options;
use crate::run::Run;

fn with_glm<T: Send>(
    py: Python,
    spec: &Options,
    run: &Run,
    work: impl FnOnce(&Glm, &Control) -> Result<T> + Send,
) -> PyResult<T> {
    let data: Data = spec.required("data", "unchanged arrays")?;
    let (data, family, penalty) = (data.dataset()?, spec.family()?, spec.penalty()?);
    let intercept = spec.required("fit_intercept", "True or False")?;
    let checked = spec.flag("checked")?.is_some();
    run.detached(py, |control| {
        let glm =
            if checked { Glm::trusting(data, family) } else { Glm::checked(data, family, control) };
        work(&glm?.fit_intercept(intercept).penalised(penalty)?, control)
    })
}

fn with_network<T: Send>(
    py: Python,
    spec: &Options,
    run: &Run,
    work: impl FnOnce(&FeedForward, &Control) -> Result<T> + Send,
) -> PyResult<T> {
    let data: Data = spec.required("data", "unchanged arrays")?;
    let (data, hidden, penalty) = (data.dataset()?, spec.size("hidden")?, spec.penalty()?);
    let activations =
        [("relu", Activation::Relu), ("tanh", Activation::Tanh), ("sigmoid", Activation::Sigmoid)];
    let activation = spec.choice("activation", &activations, "")?.unwrap_or_default();
    run.detached(py, |control| {
        work(&FeedForward::new(data, hidden, activation)?.penalised(penalty)?, control)
    })
}

/// Runs `work`, without the GIL, on the problem that `spec` describes.
pub fn with_problem<T: Send>(
    py: Python,
    spec: &Options,
    run: &Run,
    work: impl FnOnce(&dyn FiniteSum, &Control) -> Result<T> + Send,
) -> PyResult<T> {
    with_counted_problem(py, spec, run, work).map(|(outcome, _)| outcome)
}

/// [`with_problem`], with the number of calls if the problem is made of Python functions.
pub fn with_counted_problem<T: Send>(
    py: Python,
    spec: &Options,
    run: &Run,
    work: impl FnOnce(&dyn FiniteSum, &Control) -> Result<T> + Send,
) -> PyResult<(T, Option<u64>)> {
    let outcome = match spec.required::<String>("kind", "a name")?.as_str() {
        "glm" => with_glm(py, spec, run, |glm, control| work(glm, control)),
        "network" => with_network(py, spec, run, |network, control| work(network, control)),
        "median" => {
            let points: Features = spec.required("points", "an unchanged array")?;
            let points = points.matrix()?;
            run.detached(py, |control| work(&GeometricMedian::new(points)?, control))
        }
        _ => {
            let callbacks = Callbacks::new(spec)?;
            let outcome = run.detached(py, |control| work(&callbacks, control))?;
            return Ok((outcome, Some(callbacks.calls())));
        }
    };
    Ok((outcome?, None))
}

/// Checks a problem, and gives its numbers of terms and of parameters.
#[pyfunction]
pub fn check(py: Python, problem: Options, run: Run) -> PyResult<(usize, usize)> {
    with_problem(py, &problem, &run, |problem, _| Ok((problem.n_samples(), problem.dim())))
}

#[pyfunction]
pub fn start<'py>(
    py: Python<'py>,
    problem: Options,
    options: Options,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let seed = options.count("seed")?.unwrap_or_default();
    Ok(with_network(py, &problem, &Run::default(), |network, _| Ok(network.start(seed)))?
        .into_pyarray(py))
}

#[pyfunction]
pub fn value(py: Python, problem: Options, x: Vector) -> PyResult<f64> {
    let x = x.view();
    with_problem(py, &problem, &Run::default(), |problem, control| problem.value_with(x, control))
}

#[pyfunction]
pub fn gradient<'py>(
    py: Python<'py>,
    problem: Options,
    x: Vector,
) -> PyResult<Bound<'py, PyArray1<f64>>> {
    let x = x.view();
    let gradient = with_problem(py, &problem, &Run::default(), |problem, control| {
        problem.gradient_with(x, control)
    });
    Ok(gradient?.into_pyarray(py))
}

#[pyfunction]
pub fn hessian<'py>(
    py: Python<'py>,
    problem: Options,
    x: Vector,
) -> PyResult<Bound<'py, PyArray2<f64>>> {
    let x = x.view();
    Ok(with_glm(py, &problem, &Run::default(), |glm, control| glm.hessian_with(x, control))?
        .into_pyarray(py))
}

#[pyfunction]
pub fn network_probabilities<'py>(
    py: Python<'py>,
    problem: Options,
    x: Vector,
    rows: Features,
) -> PyResult<Bound<'py, PyArray2<f64>>> {
    let (x, rows) = (x.view(), rows.matrix()?);
    Ok(with_network(py, &problem, &Run::default(), |network, _| network.predict_proba(x, rows))?
        .into_pyarray(py))
}
