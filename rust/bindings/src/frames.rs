//! Borrowing a data frame: its numeric columns one by one, and its factors as codes.

use numpy::ndarray::Ix1;
use numpy::{IntoPyArray, PyArray1};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyList;
use scors_rs::{Categorical, Column, Matrix};

use crate::arrays::{Array, Features, Vector};
use crate::run::raise;

/// An enum of vectors with these element types, and a method that converts a view of any of them.
macro_rules! any_vector {
    ($name:ident { $($variant:ident: $type:ty),+ }, fn($argument:ty) -> $out:ty = $convert:expr) => {
        pub enum $name<'py> {
            $($variant(Array<'py, $type, Ix1>)),+
        }

        impl<'py> FromPyObject<'_, 'py> for $name<'py> {
            type Error = PyErr;

            fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
                $(if object.is_instance_of::<PyArray1<$type>>() {
                    return object.extract().map(Self::$variant);
                })+
                Err(PyTypeError::new_err("a column has a type that cannot be read in place"))
            }
        }

        impl $name<'_> {
            fn convert(&self, argument: $argument) -> $out {
                match self {
                    $(Self::$variant(array) => $convert(array.view(), argument)),+
                }
            }
        }
    };
}

// Booleans are read as bytes, since NumPy's may hold any value.
any_vector!(
    Numbers { F64: f64, F32: f32, I64: i64, I32: i32, I16: i16, I8: i8, U64: u64, U32: u32, U16: u16, U8: u8 },
    fn(()) -> Column<'_> = |view, ()| Column::from(view)
);
any_vector!(
    Codes { I8: i8, I16: i16, I32: i32, I64: i64, U8: u8, U16: u16, U32: u32 },
    fn(usize) -> Categorical<'_> = Categorical::new
);

enum Numeric<'py> {
    Columns(Vec<Numbers<'py>>),
    Whole(Features<'py>),
}

impl<'py> FromPyObject<'_, 'py> for Numeric<'py> {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        let Ok(list) = object.cast::<PyList>() else { return object.extract().map(Self::Whole) };
        let column = |column: Bound<'py, PyAny>| match column.is_instance_of::<PyArray1<bool>>() {
            true => column.call_method1("view", ("uint8",))?.extract(),
            false => column.extract(),
        };
        list.iter().map(column).collect::<PyResult<_>>().map(Self::Columns)
    }
}

/// `(codes, recode, levels, first, absorbed)`.
#[derive(FromPyObject)]
struct Factor<'py>(Codes<'py>, Option<Array<'py, i32, Ix1>>, usize, usize, bool);

/// `(rows, numeric, factors)`.
#[derive(FromPyObject)]
pub struct Frame<'py>(usize, Numeric<'py>, Vec<Factor<'py>>);

impl Frame<'_> {
    pub fn matrix(&self) -> PyResult<Matrix<'_>> {
        let mut matrix = match &self.1 {
            Numeric::Whole(features) => features.matrix()?,
            Numeric::Columns(columns) => {
                Matrix::from_columns(self.0, columns.iter().map(|column| column.convert(())))
                    .map_err(raise)?
            }
        };
        for Factor(codes, recode, levels, first, is_absorbed) in &self.2 {
            let mut factor = codes.convert(*levels).first(*first);
            if let Some(recode) = recode {
                factor = factor.recoded(recode.slice()?);
            }
            matrix = matrix
                .with_factor(if *is_absorbed { factor.absorbed() } else { factor })
                .map_err(raise)?;
        }
        Ok(matrix)
    }
}

/// The codes below `count` that occur in rows of positive weight, in order of first appearance.
#[pyfunction]
pub fn levels_in_order<'py>(
    py: Python<'py>,
    codes: Codes,
    count: usize,
    weights: Option<Vector>,
) -> PyResult<Bound<'py, PyArray1<isize>>> {
    let weights = weights.as_ref().map(Vector::view);
    let counts = |i: usize| weights.is_none_or(|weights| weights.get(i) != Some(&0.0));
    let order = codes.convert(count).levels_in_order(counts).map_err(raise)?;
    Ok(order.into_iter().map(|level| level as isize).collect::<Vec<_>>().into_pyarray(py))
}
