//! Fitting in one pass and in bounded memory, whatever the order of the rows.
//!
//! Rows are kept until there is no room. Then the model is solved and the rows are thinned: each is
//! kept with a probability that grows with its influence, and otherwise leaves its second-order
//! expansion in a pool of sums. A kept row also stands for those that went, and so measures how
//! wrong their expansions have become. `docs/streams.md` has the equations.

mod anchors;
mod arrival;
mod coordinates;
mod correction;
mod distance;
mod kept;
mod merging;
mod moments;
mod past;
mod plan;
mod pool;
mod reading;
mod regions;
mod regression;
mod sample;
mod saving;
mod separation;
mod sizes;
mod solving;
mod statistics;
mod sums;
mod thinning;

use std::sync::Arc;

use ndarray::Array2;

use self::anchors::Anchors;
pub use self::merging::Recoding;
pub use self::plan::Pooled;
use self::sample::Sample;
use self::sums::Sums;
use super::estimator::Route;
use super::partitioned::check_ways;
use super::{Estimator, Fit, Scale};
use crate::control::Control;
use crate::design::{Buffer, Dataset, Levels, Matrix};
use crate::error::{Error, Result, first_where};
use crate::inference::{Covariance, Moments};
use crate::model::{LinearModel, Responses, Setup};
use crate::newton::{MAX_HESSIAN_DIM, Optimum};

/// A row that is accepted now is multiplied out later, when it is too late to refuse it. Within
/// these sizes nothing can overflow then.
const LARGEST_VALUE: f64 = 1e100;
const LARGEST_RESPONSE: f64 = 1e50;
const LARGEST_LOG_OFFSET: f64 = 100.0;
const MAX_EXPONENT: f64 = 160.0;

/// A model that takes rows a chunk at a time, in any order, and aims at the exact fit of them all.
/// [`Fit::stream_error`] says how near it is, and [`Pooled`] sets how many rows it keeps.
///
/// Its result depends only on the rows and their order: not on how they are cut into chunks, on
/// reading it in between, on saving it, or on the number of threads. Above 2048 parameters, apart
/// from the levels of one large factor, it keeps only the Hessian's diagonal, which is far less
/// accurate.
#[derive(Clone, Debug, PartialEq)]
pub struct Stream {
    state: State,
    anchors: Anchors,
}

#[derive(Clone, Debug, PartialEq)]
struct State {
    settings: Estimator,
    options: Pooled,
    seen: u64,
    /// The rows of positive weight in complete blocks.
    taken: u64,
    /// Rows of a block that is not yet complete. It also has the levels that answers are given for.
    pending: Buffer,
    sample: Sample,
    /// What is known of the rows that are gone, once there are any.
    sums: Option<Arc<Sums>>,
    /// Of the rows taken. A stream from format 1 has none.
    responses: Option<Arc<Responses>>,
}

impl Estimator {
    /// An empty stream for rows of this many numeric `columns`. Its first chunk decides what
    /// factors stand beside them, and whether rows are kept sparse. A factor may gain levels later.
    pub fn stream(&self, columns: usize) -> Result<Stream> {
        let (settings, rows) = (self.in_normal_form()?, Buffer::new(columns.max(1), 1, true));
        settings.check_streamable(&rows.view()?.x, &Control::new(1))?;
        let pending = Buffer::new(columns, settings.family.outputs(), false);
        Ok(State::new(settings, pending).into())
    }

    /// Checks that a stream can hold the model of rows like those of `x`.
    fn check_streamable(&self, x: &Matrix, control: &Control) -> Result<()> {
        refuse_absorbed(&x.factors())?;
        self.refuse_standardize("a stream")?;
        let (_, model) = self.checked(x, Route::Partitions, control)?;
        if self.covariance.is_some() && is_wide(&model) {
            let what = format!(
                "a stream of more than {MAX_HESSIAN_DIM} parameters, which keeps no Hessian"
            );
            return Err(Error::unsupported("a covariance", what, "use fit, or fewer columns"));
        }
        Ok(())
    }
}

fn is_wide(model: &LinearModel) -> bool {
    model.head() > MAX_HESSIAN_DIM
}

fn refuse_absorbed(factors: &[Levels]) -> Result<()> {
    match factors.iter().any(|levels| levels.is_absorbed) {
        true => Err(Error::unsupported(
            "absorb",
            "a stream",
            "list the factor as categorical, or use fit or fit_batches",
        )),
        false => Ok(()),
    }
}

impl From<State> for Stream {
    fn from(state: State) -> Self {
        Self { state, anchors: Anchors::default() }
    }
}

