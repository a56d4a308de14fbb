//! Exact fits, streams and predictions.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use numpy::{IntoPyArray, PyArray2};
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};
use scors_rs::{Control, Covariance, Estimator, Fit, Pooled, Recoding, Saved, Scale};

use crate::arrays::{Data, Features, Table, Vector};
use crate::fork::between_forks;
use crate::options::{Options, configure};
use crate::run::{Run, raise};

pub fn estimator(settings: &Options) -> PyResult<Estimator> {
    let kinds = [
        ("model", Covariance::Model),
        ("robust", Covariance::Robust),
        ("quasi", Covariance::Quasi),
        ("HC0", Covariance::Hc0),
        ("HC1", Covariance::Hc1),
        ("HC3", Covariance::Hc3),
        ("cluster", Covariance::Cluster),
    ];
    let (lower, upper) = (settings.numbers("lower")?, settings.numbers("upper")?);
    let estimator = Estimator::new(settings.family()?).penalty(settings.penalty()?);
    Ok(configure!(estimator.bounds(lower.unwrap_or_default(), upper.unwrap_or_default());
        standardize = settings.flag("standardize")?,
        penalty_factor = settings.numbers("penalty_factor")?,
        fit_intercept = Some(settings.required("fit_intercept", "True or False")?),
        covariance = settings.choice("covariance", &kinds, ", or None")?,
        tol = settings.number("tol")?,
        max_iter = settings.count("max_iter")?,
        seed = settings.count("random_state")?,
    ))
}

fn pooling(settings: &Options) -> PyResult<Pooled> {
    Ok(configure!(Pooled::default();
        max_rows = settings.count("max_rows")?,
        shuffled = settings.flag("shuffled")?,
    ))
}

pub fn export<'py>(py: Python<'py>, fit: Fit, run: &Run) -> PyResult<Bound<'py, PyDict>> {
    let out = PyDict::new(py);
    out.set_item("warnings", run.describe(py, &fit.warnings))?;
    out.set_item("standard_errors", fit.standard_errors().map(|errors| errors.into_pyarray(py)))?;
    out.set_item("coef", fit.coefficients.into_pyarray(py))?;
    out.set_item("intercept", fit.intercepts.into_pyarray(py))?;
    out.set_item("covariance", fit.covariance.map(|covariance| covariance.into_pyarray(py)))?;
    out.set_item("dispersion", fit.dispersion)?;
    out.set_item("degrees_of_freedom", fit.degrees_of_freedom)?;
    out.set_item("theta", fit.theta)?;
    out.set_item("deviance", fit.statistics.map(|all| all.deviance))?;
    out.set_item("null_deviance", fit.statistics.and_then(|all| all.null_deviance))?;
    out.set_item("log_likelihood", fit.statistics.and_then(|all| all.log_likelihood))?;
    out.set_item("aic", fit.statistics.and_then(|all| all.aic))?;
    out.set_item("bases", fit.bases)?;
    out.set_item("stream_error", fit.stream_error)?;
    out.set_item("n_iter", fit.n_iter)?;
    Ok(out)
}

pub type Fitted<'py> = (Bound<'py, PyDict>, Stream);

pub fn export_both<'py>(
    py: Python<'py>,
    (fit, mut stream): (Fit, scors_rs::Stream),
    settings: &Options,
    run: &Run,
) -> PyResult<Fitted<'py>> {
    stream.set_pooling(pooling(settings)?).map_err(raise)?;
    Ok((export(py, fit, run)?, Stream::new(stream)))
}

#[pyfunction]
pub fn fit<'py>(
    py: Python<'py>,
    settings: Options,
    data: Data,
    x0: Option<Vector>,
    run: Run,
) -> PyResult<Fitted<'py>> {
    let (estimator, data, x0) =
        (estimator(&settings)?, data.dataset()?, x0.as_ref().map(Vector::view));
    let fitted = run.detached(py, |control| estimator.fit_with(&data, x0, control))?;
    export_both(py, fitted, &settings, &run)
}

/// `model` is `(family, coefficients, intercepts)`.
#[pyfunction]
pub fn predict<'py>(
    py: Python<'py>,
    model: (Options, Table, Vector),
    x: Features,
    offset: Option<Table>,
    scale: &str,
    run: Run,
) -> PyResult<Bound<'py, PyArray2<f64>>> {
    let (family, slopes, intercepts) = (model.0.family()?, model.1.view(), model.2.view());
    let (x, offset) = (x.matrix()?, offset.as_ref().map(Table::view));
    let scale = match scale {
        "linear" => Scale::Margin,
        "response" => Scale::Response,
        "log_response" => Scale::LogResponse,
        _ => {
            return Err(PyValueError::new_err(format!(
                "scale must be 'linear', 'response' or 'log_response', got '{scale}'"
            )));
        }
    };
    let out = run.detached(py, |control| {
        Fit::predict_from(family, slopes, intercepts, &x, offset, scale, control)
    });
    Ok(out?.into_pyarray(py))
}

