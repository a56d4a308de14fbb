//! An objective made of Python functions.

use numpy::PyArray1;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use scors_rs::{Error, FiniteSum, Result};

use crate::arrays::Vector;
use crate::run::external;

pub struct Callbacks {
    pub n_samples: usize,
    pub dim: usize,
    pub value: Option<Py<PyAny>>,
    pub gradient: Option<Py<PyAny>>,
    pub directional: Option<Py<PyAny>>,
}

fn number(name: &str, k: usize, returned: &Bound<PyAny>) -> PyResult<f64> {
    returned.extract().map_err(|_| {
        PyTypeError::new_err(format!(
            "the {name} callback must return a number, but for term {k} it returned {returned:?}"
        ))
    })
}

fn vector<'py>(returned: &Bound<'py, PyAny>) -> PyResult<Vector<'py>> {
    returned.extract().or_else(|_| {
        returned.py().import("numpy")?.call_method1("asarray", (returned, "float64"))?.extract()
    })
}

// Each call gets its own copy of the arrays, which it may keep or change.
impl FiniteSum for Callbacks {
    fn n_samples(&self) -> usize {
        self.n_samples
    }

    fn dim(&self) -> usize {
        self.dim
    }

    fn term_value(&self, x: &[f64], k: usize) -> Result<f64> {
        let callback = self.value.as_ref().ok_or(Error::Missing("values"))?;
        Python::attach(|py| {
            number("value", k, &callback.bind(py).call1((PyArray1::from_slice(py, x), k))?)
        })
        .map_err(external)
    }

    fn term_gradient(&self, x: &[f64], k: usize, gradient: &mut [f64]) -> Result<()> {
        let callback = self.gradient.as_ref().ok_or(Error::Missing("gradients"))?;
        let call = |py: Python| {
            let returned = callback.bind(py).call1((PyArray1::from_slice(py, x), k))?;
            let array = vector(&returned).ok();
            let Some(array) = array.filter(|array| array.view().len() == x.len()) else {
                return Err(PyValueError::new_err(format!(
                    "the gradient callback must return {} numbers, but for term {k} it returned {returned:?}",
                    x.len()
                )));
            };
            gradient.iter_mut().zip(array.view()).for_each(|(to, &from)| *to = from);
            Ok(())
        };
        Python::attach(call).map_err(external)
    }

    fn term_directional(&self, x: &[f64], k: usize, v: &[f64]) -> Result<f64> {
        let callback =
            self.directional.as_ref().ok_or(Error::Missing("directional derivatives"))?;
        let call = |py: Python| {
            let arguments = (PyArray1::from_slice(py, x), k, PyArray1::from_slice(py, v));
            number("directional", k, &callback.bind(py).call1(arguments)?)
        };
        Python::attach(call).map_err(external)
    }

    /// The GIL would make threads take turns.
    fn is_parallel(&self) -> bool {
        false
    }
}
