//! The exact fit of rows that are not all in memory, or not all on one machine.
//!
//! A first pass makes a [`Survey`]: counts and a bounded random sample, whose fit is the start.
//! Each Newton iteration is then one [`Task`], run on every partition, whose [`Partial`]s merge.

use std::cell::{Cell, RefCell};

use serde::{Deserialize, Serialize};

use super::effects::{InfiniteEffects, ResponseRanges};
use super::estimator::Route;
use super::exact::Fitting;
use super::{Estimator, Fit, Stream};
use crate::control::Control;
use crate::design::{Buffer, Dataset, Standardisation, Tile, check_total_weight};
use crate::encoding::{Saved, decode, encode, open};
use crate::error::{Error, Result, ensure};
use crate::model::{
    Curvature, Family, LinearModel, Query, Responses, RowCost, Rows, Setup, Summary, summarise,
};
use crate::newton::{
    Goal, Needs, Newton, Objective, SAMPLING_RATE, Source, Start, choose_step, warm_start,
};
use crate::sampling::mix;

/// The null model's objective is taken to be this many times the sample's estimate of it, since
/// comparing the start with the null model costs a pass.
const REFERENCE_MARGIN: f64 = 1.1;
/// How many times dearer a pass is taken to be than one in memory, since it reads or travels.
const PASS_PRICE: f64 = 100.0;

/// Identifies a set of rows, whatever their order and their division into partitions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Fingerprint {
    rows: u64,
    /// Sums of the rows' hashes, without and with their responses.
    features: u64,
    whole: u64,
}

impl Fingerprint {
    fn of(data: &Dataset) -> Result<Self> {
        let (numeric, factors) = data.x.parts();
        let standardisation = Standardisation::identity(numeric.ncols(), false);
        let (mut tile, mut print) = (Tile::new(numeric, &standardisation), Self::default());
        let outputs = data.offset_columns();
        // Zero hashes to zero, so a dense row and its sparse form agree.
        let term = |(j, x): (usize, f64)| {
            let bits = (x + 0.0).to_bits();
            (bits ^ (bits >> 31))
                .wrapping_mul((2 * j as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
        };
        for run in tile.runs(0..data.len()) {
            tile.load_range(numeric, &standardisation, run.clone())?;
            let levels = factors
                .iter()
                .map(|codes| codes.of_rows(std::slice::from_ref(&run)))
                .collect::<Result<Vec<_>>>()?;
            for (at, i) in run.enumerate().filter(|&(_, i)| data.weight(i) > 0.0) {
                let offsets = (0..outputs)
                    .map(|k| (standardisation.columns + k, data.offset_at(i, k, outputs)));
                let hash =
                    tile.row(at).entries().chain(offsets).map(term).fold(0, u64::wrapping_add);
                let hash = levels.iter().fold(hash, |hash, levels| mix(hash, levels[at].into()));
                let features = mix(hash, data.weight(i).to_bits());
                print.add(Self { rows: 0, features, whole: mix(features, data.y[i].to_bits()) });
            }
        }
        Ok(Self { rows: data.len() as u64, ..print })
    }

    fn add(&mut self, other: Self) {
        self.rows += other.rows;
        self.features = self.features.wrapping_add(other.features);
        self.whole = self.whole.wrapping_add(other.whole);
    }
}

/// The outcome of a first pass over some partitions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Survey {
    seed: u64,
    /// Each row has a random key, and the sample is the rows whose key is below this.
    threshold: u64,
    #[serde(with = "crate::encoding::packed")]
    keys: Vec<u64>,
    sample: Option<Buffer>,
    weight: f64,
    print: Fingerprint,
    relabelled: bool,
    ranges: ResponseRanges,
    /// The columns of cluster labels.
    ways: usize,
}

impl Survey {
    /// A survey of nothing. If the number of rows in all partitions is known, giving it keeps
    /// each partition's sample down to its share.
    pub fn new(seed: u64, columns: usize, total_rows: Option<u64>) -> Self {
        let share = total_rows.map_or(1.0, |rows| Self::capacity(columns, 1) as f64 / rows as f64);
        let (keys, sample, weight, print, relabelled, ranges) = Default::default();
        Self {
            seed,
            threshold: (share * u64::MAX as f64) as u64,
            keys,
            sample,
            weight,
            print,
            relabelled,
            ranges,
            ways: 0,
        }
    }

