//! Borrowing the arrays that `scors_rs._arrays` has prepared.

use numpy::ndarray::{ArrayView, Dimension, Ix1, Ix2, Ix3, IxDyn};
use numpy::prelude::*;
use numpy::{Element, PyArray, PyReadonlyArray};
use pyo3::exceptions::PyTypeError;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::PySlice;
use scors_rs::{Dataset, Encoding, Matrix};

use crate::frames::Frame;
use crate::run::raise;

/// A read-only borrow of an array that is safe to view as `T`. Every array comes in through this.
pub struct Array<'py, T: Element, D: Dimension>(PyReadonlyArray<'py, T, D>);

pub type Vector<'py> = Array<'py, f64, Ix1>;
pub type Table<'py> = Array<'py, f64, Ix2>;

impl<'py, T: Element, D: Dimension> FromPyObject<'_, 'py> for Array<'py, T, D> {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let (py, array) = (object.py(), object.cast::<PyArray<T, D>>()?);
        let mut axes = array.strides().iter().zip(array.shape());
        let whole_steps = axes.all(|(step, &len)| len < 2 || step % size_of::<T>() as isize == 0);
        let own = if array.is_empty() || !whole_steps || !array.data().is_aligned() {
            // rust-numpy rounds a stride to whole elements.
            array.call_method0("copy")?
        } else if array.strides().iter().all(|&step| step == 0) {
            // Its borrow check divides by zero if two such views overlap, so give this its own
            // cell.
            let cell = array.getattr("flat")?.get_item(PySlice::new(py, 0, 1, 1))?;
            py.import("numpy")?.call_method1("broadcast_to", (cell, array.shape()))?
        } else {
            // It also aborts if a borrowed array is reshaped in place, which no one can do to this.
            array.call_method0(intern!(py, "view"))?
        };
        Ok(Self(own.cast_into::<PyArray<T, D>>()?.try_into_readonly()?))
    }
}

impl<T: Element, D: Dimension> Array<'_, T, D> {
    pub fn view(&self) -> ArrayView<'_, T, D> {
        self.0.as_array()
    }
}

impl<T: Element> Array<'_, T, Ix1> {
    pub fn slice(&self) -> PyResult<&[T]> {
        Ok(self.0.as_slice()?)
    }
}

/// `(columns, indptr, indices, values)`.
type Csr<'py, I, T> = (usize, Array<'py, I, Ix1>, Array<'py, I, Ix1>, Array<'py, T, Ix1>);

pub enum Features<'py> {
    F64(Table<'py>),
    F32(Array<'py, f32, Ix2>),
    /// The elements' bytes, NumPy's kind code, and whether they are big-endian.
    Encoded((Array<'py, u8, Ix3>, char, bool)),
    Csr32F64(Csr<'py, i32, f64>),
    Csr32F32(Csr<'py, i32, f32>),
    Csr64F64(Csr<'py, i64, f64>),
    Csr64F32(Csr<'py, i64, f32>),
    Frame(Box<Frame<'py>>),
}

impl<'py> FromPyObject<'_, 'py> for Features<'py> {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let found = object.extract().map(Self::F64);
        let found = found.or_else(|_| object.extract().map(Self::F32));
        let found = found.or_else(|_| object.extract().map(Self::Encoded));
        let found = found.or_else(|_| object.extract().map(Self::Csr32F64));
        let found = found.or_else(|_| object.extract().map(Self::Csr32F32));
        let found = found.or_else(|_| object.extract().map(Self::Csr64F64));
        let found = found.or_else(|_| object.extract().map(Self::Csr64F32));
        let found = found.or_else(|_| object.extract().map(|frame| Self::Frame(Box::new(frame))));
        found.map_err(|_| {
            PyTypeError::new_err("X has changed shape or type since it was given; pass it again")
        })
    }
}

impl Features<'_> {
    pub fn matrix(&self) -> PyResult<Matrix<'_>> {
        macro_rules! csr {
            ($parts:ident) => {
                Matrix::csr($parts.0, $parts.1.slice()?, $parts.2.slice()?, $parts.3.slice()?)
            };
        }
        let matrix = match self {
            Self::F64(x) => Ok(x.view().into()),
            Self::Frame(frame) => return frame.matrix(),
            Self::F32(x) => Ok(x.view().into()),
            Self::Encoded((bytes, kind, big_endian)) => {
                let element = match kind {
                    'f' => scors_rs::Element::Float,
                    'i' => scors_rs::Element::Signed,
                    _ => scors_rs::Element::Unsigned,
                };
                let order = if *big_endian { Encoding::BigEndian } else { Encoding::LittleEndian };
                Matrix::encoded(bytes.view(), order(element))
            }
            Self::Csr32F64(parts) => csr!(parts),
            Self::Csr32F32(parts) => csr!(parts),
            Self::Csr64F64(parts) => csr!(parts),
            Self::Csr64F32(parts) => csr!(parts),
        };
        matrix.map_err(raise)
    }
}

/// `(X, y, sample_weight, offset, clusters)`.
#[derive(FromPyObject)]
pub struct Data<'py>(
    Features<'py>,
    Vector<'py>,
    Option<Vector<'py>>,
    Option<Array<'py, f64, IxDyn>>,
    Option<Array<'py, u64, IxDyn>>,
);

impl Data<'_> {
    pub fn dataset(&self) -> PyResult<Dataset<'_>> {
        let (x, y) = (self.0.matrix()?, self.1.view());
        let data = match &self.2 {
            Some(weights) => Dataset::weighted(x, y, weights.view()),
            None => Dataset::new(x, y),
        };
        let mut data = data.map_err(raise)?;
        if let Some(offset) = &self.3 {
            data = data.offset(offset.view()).map_err(raise)?;
        }
        if let Some(labels) = &self.4 {
            data = data.clusters(labels.view()).map_err(raise)?;
        }
        Ok(data)
    }
}
