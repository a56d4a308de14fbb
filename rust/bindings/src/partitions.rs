//! The messages of a fit over partitions. Each pickles, so that it can travel to a worker.

use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyType};
use scors_rs::Saved;

use crate::arrays::Data;
use crate::estimators::{Fitted, estimator, export_both};
use crate::options::Options;
use crate::run::{Run, external, raise};

macro_rules! message {
    ($name:ident { $($methods:tt)* }) => {
        #[pyclass(module = "scors_rs._core")]
        pub struct $name(scors_rs::$name);

        #[pymethods]
        impl $name {
            #[new]
            fn new(state: &[u8]) -> PyResult<Self> {
                scors_rs::$name::from_bytes(state).map(Self).map_err(raise)
            }

            fn __reduce__<'py>(&self, py: Python<'py>) -> (Bound<'py, PyType>, (Bound<'py, PyBytes>,)) {
                (py.get_type::<Self>(), (PyBytes::new(py, &self.0.to_bytes()),))
            }

            $($methods)*
        }
    };
}

message!(Survey {
    #[staticmethod]
    fn empty(seed: u64, columns: usize, total_rows: Option<u64>) -> Self {
        Self(scors_rs::Survey::new(seed, columns, total_rows))
    }

    fn add(&mut self, py: Python, data: Data, index: u64, run: Run) -> PyResult<()> {
        let data = data.dataset()?;
        run.detached(py, |control| self.0.add(&data, index, control))
    }

    fn merge(&mut self, other: &Self) -> PyResult<()> {
        self.0.merge(&other.0).map_err(raise)
    }

    fn relabel(&mut self, codes: Vec<usize>) {
        self.0.relabel(&codes);
    }
});

message!(Task {
    fn run(&self, py: Python, data: Data, run: Run) -> PyResult<Partial> {
        let data = data.dataset()?;
        run.detached(py, |control| self.0.run(&data, control)).map(Partial)
    }
});

message!(Partial {
    #[staticmethod]
    fn empty() -> Self {
        Self(scors_rs::Partial::default())
    }

    fn merge(&mut self, other: &Self) -> PyResult<()> {
        self.0.merge(other.0.clone()).map_err(raise)
    }
});

/// `each_pass(task)` runs a task on every partition, and returns the merged `Partial`.
#[pyfunction]
pub fn fit_partitions<'py>(
    py: Python<'py>,
    settings: Options,
    survey: &Survey,
    each_pass: Py<PyAny>,
    run: Run,
) -> PyResult<Fitted<'py>> {
    let (estimator, survey) = (estimator(&settings)?, survey.0.clone());
    let pass = |task: &scors_rs::Task| {
        let call = |py: Python| {
            let partial = each_pass.bind(py).call1((Task(task.clone()),))?;
            Ok(partial.cast::<Partial>()?.try_borrow()?.0.clone())
        };
        Python::attach(call).map_err(external)
    };
    let fitted = run.detached(py, |control| estimator.fit_partitions(survey, pass, control))?;
    export_both(py, fitted, &settings, &run)
}