    /// Rows in the sample: 50 for each column and at least 20 000, within 32 MB.
    fn capacity(columns: usize, row_length: usize) -> usize {
        columns.saturating_mul(50).clamp(20_000, 200_000).min((1 << 22) / (row_length + 1)).max(64)
    }

    /// Takes in a partition, each of which needs a different `index`.
    pub fn add(&mut self, data: &Dataset, index: u64, control: &Control) -> Result<()> {
        let numeric = data.x.parts().0;
        numeric.check_finite("X", control)?;
        let key = |i: usize| mix(mix(self.seed, index), i as u64);
        let mut picked: Vec<usize> =
            (0..data.len()).filter(|&i| data.weight(i) > 0.0 && key(i) < self.threshold).collect();
        let (mut threshold, capacity) =
            (self.threshold, Self::capacity(numeric.ncols(), numeric.row_length()));
        if picked.len() > capacity {
            threshold = key(*picked.select_nth_unstable_by_key(capacity, |&i| key(i)).1);
            picked.truncate(capacity);
            picked.sort_unstable();
        }
        let mut sample = Buffer::for_rows_of(&data.x, data.offset_columns());
        sample.extend(&Dataset { clusters: None, ..data.clone() }, picked.iter().copied())?;
        let (keys, weight) = (picked.into_iter().map(key).collect(), data.total_weight());
        let (sample, print) = (Some(sample), Fingerprint::of(data)?);
        self.merge(&Self {
            seed: self.seed,
            threshold,
            keys,
            sample,
            weight,
            print,
            relabelled: false,
            ranges: ResponseRanges::of(data)?,
            ways: data.ways(),
        })
    }

    /// Takes in the survey of other partitions.
    pub fn merge(&mut self, other: &Self) -> Result<()> {
        let Some(theirs) = &other.sample else { return Ok(()) };
        check_ways(self.sample.as_ref().map_or(other.ways, |_| self.ways), other.ways)?;
        self.ways = other.ways;
        let mine = self.sample.get_or_insert_with(|| theirs.like());
        let rows = theirs.view()?;
        mine.check_like(&rows.x)?;
        ensure!(
            mine.shape() == theirs.shape(),
            "offset",
            "must have the same columns in every batch"
        );
        mine.extend(&rows, 0..theirs.len())?;
        self.keys.extend(&other.keys);
        self.weight += other.weight;
        self.ranges.merge(&other.ranges);
        self.print.add(other.print);
        self.threshold = self.threshold.min(other.threshold);
        self.thin(1.5)
    }

    /// Once the sample is `slack` times its capacity, drops the rows with the highest keys.
    fn thin(&mut self, slack: f64) -> Result<()> {
        let Some(sample) = &mut self.sample else { return Ok(()) };
        let capacity = Self::capacity(sample.shape().0, sample.cells() / sample.len().max(1));
        if sample.len() as f64 > slack * capacity as f64 {
            self.threshold = self.threshold.min(*self.keys.clone().select_nth_unstable(capacity).1);
            *sample =
                sample.select((0..sample.len()).filter(|&i| self.keys[i] < self.threshold))?;
            self.keys.retain(|&key| key < self.threshold);
        }
        Ok(())
    }

    /// Replaces each class code `c` by `codes[c]`, for classes that were coded as they appeared.
    pub fn relabel(&mut self, codes: &[usize]) {
        self.relabelled |= codes.iter().enumerate().any(|(old, &new)| old != new);
        let code = |y: f64| codes.get(y as usize).map_or(y, |&code| code as f64);
        self.sample.iter_mut().flat_map(|sample| &mut sample.y).for_each(|y| *y = code(*y));
        self.ranges.relabel(code);
    }
}

/// Checks that more rows have as many columns of cluster labels as the first had.
pub(super) fn check_ways(first: usize, now: usize) -> Result<()> {
    ensure!(
        first == now,
        "clusters",
        "has {now} column(s) here and had {first} before; give the same ones with all the rows"
    );
    Ok(())
}

/// One pass, to be run on every partition.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Task {
    model: LinearModel,
    query: Query,
    left_out: InfiniteEffects,
    ways: usize,
    sums_responses: bool,
}

