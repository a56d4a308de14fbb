//! A stream that forgets, for data that drift and for predicting before learning.

mod classes;
mod levels;
mod reading;
mod recursion;
mod ridge;
mod saving;

use ndarray::{Array2, ArrayView1, ArrayView2};

use self::levels::Factors;
use self::recursion::{Observation, Recursion, Scratch};
use super::fit::finish_row;
use super::{Estimator, Scale};
use crate::control::Control;
use crate::design::{Dataset, NO_LEVEL, Row, Standardisation, Tile};
use crate::error::{Error, Result, ensure, first_where};
use crate::inference::Covariance;
use crate::memory::ensure_room;

/// A row costs the square of the number of parameters: some milliseconds at this many.
const MAX_PARAMETERS: usize = 2048;
/// Within these sizes, a weighted sum of squares is finite.
const LARGEST_VALUE: f64 = 1e100;
const LARGEST_RESPONSE: f64 = 1e50;
/// Rows older than this many half-lives weigh under a millionth, and are not read after a fit.
const REMEMBERED_HALF_LIVES: f64 = 20.0;
/// Matrix entries updated between two looks at the clock: about a millisecond's work.
const POLL_CELLS: usize = 1 << 18;

/// A model that learns from each row as it comes, and halves a row's weight every `half_life` rows.
///
/// Under the gaussian family it is exponentially weighted least squares. Its result depends only on
/// the rows and their order: not on how they are cut into chunks, on reading it, or on saving it.
/// It keeps no rows but the last. A row costs O(d²) for d parameters, of which it takes up to 2048.
///
/// ```
/// use scors_rs::ndarray::{Array1, Array2};
/// use scors_rs::{Dataset, Estimator, Family};
///
/// // The slope changes from 1 to 3 half way.
/// let x = Array2::from_shape_fn((2000, 1), |(i, _)| (i as f64).sin());
/// let y = Array1::from_shape_fn(2000, |i| x[(i, 0)] * if i < 1000 { 1.0 } else { 3.0 });
/// let mut model = Estimator::new(Family::Gaussian).forgetting(1, 50.0)?;
/// let predicted = model.predict_then_fit(&Dataset::new(&x, &y)?)?;
/// assert!((predicted[(999, 0)] - y[999]).abs() < 1e-6);
/// assert!((model.fit()?.coefficients[(0, 0)] - 3.0).abs() < 1e-4);
/// # Ok::<(), scors_rs::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Forgetting {
    settings: Estimator,
    half_life: f64,
    seen: u64,
    factors: Factors,
    recursion: Recursion,
}

impl Estimator {
    /// An empty stream that forgets, for rows of this many numeric `columns` and any factors.
    pub fn forgetting(&self, columns: usize, half_life: f64) -> Result<Forgetting> {
        let settings = self.for_forgetting(half_life)?;
        let width = columns.saturating_add(self.fit_intercept.into());
        check_size(&settings, width)?;
        let recursion = Recursion::new(&settings, width);
        Ok(Forgetting { settings, half_life, seen: 0, factors: Factors::default(), recursion })
    }

    /// These settings in normal form, if a stream that forgets can serve them.
    fn for_forgetting(&self, half_life: f64) -> Result<Self> {
        let settings = self.in_normal_form()?;
        ensure!(
            half_life >= 1.0 && half_life.is_finite(),
            "half_life",
            "must be a finite number of rows, at least 1, got {half_life}"
        );
        if let Some(option) = settings.terms.in_use() {
            let other = "leave it out, or use fit or a pooled stream";
            return Err(Error::unsupported(option, "a Forgetting stream", other));
        }
        if settings.penalty.l1 > 0.0 {
            let other = "set l1_ratio (or l1) to 0, or use a pooled stream";
            return Err(Error::unsupported("an L1 penalty", "a Forgetting stream", other));
        }
        let other = "use fit, fit_batches or a pooled stream";
        if let Some(what) = settings.family.needs_exact_fit() {
            return Err(Error::unsupported("a Forgetting stream", what, other));
        }
        if !matches!(settings.covariance, None | Some(Covariance::Model | Covariance::Robust)) {
            let what = "a quasi, HC0, HC1, HC3 or cluster covariance";
            let other = format!("use the model or robust covariance, or {other}");
            return Err(Error::unsupported("a Forgetting stream", what, other));
        }
        Ok(settings)
    }
}

fn check_size(settings: &Estimator, width: usize) -> Result<()> {
    let count = width.max(1).saturating_mul(settings.family.outputs());
    if count > MAX_PARAMETERS {
        return Err(Error::unsupported(
            "a Forgetting stream",
            format!("{count} parameters, since it keeps a matrix of at most {MAX_PARAMETERS}"),
            "use fewer columns, levels or classes, or a pooled stream",
        ));
    }
    // H, P and a second matrix, their copies during a chunk, and those of a refresh.
    ensure_room("the Hessian", 10.0 * (count as f64).powi(2), "use fewer columns")
}

