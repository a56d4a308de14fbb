//! A stream that forgets.

use std::sync::{Arc, Mutex, PoisonError};

use numpy::ndarray::{ArrayView1, ArrayView2};
use numpy::prelude::*;
use numpy::{Element, IntoPyArray, PyArray2, PyUntypedArray};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyFloat, PyInt, PyList};
use scors_rs::{Control, Dataset, Saved};

use crate::arrays::{Data, Table, Vector};
use crate::estimators::{estimator, export};
use crate::options::Options;
use crate::run::{Run, raise};

/// The lean methods keep the GIL, so they take only rows whose number times the square of the
/// parameters is below this: under a millisecond's work.
const LEAN_CELLS: usize = 1 << 16;

/// An update works on a copy and then replaces the stream. So the lock is held only for a moment
/// and under the GIL, and a reader or a forked child always finds a whole stream.
#[pyclass(frozen, module = "scors_rs._core")]
pub struct Forgetting {
    stream: Mutex<Arc<scors_rs::Forgetting>>,
}

impl Forgetting {
    fn new(stream: scors_rs::Result<scors_rs::Forgetting>) -> PyResult<Self> {
        Ok(Self { stream: Mutex::new(Arc::new(stream.map_err(raise)?)) })
    }

    fn shared(&self) -> Arc<scors_rs::Forgetting> {
        self.stream.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Runs `update` on a copy of the stream without the GIL, and keeps the copy if it succeeds.
    fn update<T: Send>(
        &self,
        (py, run): (Python, &Run),
        update: impl FnOnce(&mut scors_rs::Forgetting, &Control) -> scors_rs::Result<T> + Send,
    ) -> PyResult<T> {
        let mut stream = self.shared();
        let out = run.detached(py, |control| update(Arc::make_mut(&mut stream), control))?;
        *self.stream.lock().unwrap_or_else(PoisonError::into_inner) = stream;
        Ok(out)
    }
}

/// A copy of a small NumPy table of floats, row after row, and its shape. Anything else, such as a
/// masked array, gives `None`.
fn small_table(x: &Bound<PyAny>, outputs: usize) -> Option<(Vec<f64>, (usize, usize))> {
    fn copy<T: Element + Copy + Into<f64>>(x: &Bound<PyAny>) -> Option<Vec<f64>> {
        let array = x.cast::<PyArray2<T>>().ok()?;
        // rust-numpy rounds a stride to whole elements.
        let is_whole = array.strides().iter().all(|step| step % size_of::<T>() as isize == 0);
        (is_whole && array.data().is_aligned()).then_some(())?;
        let (columns, mut cells) = (array.shape()[1], Vec::with_capacity(array.len()));
        for i in 0..array.shape()[0] {
            for j in 0..columns {
                cells.push(array.get_owned([i, j])?.into());
            }
        }
        Some(cells)
    }
    let &[rows, columns] = x.cast_exact::<PyUntypedArray>().ok()?.shape() else { return None };
    let cells = (columns + 1).saturating_mul(outputs).saturating_pow(2).saturating_mul(rows);
    (1..=LEAN_CELLS).contains(&cells).then_some(())?;
    Some((copy::<f64>(x).or_else(|| copy::<f32>(x))?, (rows, columns)))
}

/// A list, or the items of a NumPy vector.
fn listed<'py>(values: &Bound<'py, PyAny>) -> Option<Bound<'py, PyList>> {
    let Ok(array) = values.cast_exact::<PyUntypedArray>() else {
        return values.cast_exact().ok().cloned();
    };
    (array.ndim() == 1).then_some(())?;
    array.call_method0(intern!(values.py(), "tolist")).ok()?.cast_into().ok()
}

/// A float response, or a label's place among the `classes`.
fn response(value: Bound<PyAny>, classes: Option<&Bound<PyList>>) -> Option<f64> {
    match classes {
        Some(classes) => classes.index(value).ok().map(|code| code as f64),
        None if value.is_instance_of::<PyInt>() => value.extract().ok(),
        None => value.cast::<PyFloat>().ok().map(|value| value.value()),
    }
}

