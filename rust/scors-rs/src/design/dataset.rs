//! Rows with their responses, weights and offsets.

use std::borrow::Cow;
use std::ops::Range;

use ndarray::{ArrayView, AsArray, Dimension, Ix1};

use super::matrix::Matrix;
use crate::error::{Error, Result, ensure, finite, first_where};
use crate::kernels::prefetch;

/// The response that stands in a row of weight zero.
const ANY_FAMILYS_RESPONSE: f64 = 1.0;

/// What a generalised linear model is fitted to. Contiguous arrays are borrowed.
///
/// The values of `X` are checked by whatever first reads them, which saves a pass.
#[derive(Clone)]
pub struct Dataset<'a> {
    pub(crate) x: Matrix<'a>,
    pub(crate) y: Cow<'a, [f64]>,
    pub(crate) weights: Option<Cow<'a, [f64]>>,
    /// Row-major, with a column for each output.
    pub(crate) offset: Option<Cow<'a, [f64]>>,
    /// Row-major, with a label for each way of clustering.
    pub(crate) clusters: Option<Cow<'a, [u64]>>,
}

fn contiguous<T: Copy, D: Dimension>(view: ArrayView<'_, T, D>) -> Cow<'_, [T]> {
    view.to_slice().map_or_else(|| view.iter().copied().collect(), Cow::Borrowed)
}

/// Writes `value` over the rows of weight zero.
fn overwrite_weightless(values: &mut [f64], weights: &[f64], value: f64) {
    let rows = values.chunks_exact_mut((values.len() / weights.len()).max(1)).zip(weights);
    rows.filter(|(_, weight)| **weight == 0.0).for_each(|(row, _)| row.fill(value));
}

impl<'a> Dataset<'a> {
    /// The rows `x` with responses `y`. Classes are coded 0, 1, 2 and so on.
    pub fn new(x: impl Into<Matrix<'a>>, y: impl AsArray<'a, f64, Ix1>) -> Result<Self> {
        let data = Self::shaped(x.into(), y.into())?;
        finite("y", &data.y).map(|()| data)
    }

    /// [`Dataset::new`] and [`Dataset::sample_weight`] at once, so that even `y` may be NaN or
    /// infinite in a row of weight zero.
    pub fn weighted(
        x: impl Into<Matrix<'a>>,
        y: impl AsArray<'a, f64, Ix1>,
        weights: impl AsArray<'a, f64, Ix1>,
    ) -> Result<Self> {
        let data = Self::shaped(x.into(), y.into())?.sample_weight(weights)?;
        finite("y", &data.y).map(|()| data)
    }

    fn shaped(x: Matrix<'a>, y: ArrayView<'a, f64, Ix1>) -> Result<Self> {
        let data = Self { x, y: contiguous(y), weights: None, offset: None, clusters: None };
        data.x.check_shape("X")?;
        data.check_length("y", data.y.len()).map(|()| data)
    }

    /// Weights that count as repeated rows. None may be negative. A row of weight zero is left
    /// out, whatever it holds in `X`, in `y` and in an offset that is given after the weights.
    pub fn sample_weight(mut self, weights: impl AsArray<'a, f64, Ix1>) -> Result<Self> {
        let weights = contiguous(weights.into());
        self.check_length("sample_weight", weights.len())?;
        finite("sample_weight", &weights)?;
        if let Some(i) = first_where(&weights, |w| w < 0.0) {
            let reason = format!("is negative at row {i} ({}); use 0 to drop a row", weights[i]);
            return Err(Error::invalid("sample_weight", reason));
        }
        if weights.contains(&0.0) {
            self.x = self.x.hiding(weights.iter().map(|&w| w == 0.0).collect())?;
            overwrite_weightless(self.y.to_mut(), &weights, ANY_FAMILYS_RESPONSE);
        }
        self.weights = Some(weights);
        Ok(self)
    }

    /// A known term of each row's linear predictor: a vector, or for softmax a column for each
    /// class.
    pub fn offset<D: Dimension>(mut self, offset: impl AsArray<'a, f64, D>) -> Result<Self> {
        let view: ArrayView<f64, D> = offset.into();
        let dimensions = view.ndim();
        ensure!(
            matches!(dimensions, 1 | 2),
            "offset",
            "has {dimensions} dimensions; it needs one, or two for softmax"
        );
        self.check_length("offset", view.shape()[0])?;
        let mut offset = contiguous(view);
        if let Some(weights) = self.weights.as_deref().filter(|weights| weights.contains(&0.0)) {
            overwrite_weightless(offset.to_mut(), weights, 0.0);
        }
        if let Some(at) = first_where(&offset, |v| !v.is_finite()) {
            let columns = offset.len() / self.len();
            let (row, column) = (at / columns, (dimensions == 2).then_some(at % columns));
            return Err(Error::NotFinite { argument: "offset", row, column, value: offset[at] });
        }
        self.offset = Some(offset);
        Ok(self)
    }

    /// Each row's cluster, for [`Covariance::Cluster`](crate::Covariance::Cluster): a vector, or
    /// two columns for two ways. A label is any number, and means the same in every chunk or
    /// partition.
    pub fn clusters<D: Dimension>(mut self, labels: impl AsArray<'a, u64, D>) -> Result<Self> {
        let view: ArrayView<u64, D> = labels.into();
        let shape = view.shape();
        let is_valid = matches!(shape, [_] | [_, 1 | 2]);
        ensure!(is_valid, "clusters", "has shape {shape:?}; it needs one or two columns");
        self.check_length("clusters", shape[0])?;
        self.clusters = Some(contiguous(view));
        Ok(self)
    }

    /// The columns of cluster labels; 0 if there are none.
    pub(crate) fn ways(&self) -> usize {
        self.clusters.as_ref().map_or(0, |labels| labels.len() / self.len().max(1))
    }

    /// The cluster labels of these rows, row after row.
    pub(crate) fn labels(&self, rows: Range<usize>) -> &[u64] {
        let ways = self.ways();
        &self.clusters.as_deref().unwrap_or_default()[rows.start * ways..rows.end * ways]
    }

    /// The same responses, weights and offsets beside other columns.
    pub(crate) fn with_x<'b>(&'b self, x: Matrix<'b>) -> Dataset<'b> {
        let [weights, offset] =
            [&self.weights, &self.offset].map(|v| v.as_deref().map(Cow::Borrowed));
        Dataset { x, y: Cow::Borrowed(&self.y), weights, offset, clusters: None }
    }

    fn check_length(&self, argument: &'static str, len: usize) -> Result<()> {
        let rows = self.len();
        ensure!(len == rows, argument, "has {len} rows but X has {rows}; give one for each row");
        Ok(())
    }

    pub(crate) fn len(&self) -> usize {
        self.x.nrows()
    }

    #[inline(always)]
    pub(crate) fn weight(&self, i: usize) -> f64 {
        self.weights.as_ref().map_or(1.0, |weights| weights[i])
    }

    /// The offset of row `i` for output `k` of `outputs`.
    #[inline(always)]
    pub(crate) fn offset_at(&self, i: usize, k: usize, outputs: usize) -> f64 {
        self.offset.as_ref().map_or(0.0, |offset| offset[i * outputs + k])
    }

    /// Asks memory for the responses, weights and offsets of these rows.
    pub(crate) fn prefetch(&self, rows: Range<usize>) {
        for values in [&self.y].into_iter().chain(&self.weights).chain(&self.offset) {
            let each = values.len() / self.len().max(1);
            values.get(rows.start * each..rows.end * each).into_iter().for_each(prefetch);
        }
    }

    /// The offset's columns; 1 if there is none.
    pub(crate) fn offset_columns(&self) -> usize {
        self.offset.as_ref().map_or(1, |offset| offset.len() / self.len())
    }

    pub(crate) fn total_weight(&self) -> f64 {
        self.weights.as_ref().map_or(self.len() as f64, |weights| weights.iter().sum())
    }
}

/// A fit needs some weight, and a finite amount.
pub(crate) fn check_total_weight(total: f64) -> Result<()> {
    ensure!(total > 0.0, "sample_weight", "is zero for every row; give some row a positive weight");
    ensure!(total.is_finite(), "sample_weight", "has a sum that overflows; rescale it");
    Ok(())
}
