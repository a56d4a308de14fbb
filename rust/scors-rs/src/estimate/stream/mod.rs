//! Fitting in one pass and in bounded memory.

mod audit;
mod diagonal;
mod saving;
mod tracker;

use self::diagonal::Diagonal;
use self::tracker::Tracker;
use super::{Estimator, Fit};
use crate::control::Control;
use crate::design::{Buffer, Dataset, Matrix};
use crate::error::{Error, Result, ensure, first_where};
use crate::inference::Moments;
use crate::model::{LinearModel, Setup};
use crate::newton::{MAX_HESSIAN_DIM, Optimum};

/// A row that is accepted now is multiplied out later, when it is too late to refuse it. Within
/// these sizes nothing can overflow then.
const LARGEST_VALUE: f64 = 1e100;
const LARGEST_RESPONSE: f64 = 1e50;
const LARGEST_LOG_OFFSET: f64 = 100.0;
const MAX_EXPONENT: f64 = 160.0;

/// A model that takes rows a chunk at a time, and is about as accurate as an exact fit of them all
/// if they come in random order.
///
/// Its result depends only on the rows and their order: not on how they are cut into chunks, on
/// reading it in between, on saving it, or on the number of threads. Above 2048 parameters it
/// keeps only the Hessian's diagonal, which is far less accurate.
#[derive(Clone, Debug, PartialEq)]
pub struct Stream(State);

#[derive(Clone, Debug, PartialEq)]
struct State {
    settings: Estimator,
    seen: u64,
    /// Rows of a block that is not yet complete. The first chunk decides if they are kept sparse.
    pending: Buffer,
    engine: Engine,
}

#[derive(Clone, Debug, PartialEq)]
enum Engine {
    /// The first block is still being gathered.
    Waiting,
    Newton(Box<Tracker>),
    Diagonal(Box<Diagonal>),
}

impl Estimator {
    /// An empty stream for rows of `columns` values.
    pub fn stream(&self, columns: usize) -> Result<Stream> {
        let (settings, model) = self.checked(
            &Buffer::new(columns, 1, true).view()?.x,
            super::estimator::Route::Partitions,
            &Control::new(1),
        )?;
        settings.check_streamable(&model)?;
        let pending = Buffer::new(columns, model.family.outputs(), false);
        Ok(Stream(State { settings, seen: 0, pending, engine: Engine::Waiting }))
    }

    fn check_streamable(&self, model: &LinearModel) -> Result<()> {
        if self.covariance.is_some() && model.dim() > MAX_HESSIAN_DIM {
            let what = format!(
                "a stream of more than {MAX_HESSIAN_DIM} parameters, which keeps no Hessian"
            );
            return Err(Error::unsupported("a covariance", what, "use fit, or fewer columns"));
        }
        Ok(())
    }
}

impl Stream {
    pub(super) fn after_fit(
        settings: Estimator,
        setup: Setup,
        optimum: Optimum,
        moments: Option<Moments>,
        x: &Matrix,
        seen: u64,
    ) -> Self {
        let pending = Buffer::new(x.ncols(), settings.family.outputs(), x.is_sparse());
        if !x.factors().is_empty() {
            return Self(State { settings, seen, pending, engine: Engine::Waiting });
        }
        let engine = match optimum.point.rows.hessian {
            Some(_) => Engine::Newton(
                Tracker::after_fit(&settings, setup, optimum, moments, x, &pending, seen).into(),
            ),
            None => Engine::Diagonal(Diagonal::after_fit(setup, &optimum.point, seen).into()),
        };
        Self(State { settings, seen, pending, engine })
    }

    /// The settings that the stream was made with.
    pub fn settings(&self) -> &Estimator {
        &self.0.settings
    }

    /// The rows taken so far.
    pub fn n_samples_seen(&self) -> u64 {
        self.0.seen
    }

    /// Takes a chunk of rows. A chunk that is refused changes nothing.
    pub fn push(&mut self, data: &Dataset) -> Result<()> {
        self.push_with(data, &Control::default())
    }

    /// [`Stream::push`] under a [`Control`]. If it is interrupted, the stream is as if it had been
    /// given only the rows that [`Stream::n_samples_seen`] counts.
    pub fn push_with(&mut self, data: &Dataset, control: &Control) -> Result<()> {
        let state = &mut self.0;
        state.check(data)?;
        if let Engine::Diagonal(diagonal) = &mut state.engine {
            data.x.check_magnitude("X", LARGEST_VALUE, control)?;
            return diagonal.take(&state.settings, data, 0, &mut state.seen, control);
        }
        let mut fresh = (state.seen == 0).then(|| {
            Buffer::new(data.x.ncols(), state.settings.family.outputs(), data.x.is_sparse())
        });
        let pending = fresh.as_mut().unwrap_or(&mut state.pending);
        let before = pending.len();
        let outcome = take_blocks(&state.settings, &state.engine, pending, data, control);
        let outcome = outcome.inspect_err(|_| pending.truncate(before))?;
        let left_over = outcome.map(|(engine, pending, taken)| {
            (state.engine, fresh) = (engine, Some(pending));
            taken
        });
        if let Some(pending) = fresh {
            state.pending = pending;
        }
        let taken = left_over.unwrap_or(data.len());
        state.seen += taken as u64;
        match &mut state.engine {
            Engine::Diagonal(diagonal) => {
                diagonal.take(&state.settings, data, taken, &mut state.seen, control)
            }
            _ => Ok(()),
        }
    }

