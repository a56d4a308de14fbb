//! Rows that are kept.

use std::borrow::Cow;

use ndarray::{ArrayView1, ArrayView2, s};
use serde::{Deserialize, Serialize};

use super::categorical::Categorical;
use super::dataset::Dataset;
use super::levels::{Codes, Levels};
use super::matrix::Matrix;
use super::row::Row;
use super::standardisation::Standardisation;
use super::tile::Tile;
use crate::error::{Error, Result, ensure};
use crate::kernels::{dispatch, expect_filling, prefetch};

/// Owned rows as `f64`, with their responses, weights and offsets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Buffer {
    /// The numeric ones.
    columns: usize,
    outputs: usize,
    sparse: bool,
    #[serde(with = "crate::encoding::packed")]
    values: Vec<f64>,
    #[serde(with = "crate::encoding::packed")]
    indices: Vec<u32>,
    #[serde(with = "crate::encoding::packed")]
    indptr: Vec<u32>,
    #[serde(with = "crate::encoding::packed")]
    pub y: Vec<f64>,
    #[serde(with = "crate::encoding::packed")]
    weights: Vec<f64>,
    #[serde(with = "crate::encoding::packed")]
    offset: Vec<f64>,
    /// Row after row, a level of each factor.
    #[serde(with = "crate::encoding::packed")]
    pub codes: Vec<u32>,
    pub factors: Vec<Levels>,
    /// Row after row, a label for each way of clustering.
    #[serde(with = "crate::encoding::packed")]
    pub clusters: Vec<u64>,
}

impl Buffer {
    pub(crate) fn new(columns: usize, outputs: usize, sparse: bool) -> Self {
        let (values, indices, y, weights, offset, codes, factors) = Default::default();
        Self {
            columns,
            outputs,
            sparse,
            values,
            indices,
            indptr: vec![0],
            y,
            weights,
            offset,
            codes,
            factors,
            clusters: Vec::new(),
        }
    }

    /// An empty buffer for rows like those of `x`.
    pub(crate) fn for_rows_of(x: &Matrix, outputs: usize) -> Self {
        let numeric = x.parts().0;
        Self { factors: x.factors(), ..Self::new(numeric.ncols(), outputs, numeric.is_sparse()) }
    }

    /// An empty buffer for the same kind of rows.
    pub(crate) fn like(&self) -> Self {
        Self { factors: self.factors.clone(), ..Self::new(self.columns, self.outputs, self.sparse) }
    }

    pub(crate) fn len(&self) -> usize {
        self.y.len()
    }

    pub(crate) fn is_sparse(&self) -> bool {
        self.sparse
    }

    pub(crate) fn shape(&self) -> (usize, usize) {
        (self.columns, self.outputs)
    }

    /// The columns of cluster labels.
    pub(crate) fn ways(&self) -> usize {
        self.clusters.len() / self.len().max(1)
    }

    /// Stored values of `X`.
    pub(crate) fn cells(&self) -> usize {
        self.values.len()
    }

    /// Whether every stored value of `X`, from position `from` on, is within `limit` in size.
    pub(crate) fn is_within(&self, from: usize, limit: f64) -> bool {
        dispatch!(|_simd| self.values[from..].iter().fold(true, |all, x| all & (x.abs() <= limit)))
    }

    /// Makes room for this many more `rows`, if they are dense, so that they are copied only once.
    pub(crate) fn reserve(&mut self, rows: usize) {
        let cells = if self.sparse { 0 } else { rows * self.columns };
        // Without the memory for that, they still get what there is as they come.
        if self.values.spare_capacity_mut().len() < cells && self.values.try_reserve(cells).is_ok()
        {
            expect_filling(&mut self.values.spare_capacity_mut()[..cells]);
        }
    }

    pub(crate) fn truncate(&mut self, len: usize) {
        let cells = if self.sparse { self.indptr[len] as usize } else { len * self.columns };
        self.values.truncate(cells);
        self.indices.truncate(cells);
        self.indptr.truncate(len + 1);
        self.clusters.truncate(len * self.ways());
        self.y.truncate(len);
        self.codes.truncate(len * self.factors.len());
        self.weights.truncate(len);
        self.offset.truncate(len * self.outputs);
    }

