//! Building a solver from its Python options, and running it.

use numpy::IntoPyArray;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::{PyBytes, PyDict};
use scors_rs::{
    Adagrad, Average, Checkpoint, Control, CoordinateDescent, CoordinateOrder, CoordinateUpdate,
    FiniteSum, GradientDescent, Minimize, Momentum, Nesterov, Saved, Scors, Sgd, Solution, Solver,
    Status, StepRule, StreamingNewton, ndarray::ArrayView1, solve_many,
};

use crate::arrays::{Table, Vector};
use crate::options::{Options, configure};
use crate::problems::with_counted_problem;
use crate::run::{Run, raise};

type Runs = dyn Fn(&[u64], &dyn FiniteSum, Option<ArrayView1<f64>>, &Control) -> scors_rs::Result<Vec<Solution>>
    + Sync;

fn runs<S: Solver + Clone + Sync + 'static>(solver: S, seeded: fn(S, u64) -> S) -> Box<Runs> {
    Box::new(move |seeds, problem, x0, control| match *seeds {
        [seed] => Ok(vec![seeded(solver.clone(), seed).solve_with(problem, x0, control)?]),
        _ => solve_many(|seed| seeded(solver.clone(), seed), seeds, problem, x0, control),
    })
}

/// `average=True` stands for `usual`.
fn average(options: &Options, usual: &str) -> PyResult<Average> {
    let log = Average::Logarithmic { power: options.number("average_power")?.unwrap_or(2.0) };
    let kinds = [("uniform", Average::Uniform), ("log", log)];
    Ok(match options.flag("average") {
        Ok(Some(true)) if usual == "log" => log,
        Ok(Some(true)) => Average::Uniform,
        Ok(_) if options.flag("random_scaling")? == Some(true) => Average::Uniform,
        Ok(_) => Average::None,
        Err(_) => options.choice("average", &kinds, ", True or False")?.unwrap_or_default(),
    })
}

fn checkpoint(options: &Options) -> PyResult<Option<Checkpoint>> {
    let bytes = options.typed::<PyBackedBytes>("resume", "the result of a stochastic solver")?;
    bytes.map(|bytes| Checkpoint::from_bytes(&bytes).map_err(raise)).transpose()
}

macro_rules! stochastic {
    ($solver:ident, $options:ident, $usual:literal; $($rest:tt)*) => {
        runs(
            configure!($solver::default().average(average($options, $usual)?);
                step = $options.step()?,
                resume = checkpoint($options)?,
                burn_in = $options.count("burn_in")?,
                record_every = $options.count("record_every")?,
                $($rest)*
            ),
            $solver::seed,
        )
    };
}

macro_rules! deterministic {
    ($solver:ident, $options:ident; $($rest:tt)*) => {
        configure!($solver::default();
            tol = $options.number("tol")?,
            max_iter = $options.count("max_iter")?,
            record_every = $options.count("record_every")?,
            $($rest)*
        )
    };
}

fn step_rule(options: &Options) -> PyResult<Option<StepRule>> {
    let initial = options.required("initial_step", "a number")?;
    let search =
        StepRule::Backtracking { initial, shrink: options.required("shrink", "a number")? };
    match options.number("step") {
        Ok(step) => Ok(step.map(StepRule::Fixed)),
        Err(_) => options.choice(
            "step",
            &[("backtracking", search), ("exact", StepRule::Exact)],
            ", or a number",
        ),
    }
}

fn momentum(options: &Options) -> PyResult<Option<Momentum>> {
    let constant = options.number("strong_convexity")?.map(Momentum::StronglyConvex);
    let kinds = [("restart", Momentum::Restart), ("schedule", Momentum::Schedule)];
    match (constant, options.choice("momentum", &kinds, "")?) {
        (Some(_), Some(_)) => Err(PyValueError::new_err(
            "strong_convexity sets the momentum; give only one of the two",
        )),
        (constant, kind) => Ok(constant.or(kind)),
    }
}