#[pymethods]
impl Forgetting {
    #[staticmethod]
    fn start(settings: Options, columns: usize) -> PyResult<Self> {
        let half_life = settings.required("half_life", "a number")?;
        Self::new(estimator(&settings)?.forgetting(columns, half_life))
    }

    #[staticmethod]
    fn from_bytes(state: &[u8]) -> PyResult<Self> {
        Self::new(scors_rs::Forgetting::from_bytes(state))
    }

    fn to_bytes<'py>(&self, py: Python<'py>) -> Bound<'py, PyBytes> {
        PyBytes::new(py, &self.shared().to_bytes())
    }

    fn n_samples_seen(&self) -> u64 {
        self.shared().n_samples_seen()
    }

    fn level_counts(&self) -> Vec<usize> {
        self.shared().level_counts()
    }

    fn has_settings(&self, settings: Options) -> PyResult<bool> {
        Ok(self.shared().settings().is_same_model(&estimator(&settings)?))
    }

    /// Refuses the rows that `start_from` would, before they are fitted.
    fn check(&self, data: Data) -> PyResult<()> {
        self.shared().check(&data.dataset()?).map_err(raise)
    }

    fn compact(&self, py: Python, run: Run) -> PyResult<()> {
        self.update((py, &run), |stream, _| {
            stream.compact();
            Ok(())
        })
    }

    /// Starts again from the exact fit of `data`, which has these coefficients.
    fn start_from(&self, py: Python, fit: (Table, Vector), data: Data, run: Run) -> PyResult<()> {
        let (slopes, intercepts, data) = (fit.0.view(), fit.1.view(), data.dataset()?);
        self.update((py, &run), |stream, control| {
            stream.start_from(slopes, intercepts, &data, control)
        })
    }

    fn push(&self, py: Python, data: Data, run: Run) -> PyResult<()> {
        let data = data.dataset()?;
        self.update((py, &run), |stream, control| stream.push_with(&data, control))
    }

    fn predict_then_fit<'py>(
        &self,
        py: Python<'py>,
        data: Data,
        run: Run,
    ) -> PyResult<Bound<'py, PyArray2<f64>>> {
        let data = data.dataset()?;
        let out = self.update((py, &run), |stream, c| stream.predict_then_fit_with(&data, c))?;
        Ok(out.into_pyarray(py))
    }

    fn read<'py>(&self, py: Python<'py>, run: Run) -> PyResult<Bound<'py, PyDict>> {
        let stream = self.shared();
        export(py, run.detached(py, |_| stream.fit())?, &run)
    }

    /// `push` for a few plain rows, whose labels are among `classes` if those are given. It returns
    /// false, and changes nothing, for anything that it does not take or that is in error.
    fn push_lean(&self, x: &Bound<PyAny>, y: &Bound<PyAny>, classes: Option<Bound<PyAny>>) -> bool {
        let push = || {
            let classes = classes.map_or(Some(None), |classes| listed(&classes).map(Some))?;
            let outputs = classes.as_ref().map(|classes| classes.len()).filter(|&count| count > 2);
            let (cells, shape) = small_table(x, outputs.unwrap_or(1))?;
            let y = listed(y)?.iter().map(|value| response(value, classes.as_ref()));
            let y: Vec<f64> = y.collect::<Option<_>>()?;
            let x = ArrayView2::from_shape(shape, &cells).ok()?;
            let data = Dataset::new(x, ArrayView1::from(&y)).ok()?;
            let mut stream = self.stream.lock().unwrap_or_else(PoisonError::into_inner);
            Arc::make_mut(&mut stream).push(&data).ok()
        };
        push().is_some()
    }

    /// The means or probabilities of a few plain rows, or `None` as for `push_lean`.
    fn predict_lean<'py>(&self, x: &Bound<'py, PyAny>) -> Option<Bound<'py, PyArray2<f64>>> {
        let ((cells, shape), py) = (small_table(x, 1)?, x.py());
        let x = ArrayView2::from_shape(shape, &cells).ok()?;
        Some(self.shared().predict_few(x)?.into_pyarray(py))
    }
}
