//! The exact fit of rows that are not all in memory, or not all on one machine.
//!
//! A first pass makes a [`Survey`]: counts and a bounded random sample, whose fit is the start.
//! Each Newton iteration is then one [`Task`], run on every partition, whose [`Partial`]s merge.

use serde::{Deserialize, Serialize};

use super::exact::MAX_EXPONENT;
use super::newton::{Goal, Kind, MAX_HESSIAN_DIM, Newton, Problem, Start};
use super::setup::Setup;
use super::state::{Saved, decode, encode};
use super::{Estimator, Fit, Stream};
use crate::data::{Buffer, Frame, Tile, check_total_weight};
use crate::error::ensure;
use crate::objectives::glm::{Curvature, Design, Query, RowCost, Rows, Summary, summarise};
use crate::sampling::mix;
use crate::{Control, Dataset, Error, Result};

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
        let frame = Frame::identity(data.x.ncols(), false);
        let (mut tile, mut print) = (Tile::new(&data.x, &frame), Self::default());
        let outputs = data.offset_columns();
        // Zero hashes to zero, so a dense row and its sparse form agree.
        let term = |(j, x): (usize, f64)| {
            let bits = (x + 0.0).to_bits();
            (bits ^ (bits >> 31))
                .wrapping_mul((2 * j as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
        };
        for run in tile.runs(0..data.len()) {
            tile.load_range(&data.x, &frame, run.clone())?;
            for (at, i) in run.enumerate() {
                let offsets =
                    (0..outputs).map(|k| (frame.columns + k, data.offset_at(i, k, outputs)));
                let hash =
                    tile.row(at).entries().chain(offsets).map(term).fold(0, u64::wrapping_add);
                let features = mix(hash, data.weight(i).to_bits());
                print.add(Self { rows: 1, features, whole: mix(features, data.y[i].to_bits()) });
            }
        }
        Ok(print)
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
    keys: Vec<u64>,
    sample: Option<Buffer>,
    weight: f64,
    print: Fingerprint,
    relabelled: bool,
}

impl Survey {
    /// A survey of nothing. If the number of rows in all partitions is known, giving it keeps
    /// each partition's sample down to its share.
    pub fn new(seed: u64, columns: usize, total_rows: Option<u64>) -> Self {
        let share = total_rows.map_or(1.0, |rows| Self::capacity(columns, 1) as f64 / rows as f64);
        let (keys, sample, weight, print, relabelled) = Default::default();
        Self {
            seed,
            threshold: (share * u64::MAX as f64) as u64,
            keys,
            sample,
            weight,
            print,
            relabelled,
        }
    }

    /// Rows in the sample: 50 for each column and at least 20 000, within 32 MB.
    fn capacity(columns: usize, row_length: usize) -> usize {
        columns.saturating_mul(50).clamp(20_000, 200_000).min((1 << 22) / (row_length + 1)).max(64)
    }

    /// Takes in a partition, each of which needs a different `index`.
    pub fn add(&mut self, data: &Dataset, index: u64, control: &Control) -> Result<()> {
        data.x.check_finite("X", control)?;
        let key = |i: usize| mix(mix(self.seed, index), i as u64);
        let mut picked: Vec<usize> =
            (0..data.len()).filter(|&i| data.weight(i) > 0.0 && key(i) < self.threshold).collect();
        let (mut threshold, capacity) =
            (self.threshold, Self::capacity(data.x.ncols(), data.x.row_length()));
        if picked.len() > capacity {
            threshold = key(*picked.select_nth_unstable_by_key(capacity, |&i| key(i)).1);
            picked.truncate(capacity);
            picked.sort_unstable();
        }
        let mut sample = Buffer::new(data.x.ncols(), data.offset_columns(), data.x.is_sparse());
        sample.extend(data, picked.iter().copied())?;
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
        })
    }

    /// Takes in the survey of other partitions.
    pub fn merge(&mut self, other: &Self) -> Result<()> {
        let Some(theirs) = &other.sample else { return Ok(()) };
        let mine = self.sample.get_or_insert_with(|| theirs.like());
        let rows = theirs.view()?;
        rows.x.check_columns(mine.shape().0)?;
        ensure!(
            mine.shape() == theirs.shape(),
            "offset",
            "must have the same columns in every batch"
        );
        mine.extend(&rows, 0..theirs.len())?;
        self.keys.extend(&other.keys);
        self.weight += other.weight;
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
        for y in self.sample.iter_mut().flat_map(|sample| &mut sample.y) {
            *y = codes.get(*y as usize).map_or(*y, |&code| code as f64);
        }
    }
}

/// One pass, to be run on every partition.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Task {
    design: Design,
    query: Query,
}

