//! Running the crate without the GIL, and turning its errors into exceptions.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use pyo3::exceptions::{PyKeyboardInterrupt, PyMemoryError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use scors_rs::{Control, Error, Progress, Warning};

use crate::threads::thread_count;

/// `n_jobs`, a progress callback, and the names of the columns; each may be `None`.
#[derive(Default, FromPyObject)]
pub struct Run(Option<isize>, Option<Py<PyAny>>, Option<Py<PyAny>>);

pub fn external(error: PyErr) -> Error {
    Error::External(Box::new(error))
}

/// The exception for an error that concerns no named columns.
pub fn raise(error: Error) -> PyErr {
    match error {
        Error::External(inner) => match inner.downcast::<PyErr>() {
            Ok(original) => *original,
            Err(other) => PyValueError::new_err(other.to_string()),
        },
        Error::Interrupted => PyKeyboardInterrupt::new_err(()),
        Error::TooLarge { .. } => PyMemoryError::new_err(error.to_string()),
        other => PyValueError::new_err(other.to_string()),
    }
}

/// Arrays are read in place, so another thread can spoil one after it has been checked. A bounds
/// check then panics.
fn failed_check(panic: Box<dyn Any + Send>) -> PyErr {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    PyRuntimeError::new_err(format!(
        "an internal check failed ({}). If another thread changed X, y or another array during \
         this call, pass a copy; otherwise this is a bug in scors-rs",
        text.or(panic.downcast_ref().copied()).unwrap_or_default()
    ))
}

impl Run {
    /// Runs `work` with the GIL released. Ctrl-C and the progress callback get their turns.
    pub fn detached<T: Send>(
        &self,
        py: Python,
        work: impl FnOnce(&Control) -> scors_rs::Result<T> + Send,
    ) -> PyResult<T> {
        let observer = |progress: Progress| {
            let watch = |py: Python| {
                py.check_signals()?;
                let mut callback = self.1.iter();
                callback
                    .try_for_each(|show| show.call1(py, (progress.done, progress.total)).map(drop))
            };
            Python::try_attach(watch).ok_or(Error::Interrupted)?.map_err(external)
        };
        let threads = thread_count(py, self.0);
        let run = AssertUnwindSafe(|| work(&Control::new(threads).observer(&observer)));
        py.detach(|| catch_unwind(run)).map_err(failed_check)?.map_err(|error| match error {
            Error::NotFinite { argument: "X" | "points", column: Some(j), .. } => {
                let named = format!("column {}", self.name(py, j));
                PyValueError::new_err(error.to_string().replace(&format!("column {j}"), &named))
            }
            // Python can tell what was refused from this attribute, whatever the wording.
            Error::Invalid { argument, .. } => {
                let raised = raise(error);
                raised.value(py).setattr("argument", argument).err().unwrap_or(raised)
            }
            other => raise(other),
        })
    }

    fn name(&self, py: Python, j: usize) -> String {
        let name = self.2.as_ref().and_then(|names| names.bind(py).get_item(j).ok());
        name.map_or_else(|| j.to_string(), |name| format!("'{name}'"))
    }

    /// Each warning's text, and whether it is about convergence and not about the data.
    pub fn describe(&self, py: Python, warnings: &[Warning]) -> Vec<(String, bool)> {
        let convergence = |w: &Warning| {
            matches!(
                w,
                Warning::Diverged { .. }
                    | Warning::NotConverged { .. }
                    | Warning::FarFromOptimum { .. }
            )
        };
        warnings.iter().map(|w| (w.describe(|j| self.name(py, j)), convergence(w))).collect()
    }
}