fn coordinate_descent(o: &Options) -> PyResult<CoordinateDescent> {
    let orders = [
        ("cyclic", CoordinateOrder::Cyclic),
        ("uniform", CoordinateOrder::Uniform),
        ("permuted", CoordinateOrder::Permuted),
        ("importance", CoordinateOrder::Importance),
        ("gauss-southwell", CoordinateOrder::GaussSouthwell),
    ];
    let updates = [("exact", CoordinateUpdate::Exact), ("gradient", CoordinateUpdate::Gradient)];
    Ok(
        deterministic!(CoordinateDescent, o; order = o.choice("order", &orders, "")?, update = o.choice("update", &updates, "")?),
    )
}

fn build(name: &str, o: &Options) -> PyResult<Box<Runs>> {
    Ok(match name {
        "scors" => stochastic!(Scors, o, "uniform";
            n_iter = o.count("n_iter")?,
            order = o.row_order()?,
            direction = o.direction()?,
            random_scaling = o.flag("random_scaling")?,
        ),
        "sgd" => stochastic!(Sgd, o, "uniform";
            n_iter = o.count("n_iter")?,
            order = o.row_order()?,
            batch_size = o.count("batch_size")?,
            radius = o.number("radius")?,
            gradient_bound = o.number("gradient_bound")?,
            random_scaling = o.flag("random_scaling")?,
        ),
        "adagrad" => stochastic!(Adagrad, o, "log";
            n_iter = o.count("n_iter")?,
            order = o.row_order()?,
            batch_size = o.count("batch_size")?,
        ),
        "streaming_newton" => stochastic!(StreamingNewton, o, "log";
            block_size = o.count("block_size")?,
            block_growth = o.number("block_growth")?,
            hessian_probability = o.number("hessian_probability")?,
            hessian_power = o.number("hessian_power")?,
            ridge = o.number("ridge")?,
            ridge_power = o.number("ridge_power")?,
            initial_hessian = o.typed::<Table>("initial_hessian", "a matrix")?.map(|h| h.view().to_owned()),
            warm_up = o.count("warm_up")?,
            shuffle = o.flag("shuffle")?,
            safeguard = o.flag("safeguard")?,
        ),
        "gradient_descent" => {
            runs(deterministic!(GradientDescent, o; step = step_rule(o)?), |solver, _| solver)
        }
        "nesterov" => runs(
            deterministic!(Nesterov, o; step = step_rule(o)?, momentum = momentum(o)?),
            |solver, _| solver,
        ),
        "coordinate_descent" => runs(coordinate_descent(o)?, CoordinateDescent::seed),
        _ => runs(deterministic!(Minimize, o;), |solver, _| solver),
    })
}

/// One dictionary for each seed.
#[pyfunction]
pub fn solve<'py>(
    py: Python<'py>,
    name: &str,
    problem: Options,
    x0: Option<Vector>,
    options: Options,
    seeds: Vec<u64>,
    run: Run,
) -> PyResult<Vec<Bound<'py, PyDict>>> {
    let (runs, x0) = (build(name, &options)?, x0.as_ref().map(Vector::view));
    let runs = &*runs;
    let (solutions, calls) = with_counted_problem(py, &problem, &run, |problem, control| {
        runs(&seeds, problem, x0, control)
    })?;
    let convert = |solution: Solution| {
        let out = PyDict::new(py);
        let status = match solution.status {
            Status::Converged => "converged",
            Status::Completed => "completed",
            Status::MaxIter => "max_iter",
            Status::Stalled => "stalled",
            _ => "diverged",
        };
        out.set_item("status", status)?;
        out.set_item("n_iter", solution.n_iter)?;
        out.set_item("warnings", run.describe(py, &solution.warnings))?;
        out.set_item("x", solution.x.into_pyarray(py))?;
        out.set_item("random_scale", solution.random_scale.map(|scale| scale.into_pyarray(py)))?;
        let saved = solution.checkpoint.map(|saved| PyBytes::new(py, &saved.to_bytes()));
        out.set_item("checkpoint", saved)?;
        out.set_item("n_calls", calls.filter(|_| seeds.len() == 1))?;
        let iteration: Vec<i64> = solution.trace.iteration.iter().map(|&n| n as i64).collect();
        let (value, x) = (solution.trace.value.into_pyarray(py), solution.trace.x.into_pyarray(py));
        out.set_item("trace", (iteration.into_pyarray(py), value, x))?;
        Ok(out)
    };
    solutions.into_iter().map(convert).collect()
}