/// The outcome of a [`Task`] on some partitions. The default is that of none.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Partial {
    summary: Summary,
    print: Fingerprint,
    responses: Option<(Family, Responses)>,
}

impl Task {
    /// Runs the pass on one partition.
    pub fn run(&self, data: &Dataset, control: &Control) -> Result<Partial> {
        data.x.check_columns(self.model.standardisation.columns)?;
        let counts = self.model.standardisation.factors.iter().map(|factor| factor.levels.count);
        ensure!(
            counts.eq(data.x.factors().iter().map(|levels| levels.count)),
            "X",
            "has other factors or levels than were surveyed; give every level's code in each pass"
        );
        self.model.family.check_data(data)?;
        check_ways(self.ways, data.ways())?;
        let responses = self.sums_responses.then(|| Responses::of_all(&self.model, data, control));
        let responses = responses.transpose()?.map(|sums| (self.model.family, sums));
        let (mut query, print) = (self.query.clone(), Fingerprint::of(data)?);
        if let Curvature::Sampled { seed, .. } = &mut query.curvature {
            *seed = mix(*seed, print.features);
        }
        Ok(Partial {
            summary: summarise(
                &self.model,
                &self.left_out.leave_out(data)?,
                Rows::all(data),
                &query,
                control,
            )?,
            print,
            responses,
        })
    }
}

impl Partial {
    /// Takes in the outcome of the same task on other partitions.
    pub fn merge(&mut self, other: Self) -> Result<()> {
        let shape = |s: &Summary| {
            (s.gradient.len(), s.diagonal.len(), s.hessian.is_some(), s.moments.len())
        };
        let matching = self.print.rows == 0 || shape(&self.summary) == shape(&other.summary);
        if other.print.rows > 0 {
            ensure!(matching, "partial", "comes from another task; merge only those of one");
            self.summary.add(other.summary);
            if let Some((family, more)) = other.responses {
                self.responses.get_or_insert((family, Responses::default())).1.add(family, &more);
            }
            self.print.add(other.print);
        }
        Ok(())
    }
}

macro_rules! saved {
    ($($type:ty: $kind:literal),+) => {$(
        /// For travel between processes of one release.
        impl Saved for $type {
            fn to_bytes(&self) -> Vec<u8> {
                encode($kind, self)
            }

            fn from_bytes(bytes: &[u8]) -> Result<Self> {
                decode(open($kind, bytes)?)
            }
        }
    )+};
}
saved!(Survey: b'V', Task: b'T', Partial: b'P');

impl Estimator {
    /// The optimum over batches that can be read again, in any order and in bounded memory.
    ///
    /// `source` is called once for each pass, and hands every batch to the function it is given.
    pub fn fit_batches(
        &self,
        mut source: impl FnMut(&mut dyn FnMut(&Dataset) -> Result<()>) -> Result<()>,
        control: &Control,
    ) -> Result<Fit> {
        let (mut survey, mut index) = (Survey::new(self.seed, 0, None), 0);
        source(&mut |batch| {
            index += 1;
            survey.add(batch, index, control)
        })?;
        let pass = |task: &Task| {
            let mut total = Partial::default();
            source(&mut |batch| total.merge(task.run(batch, control)?)).map(|()| total)
        };
        self.fit_partitions(survey, pass, control).map(|(fit, _)| fit)
    }

