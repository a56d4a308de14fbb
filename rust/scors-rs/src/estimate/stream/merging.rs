//! Adding one stream to another. Sums add up, and a kept row stands for the same rows as before.

use std::sync::Arc;

use super::coordinates::{Change, stream_model};
use super::sample::Sample;
use super::sums::Sums;
use super::{State, Stream, refuse_absorbed};
use crate::control::Control;
use crate::design::{Buffer, Levels, NO_LEVEL};
use crate::error::{Result, ensure};
use crate::estimate::partitioned::check_ways;

/// How one factor's levels are coded once two streams are merged. The first stream's codes stay.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Recoding {
    codes: Vec<usize>,
    first: Option<usize>,
}

impl Recoding {
    /// The other stream's level `c` gets the code `codes[c]`.
    pub fn new(codes: impl Into<Vec<usize>>) -> Self {
        Self { codes: codes.into(), first: None }
    }

    /// The code of the level that now comes first in order; by default the same as before.
    #[must_use]
    pub fn first(self, level: usize) -> Self {
        Self { first: Some(level), ..self }
    }
}

impl Stream {
    /// Adds the rows of another stream of the same model, whose factors are coded alike.
    pub fn merge(&mut self, other: &Self) -> Result<()> {
        let unchanged = |count: usize| Recoding::new(Vec::from_iter(0..count));
        let recodings: Vec<_> = other.level_counts().into_iter().map(unchanged).collect();
        self.merge_with(other, &recodings, &Control::default())
    }

    /// [`Stream::merge`] with a [`Recoding`] for each factor, under a [`Control`]. An error or an
    /// interruption changes nothing.
    pub fn merge_with(
        &mut self,
        other: &Self,
        recodings: &[Recoding],
        control: &Control,
    ) -> Result<()> {
        let (mine, theirs) = (&self.state, &other.state);
        [mine, theirs].iter().try_for_each(|state| refuse_absorbed(&state.pending.factors))?;
        mine.settings.refuse_standardize("a stream")?;
        ensure!(
            mine.settings.is_same_model(&theirs.settings),
            "other",
            "has another family, penalty, intercept or covariance; merge only streams of one model"
        );
        let mut merged = match theirs.pending.view() {
            Ok(rows) if !theirs.is_empty() => {
                mine.shaped_for(&rows).unwrap_or_else(|| mine.clone())
            }
            _ => mine.clone(),
        };
        merged.seen += theirs.seen;
        if !theirs.is_empty() {
            merged.add(theirs, recodings, control)?;
        }
        *self = merged.into();
        Ok(())
    }
}

impl State {
    fn add(&mut self, other: &Self, recodings: &[Recoding], control: &Control) -> Result<()> {
        if !self.is_empty() {
            [&*self, other].iter().try_for_each(|state| state.check_can_go_on(false))?;
            self.ways()
                .zip(other.ways())
                .map_or(Ok(()), |(mine, theirs)| check_ways(mine, theirs))?;
        }
        let [mine, theirs] = [&*self, other].map(|state| {
            state.pending.view().map(|rows| state.responses_with(&rows, 0..rows.len()))
        });
        let (mine, theirs) = (mine?, theirs?);
        self.responses = mine.filter(|_| theirs.is_some());
        theirs.iter().for_each(|theirs| self.add_responses(theirs));
        let levels = self.united_levels(&other.pending, recodings)?;
        self.settings.check_streamable(&self.pending.like().view_with(&levels)?.x, control)?;
        self.taken += (self.pending.len() + other.pending.len()) as u64 + other.taken;
        let pending = Buffer::like(&self.pending);
        let pending = std::mem::replace(&mut self.pending, pending);
        self.sample.extend(&pending.view()?, 0..pending.len())?;
        self.pending.factors.clone_from(&levels);
        self.sample.rows.factors.clone_from(&levels);
        self.sample.levels = levels.iter().map(|levels| levels.count).collect();

        let codes: Vec<Vec<usize>> =
            recodings.iter().map(|recoding| recoding.codes.clone()).collect();
        let mut theirs: Sample = other.rows(other.pending.len())?.into_owned();
        for (code, codes) in theirs.rows.codes.iter_mut().zip(codes.iter().cycle()) {
            *code = codes.get(*code as usize).map_or(NO_LEVEL, |&code| code as u32);
        }
        let pools = self.sums.as_ref().map_or(0, |sums| sums.pools.len() as u32);
        theirs.marks.pools.iter_mut().for_each(|pool| *pool += pools);
        self.sample.extend_marked(
            &theirs.rows.view_with(&levels)?,
            0..theirs.rows.len(),
            theirs.marks,
        )?;

        if let Some(theirs) = &other.sums {
            self.sums = Some(self.united_sums(theirs, &codes, control)?.into());
        }
        // The chances were set for fewer rows, so every row is kept until the next thinning.
        for sums in self.sums.iter_mut().map(Arc::make_mut) {
            (sums.rates, sums.regions) = (None, None);
        }
        if self.sample.len() > self.plan().capacity {
            self.thin(control)?;
        }
        Ok(())
    }