    /// The model of every row so far. It costs a solve, and does not change the stream.
    pub fn fit(&self) -> Result<Fit> {
        self.fit_with(&Control::default())
    }

    /// [`Stream::fit`] under a [`Control`].
    pub fn fit_with(&self, control: &Control) -> Result<Fit> {
        let State { settings, pending, engine, .. } = &self.0;
        let rows = pending.view()?;
        match engine {
            Engine::Newton(tracker) => tracker.read(settings, &rows, control),
            Engine::Diagonal(diagonal) => diagonal.read(settings),
            Engine::Waiting => {
                ensure!(
                    rows.len() > 0,
                    "the stream",
                    "has no row of positive weight yet; give it some"
                );
                let (_, model) =
                    settings.checked(&rows.x, super::estimator::Route::Partitions, control)?;
                if model.dim() <= MAX_HESSIAN_DIM {
                    return settings.fit_with(&rows, None, control).map(|(fit, _)| fit);
                }
                Diagonal::start(settings, &model, &rows, control)?.read(settings)
            }
        }
    }
}

impl State {
    /// Checks everything of a chunk but the values of `X`.
    fn check(&self, data: &Dataset) -> Result<()> {
        let family = self.settings.family;
        ensure!(
            data.x.factors().is_empty(),
            "X",
            "has factors, which a stream cannot take; use fit"
        );
        data.x.check_columns(self.pending.shape().0)?;
        family.check_data(data)?;
        if matches!(self.engine, Engine::Waiting) {
            // A stream that was opened from bytes has not yet checked that its model fits in memory.
            self.settings.checked(
                &data.x,
                super::estimator::Route::Partitions,
                &Control::new(1),
            )?;
        }
        if self.settings.covariance.is_some() {
            self.settings.check_streamable(&self.settings.model(data.x.ncols()))?;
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

/// Rows that are gathered and fitted exactly before any is let go: 50 for each parameter and at
/// least 5000, within 128 MB. A diagonal stream needs only enough to centre its columns.
fn first_block(model: &LinearModel, sparse: bool) -> usize {
    match model.dim() {
        dim if dim > MAX_HESSIAN_DIM => 64,
        dim if sparse => (50 * dim).max(5000),
        dim => (50 * dim).max(5000).min((1 << 24) / model.standardisation.width()),
    }
}

/// Cuts a chunk into blocks. If one is completed, returns the next engine, its pending rows, and
/// how many rows were used. Of the old state only `pending` changes, and only by growing.
fn take_blocks(
    settings: &Estimator,
    engine: &Engine,
    pending: &mut Buffer,
    data: &Dataset,
    control: &Control,
) -> Result<Option<(Engine, Buffer, usize)>> {
    let (n, model) = (data.len(), settings.model(data.x.ncols()));
    let weightless = data.weights.as_ref().is_some_and(|weights| weights.contains(&0.0));
    // Rows are read in place only where that rounds exactly as reading them from the buffer does.
    let in_place = !weightless && data.x.row_major().is_some() && !pending.is_sparse();
    if weightless || model.dim() > MAX_HESSIAN_DIM {
        data.x.check_magnitude("X", LARGEST_VALUE, control)?;
    }
    let (mut next, mut at): (Option<(Engine, Buffer)>, _) = (None, 0);
    while at < n {
        let (current, buffer) = match &mut next {
            Some((engine, buffer)) => (&*engine, buffer),
            None => (engine, &mut *pending),
        };
        let size = match current {
            Engine::Waiting => first_block(&model, buffer.is_sparse()),
            Engine::Newton(tracker) => tracker.block_size(),
            Engine::Diagonal(_) => break,
        };
        let direct =
            in_place && buffer.len() == 0 && n - at >= size && !matches!(current, Engine::Waiting);
        if !direct {
            let (cells, from) = (buffer.cells(), std::mem::replace(&mut at, n));
            let rows = (from..n).filter(|&i| data.weight(i) > 0.0).take(size - buffer.len());
            let mut end = from;
            buffer.reserve((size - buffer.len()).min(n - from));
            buffer.extend(data, rows.inspect(|&i| end = i + 1))?;
            if !buffer.is_within(cells, LARGEST_VALUE) {
                data.x.check_magnitude("X", LARGEST_VALUE, control)?;
            }
            if buffer.len() < size {
                break;
            }
            at = end;
        }
        let (mut engine, mut own) =
            next.take().map_or_else(|| (engine.clone(), None), |(e, b)| (e, Some(b)));
        let buffer = own.as_ref().unwrap_or(pending);
        control.nested(control.threads(), |control| {
            match &mut engine {
                Engine::Newton(tracker) if direct => {
                    tracker.take(settings, data, at..at + size, control)?
                }
                Engine::Newton(tracker) => {
                    tracker.take(settings, &buffer.view()?, 0..size, control)?
                }
                _ if model.dim() > MAX_HESSIAN_DIM => {
                    engine = Engine::Diagonal(
                        Diagonal::start(settings, &model, &buffer.view()?, control)?.into(),
                    );
                }
                _ => {
                    engine =
                        Engine::Newton(Tracker::start(settings, &model, buffer, control)?.into())
                }
            }
            Ok::<_, Error>(())
        })?;
        at += if direct { size } else { 0 };
        own.iter_mut().for_each(|buffer| buffer.truncate(0));
        next = Some((engine, own.unwrap_or_else(|| pending.like())));
        control.report(at as u64, Some(n as u64))?;
    }
    Ok(next.map(|(engine, buffer)| (engine, buffer, at)))
}