impl Stream {
    /// A stream that knows the rows of a fit by their quadratic at its optimum.
    pub(super) fn after_fit(
        settings: Estimator,
        setup: Setup,
        optimum: Optimum,
        moments: Option<Moments>,
        x: &Matrix,
        seen: u64,
    ) -> Self {
        let pending = Buffer::for_rows_of(x, settings.family.outputs());
        let sums = refuse_absorbed(&pending.factors)
            .ok()
            .map(|()| Sums::after_fit(&settings, setup, optimum, moments).into());
        let mut state = State { seen, taken: seen, sums, ..State::new(settings, pending) };
        state.sample.levels = x.factors().iter().map(|levels| levels.count).collect();
        state.into()
    }

    /// The stream of a fit whose rows have these responses.
    pub(super) fn with_responses(mut self, responses: Responses) -> Self {
        self.state.responses = Some(responses.without_offsets().into());
        self
    }

    /// The settings that the stream was made with.
    pub fn settings(&self) -> &Estimator {
        &self.state.settings
    }

    /// The rows taken so far.
    pub fn n_samples_seen(&self) -> u64 {
        self.state.seen
    }

    /// How many levels each factor has.
    pub fn level_counts(&self) -> Vec<usize> {
        self.state.pending.factors.iter().map(|levels| levels.count).collect()
    }

    /// How rows are pooled.
    pub fn pooling(&self) -> Pooled {
        self.state.options
    }

    /// Sets how the rows that come from now on are pooled.
    pub fn set_pooling(&mut self, options: Pooled) -> Result<()> {
        (self.state.options, self.anchors) = (options.checked()?, Anchors::default());
        Ok(())
    }

    /// Takes a chunk of rows. A chunk that is refused changes nothing.
    pub fn push(&mut self, data: &Dataset) -> Result<()> {
        self.push_with(data, &Control::default())
    }

    /// [`Stream::push`] under a [`Control`]. If it is interrupted, the stream is as if it had been
    /// given only the rows that [`Stream::n_samples_seen`] counts.
    pub fn push_with(&mut self, data: &Dataset, control: &Control) -> Result<()> {
        let mut fresh = self.state.shaped_for(data);
        let state = fresh.as_mut().unwrap_or(&mut self.state);
        state.check(data, control)?;
        state.take(data, control)?;
        if let Some(state) = fresh {
            self.state = state;
        }
        Ok(())
    }

    /// The model of every row so far. It costs a solve, and does not change the stream.
    pub fn fit(&self) -> Result<Fit> {
        self.fit_with(&Control::default())
    }

    /// [`Stream::fit`] under a [`Control`].
    pub fn fit_with(&self, control: &Control) -> Result<Fit> {
        self.anchors.read(&self.state, control)
    }

    /// Takes a chunk of rows, and gives each row's prediction, as a [`Scale::Response`], from the
    /// rows before it. Before any row the coefficients are zero, and a row of weight zero gets NaN.
    /// It costs a solve for each row.
    pub fn predict_then_fit(&mut self, data: &Dataset) -> Result<Array2<f64>> {
        self.predict_then_fit_with(data, &Control::default())
    }

    /// [`Stream::predict_then_fit`] under a [`Control`]. A chunk that is interrupted changes
    /// nothing.
    pub fn predict_then_fit_with(
        &mut self,
        data: &Dataset,
        control: &Control,
    ) -> Result<Array2<f64>> {
        let mut next = self.state.shaped_for(data).map_or_else(|| self.clone(), Self::from);
        next.state.check(data, control)?;
        data.x.check_magnitude("X", LARGEST_VALUE, control)?;
        next.state.pending.learn_levels(&data.x.factors());
        let (family, mut predictions) = (self.settings().family, Vec::new());
        let width = family.outputs().max(1 + usize::from(family.is_classifier()));
        for i in 0..data.len() {
            let mut row = next.state.pending.like();
            row.extend(data, [i])?;
            let row = row.view()?;
            control.nested(control.threads(), |control| {
                if data.weight(i) == 0.0 {
                    predictions.resize(predictions.len() + width, f64::NAN);
                    return next.state.take(&row, control);
                }
                let fit = match next.state.is_empty() {
                    true => Fit::zero(family, row.x.ncols()),
                    false => next.fit_with(control)?,
                };
                let offset = Array2::from_shape_fn((1, family.outputs()), |(_, k)| {
                    row.offset_at(0, k, family.outputs())
                });
                let (slopes, intercepts) = (fit.coefficients.view(), fit.intercepts.view());
                let (x, offset, scale) = (&row.x, Some(offset.view()), Scale::Response);
                predictions.extend(Fit::predict_from(
                    family, slopes, intercepts, x, offset, scale, control,
                )?);
                next.state.take(&row, control)
            })?;
            control.report(i as u64 + 1, Some(data.len() as u64))?;
        }
        *self = next;
        Ok(Array2::from_shape_fn((data.len(), width), |(i, k)| predictions[i * width + k]))
    }