    fn united_levels(&self, other: &Buffer, recodings: &[Recoding]) -> Result<Vec<Levels>> {
        let (mine, theirs) = (&self.pending.factors, &other.factors);
        let [own, found] = [&self.pending, other].map(|rows| (rows.shape().0, rows.factors.len()));
        ensure!(
            own == found,
            "other",
            "has {} numeric columns and {} factors, but the model has {} and {}",
            found.0,
            found.1,
            own.0,
            own.1
        );
        ensure!(
            recodings.len() == mine.len(),
            "recodings",
            "needs one for each of the {} factors",
            mine.len()
        );
        let unite = |((mine, theirs), Recoding { codes, first }): (
            (&Levels, &Levels),
            &Recoding,
        )| {
            let mut sorted = codes.clone();
            sorted.sort_unstable();
            sorted.dedup();
            let count = sorted.last().map_or(0, |last| last.saturating_add(1)).max(mine.count);
            let first = first.unwrap_or(mine.first);
            ensure!(
                sorted.len() == theirs.count
                    && codes.len() == theirs.count
                    && count <= mine.count + theirs.count
                    && first < count.max(1),
                "recodings",
                "must give each of the other stream's {} levels a code of its own, and leave no gap",
                theirs.count
            );
            Ok(Levels { count, first, is_absorbed: false })
        };
        mine.iter().zip(theirs).zip(recodings).map(unite).collect()
    }

    /// Both streams' sums, in this one's coordinates if it has any.
    fn united_sums(&self, theirs: &Sums, codes: &[Vec<usize>], control: &Control) -> Result<Sums> {
        let (settings, levels) = (&self.settings, self.sample.working_levels());
        let numeric = &self.sums.as_deref().unwrap_or(theirs).setup.model.standardisation;
        let model = stream_model(settings, numeric, &levels);
        let mut theirs = theirs
            .changed(&Change::new(&theirs.setup.model, &model, Some(codes)))
            .with_levels(settings, &levels);
        let Some(mine) = &self.sums else { return Ok(theirs) };
        let mut sums = mine.with_levels(settings, &levels);
        if sums.past.is_some() && theirs.past.is_some() {
            let rows = self.sample.rows.view_with(&levels)?;
            [&mut sums, &mut theirs]
                .into_iter()
                .try_for_each(|sums| sums.complete_past(&rows, control))?;
        }
        match (&mut sums.past, theirs.past) {
            (Some(past), Some(more)) => Arc::make_mut(past).add(&more),
            (past, more) => *past = past.take().or(more),
        }
        if sums.pools.is_empty() {
            (sums.sketch, sums.smoothing) = (theirs.sketch, theirs.smoothing);
        }
        sums.pools.extend(theirs.pools);
        sums.totals.add(&theirs.totals);
        sums.may_be_separated |= theirs.may_be_separated;
        // Each estimate may be far from the other's rows, so their expansions need all the
        // correction.
        sums.trust = 1.0;
        Ok(sums)
    }
}