impl Forgetting {
    /// The settings that the stream was made with.
    pub fn settings(&self) -> &Estimator {
        &self.settings
    }

    /// The rows over which a row's weight halves.
    pub fn half_life(&self) -> f64 {
        self.half_life
    }

    /// The rows taken so far.
    pub fn n_samples_seen(&self) -> u64 {
        self.seen
    }

    /// The number of levels of each factor.
    pub fn level_counts(&self) -> Vec<usize> {
        self.factors.levels.iter().map(|levels| levels.count).collect()
    }

    /// Takes a chunk of rows. A row of weight zero is left out, and does not age the others.
    ///
    /// A factor may have more levels than in the last chunk, if the old ones keep their codes. A
    /// chunk that is refused changes nothing.
    pub fn push(&mut self, data: &Dataset) -> Result<()> {
        self.push_with(data, &Control::new(1))
    }

    /// [`Forgetting::push`] under a [`Control`]. A chunk that is interrupted changes nothing.
    pub fn push_with(&mut self, data: &Dataset, control: &Control) -> Result<()> {
        self.pushed(data, None, control).map(|next| *self = next)
    }

    /// [`Forgetting::push`], which also gives each row's prediction from before it was learnt, on
    /// [`Scale::Response`]. The first is from coefficients of zero. A row of weight zero gets NaN.
    pub fn predict_then_fit(&mut self, data: &Dataset) -> Result<Array2<f64>> {
        self.predict_then_fit_with(data, &Control::new(1))
    }

    /// [`Forgetting::predict_then_fit`] under a [`Control`].
    pub fn predict_then_fit_with(
        &mut self,
        data: &Dataset,
        control: &Control,
    ) -> Result<Array2<f64>> {
        let (family, columns) = (self.settings.family, self.prediction_columns());
        let cells = data.len() as f64 * columns as f64;
        ensure_room("the predictions", cells, "give fewer rows at a time")?;
        let mut out = Vec::with_capacity(cells as usize);
        let mut predict = |eta: Option<&[f64]>| {
            let at = out.len();
            let Some(eta) = eta else { return out.resize(at + columns, f64::NAN) };
            out.extend_from_slice(eta);
            finish_row(family, Scale::Response, columns > eta.len(), &mut out, at);
        };
        *self = self.pushed(data, Some(&mut predict), control)?;
        Array2::from_shape_vec((data.len(), columns), out).map_err(|_| Error::overflow())
    }

    /// Starts again from the `coefficients` and `intercepts` of an exact [`Fit`](super::Fit) of
    /// `data`. They are then held as firmly as if `data` had been streamed.
    pub fn start_from(
        &mut self,
        coefficients: ArrayView2<f64>,
        intercepts: ArrayView1<f64>,
        data: &Dataset,
        control: &Control,
    ) -> Result<()> {
        let (settings, numeric) = (&self.settings, self.numeric_columns());
        let mut next = settings.forgetting(numeric, self.half_life)?;
        next.admit(data)?;
        let (found, needed) = (coefficients.dim(), (settings.family.outputs(), data.x.ncols()));
        ensure!(
            found == needed && intercepts.len() == needed.0,
            "coefficients",
            "have shape {found:?}, but need {needed:?} and an intercept for each row"
        );
        for column in next.factors.columns.iter_mut().flatten() {
            *column = next.recursion.width() as u32;
            next.recursion.add_column(settings);
        }
        let blocks = intercepts.iter().zip(coefficients.rows());
        let block = blocks.flat_map(|(intercept, slopes)| {
            settings.fit_intercept.then_some(intercept).into_iter().chain(slopes)
        });
        next.recursion.theta = block.copied().collect();
        let remembered = (REMEMBERED_HALF_LIVES * self.half_life) as usize;
        let recent = (0..data.len()).rev().filter(|&i| data.weight(i) > 0.0).take(remembered);
        let first = recent.last().unwrap_or(0);
        next.take(data, first, true, None, control)?;
        if next.recursion.clock.count > 0.0 {
            next.recursion.settle(settings);
        }
        next.compact();
        *self = next;
        Ok(())
    }

    /// The error that `data` would get for its shape, factors, responses, weights or offsets.
    #[doc(hidden)]
    pub fn check(&self, data: &Dataset) -> Result<()> {
        self.clone().admit(data)
    }

    /// Drops the last row of `X`, which is all the raw data that the stream holds.
    pub fn compact(&mut self) {
        let scales = &mut self.recursion.scales;
        scales.last.clone_from(&scales.centre);
    }