    /// Lets go of every kept row, and remembers only the quadratic at the present estimate. The
    /// stream gives the same coefficients and can go on, but can no longer repair a large move.
    /// It forgets any clusters, and so their covariance, and the offsets behind a null deviance.
    pub fn compact(&mut self, control: &Control) -> Result<()> {
        if !self.state.is_empty() {
            *self = self.state.compacted(self.state.pending.len(), control)?.1.into();
            let responses = self.state.responses.take().map(Arc::unwrap_or_clone);
            self.state.responses = responses.map(|all| all.without_offsets().into());
        }
        Ok(())
    }
}

impl State {
    fn new(settings: Estimator, pending: Buffer) -> Self {
        let (options, sample) = (Pooled::default(), Sample::like(&pending));
        let responses = Some(Arc::default());
        Self { settings, options, seen: 0, taken: 0, pending, sample, sums: None, responses }
    }

    /// The columns of cluster labels in the rows so far, if any rows or pools show that.
    fn ways(&self) -> Option<usize> {
        let kept = [&self.pending, &self.sample.rows].into_iter().filter(|rows| rows.len() > 0);
        let pools = self.sums.iter().flat_map(|sums| &sums.pools).map(|pool| pool.clusters.ways());
        kept.map(Buffer::ways).chain(pools).max()
    }

    /// Refuses more rows if what is known of those before cannot be joined with them. It is about
    /// to let some go if it `thins`.
    fn check_can_go_on(&self, thins: bool) -> Result<()> {
        if let Some(what) =
            self.settings.family.needs_exact_fit().filter(|_| thins || self.sums.is_some())
        {
            let stream = "a stream that goes beyond max_rows, or on from a fit or compact,";
            let other =
                "use fit or fit_batches, raise max_rows, or give theta and use the default link";
            return Err(Error::unsupported(stream, what, other));
        }
        if self.has_lost_clusters() {
            let what = "a stream that goes on from a fit or compact, which keep no cluster's sums";
            let other = "give all the rows to partial_fit, or to fit or fit_batches";
            return Err(Error::unsupported("the cluster covariance", what, other));
        }
        Ok(())
    }

    fn has_lost_clusters(&self) -> bool {
        self.settings.covariance == Some(Covariance::Cluster)
            && self.sums.as_ref().is_some_and(|sums| sums.past.is_some())
    }

    /// Whether it has no row of positive weight, and no sums of any.
    fn is_empty(&self) -> bool {
        self.pending.len() + self.sample.len() == 0 && self.sums.is_none()
    }

    /// If no row has been taken yet, the state for rows like those of `data`.
    fn shaped_for(&self, data: &Dataset) -> Option<Self> {
        let pending = (self.is_empty() && self.taken == 0)
            .then(|| Buffer::for_rows_of(&data.x, self.settings.family.outputs()))
            .filter(|rows| rows.shape() == self.pending.shape())?;
        let (options, seen) = (self.options, self.seen);
        Some(Self { options, seen, ..Self::new(self.settings.clone(), pending) })
    }

    /// Checks everything of a chunk but the values of `X`.
    fn check(&self, data: &Dataset, control: &Control) -> Result<()> {
        let family = self.settings.family;
        refuse_absorbed(&self.pending.factors)?;
        self.pending.check_like(&data.x)?;
        self.settings.check_terms(&data.x)?;
        family.check_data(data)?;
        self.check_can_go_on(false)?;
        self.settings.check_clusters(data.ways())?;
        check_ways(self.ways().unwrap_or(data.ways()), data.ways())?;
        if data.x.ncols() > 0 || data.total_weight() > 0.0 {
            self.settings.check_streamable(&data.x, control)?;
        }
        let log_link = !family.is_classifier() && family.saturates();
        for (argument, values, limit) in [
            ("y", Some(&data.y), LARGEST_RESPONSE),
            ("sample_weight", data.weights.as_ref(), LARGEST_RESPONSE),
            (
                "offset",
                data.offset.as_ref(),
                if log_link { LARGEST_LOG_OFFSET } else { LARGEST_RESPONSE },
            ),
        ] {
            let Some(values) = values else { continue };
            if let Some(at) = first_where(values, |x| x.abs() > limit) {
                let (value, row) = (values[at], at / (values.len() / data.len()));
                let reason = format!(
                    "is {value:e} at row {row}, and a stream's limit is {limit:e}; rescale it"
                );
                return Err(Error::invalid(argument, reason));
            }
        }
        Ok(())
    }
}