/// The outcome of a [`Task`] on some partitions. The default is that of none.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Partial {
    summary: Summary,
    print: Fingerprint,
}

impl Task {
    /// Runs the pass on one partition.
    pub fn run(&self, data: &Dataset, control: &Control) -> Result<Partial> {
        data.x.check_columns(self.design.frame.columns)?;
        self.design.family.check_data(data)?;
        let (mut query, print) = (self.query.clone(), Fingerprint::of(data)?);
        if let Curvature::Sampled { seed, .. } = &mut query.curvature {
            *seed = mix(*seed, print.features);
        }
        Ok(Partial {
            summary: summarise(&self.design, data, Rows::all(data), &query, control)?,
            print,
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
                decode($kind, bytes)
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
        mut pass: impl FnMut(&Task) -> Result<Partial>,
        control: &Control,
    ) -> Result<(Fit, Stream)> {
        survey.thin(1.0)?;
        let Some(sample) = &survey.sample else {
            return Err(Error::invalid("source", "yielded no rows; it must give at least one"));
        };
        check_total_weight(survey.weight)?;
        let mut sample = sample.view()?;
        let (settings, design) = self.checked(sample.x.ncols(), control)?;
        if sample.offset.as_ref().is_some_and(|offset| offset.iter().all(|&x| x == 0.0)) {
            sample.offset = None;
        }
        ensure!(sample.len() > 0, "sample_weight", "is zero for nearly every row; drop those rows");
        design.family.check_data(&sample)?;
        let kind = Kind::from_passes(&design, self.penalty).ok_or_else(|| {
            let what = format!("an L1 penalty on more than {MAX_HESSIAN_DIM} parameters");
            Error::unsupported("a fit in batches", what, "use fit in memory, or partial_fit")
        })?;
        let setup = Setup::new(&design, &sample, MAX_EXPONENT)?;
        let start = self.start_from_sample(&setup, &sample, kind, survey.weight, control)?;

        let (first, mut whole) = (survey.print, (!survey.relabelled).then_some(survey.print.whole));
        let mut source = |query: &Query, _: &Control| {
            let Partial { mut summary, print } =
                pass(&Task { design: setup.design.clone(), query: query.clone() })?;
            let same = (print.rows, print.features, print.whole)
                == (first.rows, first.features, *whole.get_or_insert(print.whole));
            ensure!(
                same && summary.gradient.len() == query.theta.len(),
                "source",
                "gave different rows on a later pass ({} rows, then {}); each call must return a \
                 fresh iterable over the same rows",
                first.rows,
                print.rows
            );
            if !summary.is_finite() {
                summary.totals.deviance = f64::INFINITY;
            }
            Ok(summary)
        };
        let mut cost = RowCost::of(design.family, &sample);
        cost.gradient *= PASS_PRICE;
        let (rows, penalty) = (first.rows as f64, setup.regulariser(self.penalty, survey.weight));
        let problem =
            Problem { setup: &setup, source: &mut source, rows, cost, prior: None, penalty, kind };
        // Going on to rounding error would cost one more pass.
        let goal = Goal::exact(self.limits().tol, &design, f64::INFINITY);
        let optimum = Newton::new(problem, start, goal, control)?.finish(self.limits(), control)?;
        let (fit, moments) = settings.conclude(&setup, &optimum, &mut source, control)?;
        Ok((fit, Stream::after_fit(settings, setup, optimum, moments, &sample.x, first.rows)))
    }

    fn start_from_sample(
        &self,
        setup: &Setup,
        sample: &Dataset,
        kind: Kind,
        total_weight: f64,
        control: &Control,
    ) -> Result<Start> {
        let (design, start) = (&setup.design, Start::cold(setup, self.seed));
        let mut source = |query: &Query, control: &Control| {
            summarise(design, sample, Rows::all(sample), query, control)
        };
        let null =
            source(&Query { smoothing: start.smoothing, ..Query::at(&start.theta) }, control)?
                .totals;
        let problem = Problem {
            setup,
            source: &mut source,
            rows: sample.len() as f64,
            cost: RowCost::of(design.family, sample),
            prior: None,
            penalty: setup.with_guessed_spreads().working_regulariser(
                self.penalty,
                null.weight,
                &null,
                &start.theta,
            ),
            kind,
        };
        let mut newton = Newton::new(problem, start, Goal::Tolerance(1e-7), control)?;
        newton.run(50, None, control)?;
        // A margin over the sample's estimate, since falling back to the null model costs a pass.
        let reference = 1.1 * null.deviance / null.weight * total_weight;
        let (theta, smoothing) = (newton.theta().to_vec(), newton.smoothing);
        Ok(Start { theta, reference, smoothing, seed: self.seed, ..Start::default() })
    }
}