    /// The stream after a chunk. It is built in a copy, so that a failure leaves `self` as it was.
    fn pushed(&self, data: &Dataset, predict: Predict, control: &Control) -> Result<Self> {
        let mut next = self.clone();
        next.admit(data)?;
        next.take(data, 0, false, predict, control).map(|()| next)
    }

    /// A prediction has a mean, or a probability for each class.
    fn prediction_columns(&self) -> usize {
        let family = self.settings.family;
        family.outputs().max(if family.is_classifier() { 2 } else { 1 })
    }

    fn numeric_columns(&self) -> usize {
        self.recursion.scales.numeric - usize::from(self.settings.fit_intercept)
    }

    /// Checks everything of a chunk but the values of `X`, and takes on its levels.
    fn admit(&mut self, data: &Dataset) -> Result<()> {
        self.settings.check_clusters(data.ways())?;
        data.x.parts().0.check_columns(self.numeric_columns())?;
        self.factors.extend(data.x.factors(), self.seen == 0)?;
        check_size(&self.settings, self.recursion.scales.numeric + self.factors.count())?;
        self.settings.family.check_data(data)?;
        let parts = [Some(&data.y), data.weights.as_ref(), data.offset.as_ref()];
        for (argument, values) in ["y", "sample_weight", "offset"].into_iter().zip(parts) {
            let values = values.map_or(&[][..], |values| values);
            if let Some(at) = first_where(values, |value| value.abs() > LARGEST_RESPONSE) {
                let (value, row) = (values[at], at * data.len() / values.len());
                let reason =
                    format!("is {value:e} at row {row}, above {LARGEST_RESPONSE:e} in size");
                return Err(Error::invalid(argument, reason + "; rescale it"));
            }
        }
        Ok(())
    }

    /// Learns the rows from `first` on. See [`Recursion::learn`] for `is_fitted`.
    fn take(
        &mut self,
        data: &Dataset,
        first: usize,
        is_fitted: bool,
        mut predict: Predict,
        control: &Control,
    ) -> Result<()> {
        let Self { settings, factors, recursion, .. } = self;
        let ((numeric, codes), n) = (data.x.parts(), data.len());
        let map = Standardisation::identity(numeric.ncols(), settings.fit_intercept);
        let (ageing, outputs) = (self.half_life.recip().exp2(), settings.family.outputs());
        let (mut tile, mut scratch, mut x) = (Tile::new(numeric, &map), Scratch::default(), vec![]);
        let mut cells = 0;
        for run in tile.runs(first..n) {
            tile.load_range(numeric, &map, run.clone())?;
            let levels = codes.iter().map(|codes| codes.of_rows(std::slice::from_ref(&run)));
            let levels = levels.collect::<Result<Vec<_>>>()?;
            for (at, i) in run.enumerate() {
                if data.weight(i) == 0.0 {
                    predict.iter_mut().for_each(|predict| predict(None));
                    continue;
                }
                x.clear();
                if let Row::Dense(values) = tile.row(at) {
                    x.extend_from_slice(values);
                    x.resize(recursion.width(), 0.0);
                } else {
                    x.resize(recursion.width(), 0.0);
                    tile.row(at).entries().for_each(|(j, value)| x[j] += value);
                }
                if first_where(&x, |x| x.is_nan() | (x.abs() > LARGEST_VALUE)).is_some() {
                    numeric.check_magnitude("X", LARGEST_VALUE, control)?;
                }
                for (f, (columns, levels)) in factors.columns.iter_mut().zip(&levels).enumerate() {
                    let column = columns.get_mut(levels[at] as usize).ok_or_else(|| {
                        Error::invalid(
                            "X",
                            format!("has no level in factor {f} at row {i}; give one"),
                        )
                    })?;
                    if *column == NO_LEVEL {
                        *column = x.len() as u32;
                        recursion.add_column(settings);
                        x.push(0.0);
                    }
                    x[*column as usize] = 1.0;
                }
                let offset = data.offset.as_ref().map(|offset| &offset[i * outputs..][..outputs]);
                let row = Observation { x: &x, y: data.y[i], weight: data.weight(i), offset };
                recursion.learn((settings, ageing), &row, is_fitted, &mut scratch)?;
                predict.iter_mut().for_each(|predict| predict(Some(&scratch.before)));
                cells += recursion.inverse.len() * outputs + POLL_CELLS / 4096;
                if cells >= POLL_CELLS {
                    cells = 0;
                    control.report(i as u64, Some(n as u64))?;
                }
            }
        }
        self.seen += n as u64;
        if recursion.is_finite() { Ok(()) } else { Err(Error::overflow()) }
    }
}

/// Is given each row's linear predictors, or nothing for a row of weight zero.
type Predict<'a> = Option<&'a mut dyn FnMut(Option<&[f64]>)>;