/// Readers share the stream, and an update takes it out of its slot. So the lock is held only for
/// a moment and under the GIL: no call waits for it, and no forked child inherits it held.
#[pyclass(frozen, module = "scors_rs._core")]
pub struct Stream(Mutex<Option<Arc<scors_rs::Stream>>>);

fn busy() -> PyErr {
    PyRuntimeError::new_err(
        "the stream is in the middle of partial_fit; wait for that call to end or, in a process \
         that was forked during it, fit again",
    )
}

impl Stream {
    fn new(stream: scors_rs::Stream) -> Self {
        Self(Mutex::new(Some(Arc::new(stream))))
    }

    fn slot(&self) -> MutexGuard<'_, Option<Arc<scors_rs::Stream>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn shared(&self) -> PyResult<Arc<scors_rs::Stream>> {
        self.slot().clone().ok_or_else(busy)
    }

    fn update<T: Send>(
        &self,
        py: Python,
        run: &Run,
        work: impl FnOnce(&mut scors_rs::Stream, &Control) -> scors_rs::Result<T> + Send,
    ) -> PyResult<T> {
        between_forks(py, || {
            let mut stream = self.slot().take().ok_or_else(busy)?;
            let outcome = run.detached(py, |control| work(Arc::make_mut(&mut stream), control));
            *self.slot() = Some(stream);
            outcome
        })
    }
}

#[pymethods]
impl Stream {
    #[staticmethod]
    fn start(settings: Options, columns: usize) -> PyResult<Self> {
        let mut stream = estimator(&settings)?.stream(columns).map_err(raise)?;
        stream.set_pooling(pooling(&settings)?).map_err(raise)?;
        Ok(Self::new(stream))
    }

    #[staticmethod]
    fn from_bytes(state: &[u8]) -> PyResult<Self> {
        Ok(Self::new(scors_rs::Stream::from_bytes(state).map_err(raise)?))
    }

    fn to_bytes<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        Ok(PyBytes::new(py, &self.shared()?.to_bytes()))
    }

    fn n_samples_seen(&self) -> PyResult<u64> {
        Ok(self.shared()?.n_samples_seen())
    }

    fn has_settings(&self, settings: Options) -> PyResult<bool> {
        Ok(self.shared()?.settings().is_same_model(&estimator(&settings)?))
    }

    fn level_counts(&self) -> PyResult<Vec<usize>> {
        Ok(self.shared()?.level_counts())
    }

    fn set_pooling(&self, settings: Options) -> PyResult<()> {
        let (options, mut slot) = (pooling(&settings)?, self.slot());
        let stream = slot.as_mut().ok_or_else(busy)?;
        if stream.pooling() == options {
            Ok(())
        } else {
            Arc::make_mut(stream).set_pooling(options).map_err(raise)
        }
    }

    fn push(&self, py: Python, data: Data, run: Run) -> PyResult<()> {
        let data = data.dataset()?;
        self.update(py, &run, |stream, control| stream.push_with(&data, control))
    }

    fn predict_then_fit<'py>(
        &self,
        py: Python<'py>,
        data: Data,
        run: Run,
    ) -> PyResult<Bound<'py, PyArray2<f64>>> {
        let data = data.dataset()?;
        let out =
            self.update(py, &run, |stream, control| stream.predict_then_fit_with(&data, control));
        Ok(out?.into_pyarray(py))
    }

    fn merge(
        &self,
        py: Python,
        other: &Self,
        recodes: Vec<Vec<usize>>,
        firsts: Vec<usize>,
        run: Run,
    ) -> PyResult<()> {
        let recode = |(codes, first)| Recoding::new(codes).first(first);
        let recodings: Vec<_> = recodes.into_iter().zip(firsts).map(recode).collect();
        let other = other.shared()?;
        self.update(py, &run, |stream, control| stream.merge_with(&other, &recodings, control))
    }

    fn compact(&self, py: Python, run: Run) -> PyResult<()> {
        self.update(py, &run, |stream, control| stream.compact(control))
    }

    fn read<'py>(&self, py: Python<'py>, run: Run) -> PyResult<Bound<'py, PyDict>> {
        let stream = self.shared()?;
        export(py, run.detached(py, |control| stream.fit_with(control))?, &run)
    }
}