    /// Checks that `x` has the same numeric columns and factors, though those may have other
    /// levels.
    pub(crate) fn check_like(&self, x: &Matrix) -> Result<()> {
        let (numeric, factors) = x.parts();
        numeric.check_columns(self.columns)?;
        let absorbed = |levels: &Levels| levels.is_absorbed;
        ensure!(
            self.factors.iter().map(absorbed).eq(x.factors().iter().map(absorbed)),
            "X",
            "has {} factors, and the model has {}; give the same ones, absorbed alike",
            factors.len(),
            self.factors.len()
        );
        Ok(())
    }

    /// Takes over the levels of the factors that have at least as many as now.
    pub(crate) fn learn_levels(&mut self, factors: &[Levels]) {
        for (known, new) in self.factors.iter_mut().zip(factors) {
            *known = if new.count >= known.count { *new } else { *known };
        }
    }

    /// Appends these rows of `data`, which may be dense or sparse.
    pub(crate) fn extend(
        &mut self,
        data: &Dataset,
        rows: impl IntoIterator<Item = usize>,
    ) -> Result<()> {
        let (map, (numeric, factors)) =
            (Standardisation::identity(self.columns, false), data.x.parts());
        let (mut tile, mut rows) = (Tile::new(numeric, &map), rows.into_iter().peekable());
        self.learn_levels(&data.x.factors());
        let mut runs: Vec<std::ops::Range<usize>> = Vec::new();
        while rows.peek().is_some() {
            runs.clear();
            for i in rows.by_ref().take(tile.capacity()) {
                match runs.last_mut() {
                    Some(run) if run.end == i => run.end += 1,
                    _ => runs.push(i..i + 1),
                }
            }
            let (whole, columns) = (numeric.row_major().filter(|_| !self.sparse), self.columns);
            if let Some(whole) = whole {
                let cells = runs.iter().map(|run| &whole[run.start * columns..run.end * columns]);
                cells.clone().filter(|_| runs.len() > 1).for_each(prefetch);
                cells.for_each(|cells| self.values.extend_from_slice(cells));
            } else {
                tile.load(numeric, &map, &runs)?;
                (0..tile.len()).try_for_each(|at| self.push_row(tile.row(at)))?;
            }
            let (start, count) =
                (self.codes.len(), runs.iter().map(|run| run.len()).sum::<usize>());
            self.codes.resize(start + count * factors.len(), 0);
            for (f, codes) in factors.iter().enumerate() {
                codes.read(
                    &runs,
                    0..codes.levels.count,
                    self.codes[start..].iter_mut().skip(f).step_by(factors.len()),
                )?;
            }
            if data.clusters.is_some() {
                runs.iter().for_each(|run| self.clusters.extend(data.labels(run.clone())));
            }
            for i in runs.iter().cloned().flatten() {
                self.y.push(data.y[i]);
                self.weights.push(data.weight(i));
                self.offset.extend((0..self.outputs).map(|k| data.offset_at(i, k, self.outputs)));
            }
        }
        Ok(())
    }

    /// Raises each of `counts` to cover its factor's codes in the rows from `from` on.
    pub(crate) fn count_levels(&self, from: usize, counts: &mut [usize]) {
        for codes in self.codes[from * counts.len()..].chunks_exact(counts.len().max(1)) {
            // The code of a row without a level wraps round to a count of zero.
            let needed = codes.iter().map(|code| code.wrapping_add(1) as usize);
            counts.iter_mut().zip(needed).for_each(|(count, needed)| *count = needed.max(*count));
        }
    }

    /// A copy of some rows.
    pub(crate) fn select(&self, rows: impl Iterator<Item = usize>) -> Result<Self> {
        let mut selected = self.like();
        selected.extend(&self.view()?, rows).map(|()| selected)
    }