    /// The optimum over surveyed partitions, and a stream that can go on from it. `pass` runs a
    /// task on every partition, wherever those are, and merges the outcomes.
    pub fn fit_partitions(
        &self,
        mut survey: Survey,
        pass: impl FnMut(&Task) -> Result<Partial>,
        control: &Control,
    ) -> Result<(Fit, Stream)> {
        survey.thin(1.0)?;
        let Some(sample) = &survey.sample else {
            return Err(Error::invalid("source", "yielded no rows; it must give at least one"));
        };
        check_total_weight(survey.weight)?;
        let mut sample = sample.view()?;
        let (settings, model) = self.checked(&sample.x, Route::Partitions, control)?;
        if sample.offset.as_ref().is_some_and(|offset| offset.iter().all(|&x| x == 0.0)) {
            sample.offset = None;
        }
        ensure!(sample.len() > 0, "sample_weight", "is zero for nearly every row; drop those rows");
        model.family.check_data(&sample)?;
        let mut left_out = InfiniteEffects::default();
        left_out.find(model.family, &survey.ranges);
        let sample = left_out.leave_out(&sample)?;
        left_out.check_rest(&sample)?;
        self.check_clusters(survey.ways)?;
        self.refuse_standardize("batches or Dask")?;
        self.check_terms(&sample.x)?;
        let mut setup = self.setup(&model, &sample, control)?;
        let (first, ways, cost) = (survey.print, survey.ways, RowCost::of(model.family, &sample));
        let (pass, whole) =
            (RefCell::new(pass), Cell::new((!survey.relabelled).then_some(first.whole)));
        let source =
            Partitions { pass, first, whole, cost, left_out, ways, responses: RefCell::default() };
        let solve = &|setup: &Setup, x0: Option<Vec<f64>>| {
            let penalty = setup.regulariser(self.penalty, survey.weight);
            let (step, mut start) =
                (choose_step(&setup.model, &penalty, None)?, Start::cold(setup, self.seed));
            if let Some(mut theta) = x0 {
                setup.model.standardisation.to_standardised(&mut theta);
                setup.fixed(self.penalty).into_iter().for_each(|j| theta[j] = 0.0);
                // It is an earlier optimum, and needs no comparison with the null model.
                start = Start { theta, reference: f64::INFINITY, ..start };
            } else if step.needs() == Needs::Hessian {
                let Start { theta, reference, smoothing, .. } =
                    warm_start(setup, &sample, self.penalty, (self.seed, SAMPLING_RATE), control)?;
                let reference =
                    REFERENCE_MARGIN * reference * survey.weight / sample.total_weight();
                start = Start { theta, reference, smoothing, ..start };
            }
            let objective = Objective { setup, source: &source, past: None, penalty };
            // Going on to rounding error would cost one more pass.
            let goal = Goal::exact(self.limits().tol, model.dim(), f64::INFINITY);
            Newton::new(objective, step, start, goal, control)?.finish(self.limits(), control)
        };
        let optimum = Fitting { solve, source: &source, sample: &sample, control }
            .optimum(&mut setup, None)?;
        let responses = source.responses.borrow().clone().map(|(_, sums)| sums).unwrap_or_default();
        let (mut fit, moments) =
            settings.conclude((&setup, &optimum), (&source, &sample), &responses, control)?;
        source.left_out.report(&model.standardisation, &mut fit);
        let stream = Stream::after_fit(settings, setup, optimum, moments, &sample.x, first.rows);
        Ok((fit, stream.with_responses(responses)))
    }
}

/// Rows that a function passes over, and that must be the surveyed ones each time.
struct Partitions<F> {
    pass: RefCell<F>,
    first: Fingerprint,
    /// The hash with the responses, which is not known until their codes are final.
    whole: Cell<Option<u64>>,
    cost: RowCost,
    left_out: InfiniteEffects,
    ways: usize,
    /// From the first pass under the latest family.
    responses: RefCell<Option<(Family, Responses)>>,
}

impl<F: FnMut(&Task) -> Result<Partial>> Source for Partitions<F> {
    fn pass(&self, model: &LinearModel, query: &Query, _: &Control) -> Result<Summary> {
        let known = self.responses.borrow().as_ref().map(|(family, _)| family.with_barrier(None));
        let task = Task {
            model: model.clone(),
            query: query.clone(),
            left_out: self.left_out.clone(),
            ways: self.ways,
            sums_responses: known != Some(model.family.with_barrier(None)),
        };
        let Partial { mut summary, print, responses } = self.pass.borrow_mut()(&task)?;
        if responses.is_some() {
            self.responses.replace(responses);
        }
        let whole = self.whole.get().unwrap_or(print.whole);
        self.whole.set(Some(whole));
        ensure!(
            print == Fingerprint { whole, ..self.first }
                && summary.gradient.len() == query.theta.len(),
            "source",
            "gave different rows on a later pass ({} rows, then {}); each call must return a \
             fresh iterable over the same rows",
            self.first.rows,
            print.rows
        );
        if !summary.is_finite() {
            summary.totals.deviance = f64::INFINITY;
        }
        Ok(summary)
    }

    fn rows(&self) -> f64 {
        self.first.rows as f64
    }

    fn cost(&self, _: &LinearModel) -> RowCost {
        RowCost { gradient: PASS_PRICE * self.cost.gradient, ..self.cost }
    }
}
