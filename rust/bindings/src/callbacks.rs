//! An objective made of Python functions.

use std::sync::atomic::{AtomicU64, Ordering};

use numpy::PyArray1;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use scors_rs::{Error, FiniteSum, Result};

use crate::arrays::Vector;
use crate::options::Options;
use crate::run::external;

type Callback = Option<Py<PyAny>>;

pub struct Callbacks {
    n_samples: usize,
    dim: usize,
    value: Callback,
    gradient: Callback,
    directional: Callback,
    hessian_factor: Callback,
    calls: AtomicU64,
}

impl Callbacks {
    pub fn new(spec: &Options) -> PyResult<Self> {
        let callback = |name| spec.raw(name).map(|callback| callback.map(Bound::unbind));
        let (n_samples, dim) = (spec.size("n_samples")?, spec.size("dim")?);
        if n_samples == 0 || dim == 0 {
            return Err(PyValueError::new_err(format!(
                "n_samples and dim must be at least 1, got {n_samples} and {dim}"
            )));
        }
        Ok(Self {
            n_samples,
            dim,
            value: callback("value")?,
            gradient: callback("gradient")?,
            directional: callback("directional")?,
            hessian_factor: callback("hessian_factor")?,
            calls: AtomicU64::new(0),
        })
    }

    pub fn calls(&self) -> u64 {
        self.calls.load(Ordering::Relaxed)
    }

    /// A callback that is about to be called, and gives `what`.
    fn counted<'a>(&self, callback: &'a Callback, what: &'static str) -> Result<&'a Py<PyAny>> {
        let callback = callback.as_ref().ok_or(Error::Missing(what))?;
        self.calls.fetch_add(1, Ordering::Relaxed);
        Ok(callback)
    }
}

fn number(name: &str, k: usize, returned: &Bound<PyAny>) -> PyResult<f64> {
    returned.extract().map_err(|_| {
        PyTypeError::new_err(format!(
            "the {name} callback must return a number, but for term {k} it returned {returned:?}"
        ))
    })
}

/// Writes `returned` over `out`, and says whether it was as many numbers.
fn copy_vector(returned: &Bound<PyAny>, out: &mut [f64]) -> bool {
    let array: PyResult<Vector> = returned.extract().or_else(|_| {
        returned.py().import("numpy")?.call_method1("asarray", (returned, "float64"))?.extract()
    });
    let array = array.ok().filter(|array| array.view().len() == out.len());
    array.map(|array| out.iter_mut().zip(array.view()).for_each(|(to, &from)| *to = from)).is_some()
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
        let callback = self.counted(&self.value, "values")?;
        Python::attach(|py| {
            number("value", k, &callback.bind(py).call1((PyArray1::from_slice(py, x), k))?)
        })
        .map_err(external)
    }

    fn term_gradient(&self, x: &[f64], k: usize, gradient: &mut [f64]) -> Result<()> {
        let callback = self.counted(&self.gradient, "gradients")?;
        let call = |py: Python| {
            let returned = callback.bind(py).call1((PyArray1::from_slice(py, x), k))?;
            if !copy_vector(&returned, gradient) {
                return Err(PyValueError::new_err(format!(
                    "the gradient callback must return {} numbers, but for term {k} it returned {returned:?}",
                    x.len()
                )));
            }
            Ok(())
        };
        Python::attach(call).map_err(external)
    }

    fn term_directional(&self, x: &[f64], k: usize, v: &[f64]) -> Result<f64> {
        let callback = self.counted(&self.directional, "directional derivatives")?;
        let call = |py: Python| {
            let arguments = (PyArray1::from_slice(py, x), k, PyArray1::from_slice(py, v));
            number("directional", k, &callback.bind(py).call1(arguments)?)
        };
        Python::attach(call).map_err(external)
    }

    fn term_hessian_factor(
        &self,
        x: &[f64],
        k: usize,
        _: &[f64],
        factor: &mut [f64],
    ) -> Result<f64> {
        let callback = self.counted(&self.hessian_factor, "rank-one Hessian factors")?;
        let call = |py: Python| {
            let returned = callback.bind(py).call1((PyArray1::from_slice(py, x), k))?;
            match returned.extract::<(f64, Bound<PyAny>)>() {
                Ok((alpha, phi))
                    if copy_vector(&phi, factor)
                        && (0.0..f64::INFINITY).contains(&alpha)
                        && factor.iter().all(|phi| phi.is_finite()) =>
                {
                    Ok(alpha)
                }
                _ => Err(PyValueError::new_err(format!(
                    "the hessian_factor callback must return a finite number that is not negative \
                     and {} finite numbers, but for term {k} it returned {returned:?}",
                    x.len()
                ))),
            }
        };
        Python::attach(call).map_err(external)
    }

    /// The GIL would make threads take turns.
    fn is_parallel(&self) -> bool {
        false
    }
}