    fn push_row(&mut self, row: Row) -> Result<()> {
        let start = self.values.len();
        match (self.sparse, row) {
            (false, Row::Dense(values)) => self.values.extend_from_slice(values),
            (false, sparse) => {
                self.values.resize(start + self.columns, 0.0);
                sparse.entries().for_each(|(j, x)| self.values[start + j] = x);
            }
            (true, row) => {
                for (j, x) in row.entries().filter(|&(_, x)| x != 0.0) {
                    self.indices.push(j as u32);
                    self.values.push(x);
                }
                let end = u32::try_from(self.values.len());
                ensure!(end.is_ok(), "X", "has rows too long to buffer; pass it as a dense array");
                self.indptr.extend(end);
            }
        }
        Ok(())
    }

    /// The rows as a dataset, which may be empty.
    pub(crate) fn view(&self) -> Result<Dataset<'_>> {
        self.view_with(&self.factors)
    }

    /// [`Buffer::view`] with these levels, which must cover every code.
    pub(crate) fn view_with(&self, factors: &[Levels]) -> Result<Dataset<'_>> {
        let n = self.len();
        let mut x = if self.sparse {
            Matrix::csr(self.columns, &self.indptr, &self.indices, &self.values)?
        } else {
            let view = ArrayView2::from_shape((n, self.columns), &self.values);
            view.map_err(|error| Error::State(error.to_string()))?.into()
        };
        for (f, &levels) in factors.iter().enumerate() {
            // As signed numbers, the codes of rows without a level are negative.
            let codes = ArrayView1::from(bytemuck::cast_slice::<_, i32>(&self.codes));
            x = x.with_factor(Categorical(Codes::new(
                codes.slice_move(s![f.min(codes.len())..;self.factors.len()]),
                levels,
            )))?;
        }
        let (weights, offset) = (Some(Cow::from(&self.weights)), Some(Cow::from(&self.offset)));
        let clusters = (!self.clusters.is_empty()).then(|| Cow::from(&self.clusters));
        Ok(Dataset { x, y: Cow::from(&self.y), weights, offset, clusters })
    }

    /// `indptr` if the rows are sparse, the indices, and the values, responses, weights and
    /// offsets.
    pub(crate) fn parts(&self) -> (Option<&[u32]>, &[u32], [&[f64]; 4]) {
        let floats = [&self.values[..], &self.y, &self.weights, &self.offset];
        (self.sparse.then_some(&self.indptr[..]), &self.indices, floats)
    }

    /// The buffer of this shape with these [`Buffer::parts`], if they are finite and fit together.
    pub(crate) fn from_parts(
        (columns, outputs): (usize, usize),
        indptr: Option<Vec<u32>>,
        indices: Vec<u32>,
        (codes, factors): (Vec<u32>, &[Levels]),
        floats: [Vec<f64>; 4],
    ) -> Option<Self> {
        let is_finite = floats.iter().flatten().all(|x| x.is_finite());
        let [values, y, weights, offset] = floats;
        let (n, sparse, indptr) = (y.len(), indptr.is_some(), indptr.unwrap_or(vec![0]));
        let shaped = match sparse {
            true => indptr.len() == n + 1 && indptr[n] as usize == values.len(),
            false => n.checked_mul(columns) == Some(values.len()) && indices.is_empty(),
        };
        let is_valid = (is_finite && shaped && indptr.is_sorted())
            && (weights.len() == n && weights.iter().all(|&w| w >= 0.0))
            && n.checked_mul(outputs) == Some(offset.len())
            && indices.iter().all(|&j| (j as usize) < columns)
            && n.checked_mul(factors.len()) == Some(codes.len())
            && (codes.iter().zip(factors.iter().cycle()))
                .all(|(code, levels)| code.wrapping_add(1) as usize <= levels.count);
        let buffer = Self {
            values,
            indices,
            indptr,
            y,
            weights,
            offset,
            codes,
            factors: factors.to_vec(),
            ..Self::new(columns, outputs, sparse)
        };
        (is_valid && buffer.view().is_ok()).then_some(buffer)
    }
}
