//! The way down a path.
//!
//! A few alphas at a time are fitted on the columns that are likely to matter. One pass then checks
//! all other columns at all those alphas. The fits are kept up to the first that lacks a column.

use super::screen::Screen;
use super::subset::{Knot, Subset, Visit};
use crate::control::Control;
use crate::design::{Columns, Dataset, Standardisation};
use crate::error::Result;
use crate::estimate::Estimator;
use crate::estimate::exact::MAX_EXPONENT;
use crate::model::{ColumnTerms, Penalty};
use crate::newton::Goal;

/// The most alphas that one pass checks. Beyond this its time goes to arithmetic, not to reading.
const MOST_AHEAD: usize = 8;
/// Nor do they fall below this share of the first, where too little is known of the columns.
const FURTHEST_AHEAD: f64 = 0.5;
/// The most scores that a row has in one pass, which bounds the memory that softmax needs.
const MOST_SCORES: usize = 32;

pub(super) struct Descent<'a> {
    /// With the penalty at an alpha of one.
    settings: &'a Estimator,
    data: &'a Dataset<'a>,
    map: Standardisation,
    deviations: Vec<f64>,
    goal: Goal,
    screen: Screen,
    /// Copies of the columns in the last set.
    columns: Columns,
    /// The fit under an infinite penalty, and the least lasso strength that gives it.
    null: Knot,
    top: f64,
    /// The last point that was kept, and the columns' entries at the last that was checked.
    last: Knot,
    entries: Vec<f64>,
}

impl<'a> Descent<'a> {
    pub(super) fn new(
        settings: &'a Estimator,
        data: &'a Dataset<'a>,
        control: &Control,
    ) -> Result<Self> {
        let (terms, map) = (&settings.terms, data.x.raw_map(settings.fit_intercept));
        let deviations = match terms.standardize {
            true => data.deviations(MAX_EXPONENT, control)?,
            false => Vec::new(),
        };
        let goal =
            Goal::exact(settings.tol, map.width() * settings.family.outputs(), data.len() as f64);
        let screen = Screen::new(data, terms, &deviations);
        let (columns, null, top, last, entries) = Default::default();
        let mut descent = Self {
            settings,
            data,
            map,
            deviations,
            goal,
            screen,
            columns,
            null,
            top,
            last,
            entries,
        };
        let held = |variable| (terms.factor(variable) > 0.0).then(|| terms.nearest_zero(variable));
        let (null, scores) = descent.holding(held, control)?;
        descent.entries = descent.check(&scores, control)?.swap_remove(0);
        descent.top = descent.entries.iter().copied().fold(0.0, f64::max);
        Ok(Self { last: null.clone(), null, ..descent })
    }

    pub(super) fn data(&self) -> &Dataset<'a> {
        self.data
    }

    /// See [`Screen`].
    pub(super) fn entries(&self) -> &[f64] {
        &self.entries
    }

    /// Half the deviance with every slope at zero.
    pub(super) fn null_deviance(&mut self, control: &Control) -> Result<f64> {
        match self.settings.terms.in_use() {
            None => Ok(self.null.deviance),
            Some(_) => Ok(self.holding(|_| Some(0.0), control)?.0.deviance),
        }
    }

    /// The unpenalised fit and its scores, with each variable that has a `held` slope at that.
    fn holding(
        &mut self,
        held: impl Fn(usize) -> Option<f64>,
        control: &Control,
    ) -> Result<(Knot, Vec<Vec<f64>>)> {
        let terms = &self.settings.terms;
        let bounds =
            |variable| held(variable).map_or(terms.bounds(variable), |slope| (slope, slope));
        let (lower, upper) = (0..self.map.numeric() + self.map.factors.len()).map(bounds).unzip();
        let terms = ColumnTerms { lower, upper, ..terms.clone() };
        let set = self.screen.completed(Vec::new());
        // A trace of a penalty gives the factors the bases that they have along the path.
        let trace = Penalty { l1: f64::MIN_POSITIVE, l2: 0.0 };
        let (goal, mut knots) = (self.goal, Vec::new());
        let scores = self.on_subset(&set, &terms, control, |subset| {
            subset.solve(&[trace], (None, goal), control, &mut keeping(&mut knots))?;
            subset.scores(&knots, control)
        })?;
        Ok((knots.swap_remove(0), scores))
    }

    fn on_subset<T>(
        &mut self,
        set: &[usize],
        terms: &ColumnTerms,
        control: &Control,
        work: impl FnOnce(&Subset) -> Result<T>,
    ) -> Result<T> {
        let x = match self.screen.is_all(set) {
            true => {
                self.columns = Columns::default();
                self.data.x.clone()
            }
            false => self.columns.select(&self.data.x, set, control)?,
        };
        let data = self.data.with_x(x);
        work(&Subset::new(data, (set, &self.map), (self.settings, terms), &self.deviations))
    }

    fn check(&self, scores: &[Vec<f64>], control: &Control) -> Result<Vec<Vec<f64>>> {
        self.screen.entries(self.data, (scores, self.settings.family.outputs()), control)
    }

    /// The numeric columns in the model at the last point.
    fn active(&self) -> Vec<usize> {
        let column = |&(j, _): &(usize, f64)| (j % self.map.width()).checked_sub(self.map.first());
        let columns = self.last.parameters.iter().filter_map(column);
        let mut active: Vec<usize> = columns.filter(|&j| j < self.map.numeric()).collect();
        active.sort_unstable();
        active.dedup();
        active
    }

    /// Visits the optimum at each of the `alphas`, which fall.
    pub(super) fn run(&mut self, alphas: &[f64], control: &Control, visit: Visit) -> Result<()> {
        let (settings, goal, reference) = (self.settings, self.goal, self.null.deviance);
        let Penalty { l1, l2 } = settings.penalty;
        let penalties: Vec<_> =
            alphas.iter().map(|alpha| Penalty { l1: alpha * l1, l2: alpha * l2 }).collect();
        let mut done =
            penalties.partition_point(|penalty| penalty.l1 > 0.0 && penalty.l1 >= self.top);
        for _ in 0..done {
            if !visit(&self.null)? {
                return Ok(());
            }
        }
        let most = MOST_AHEAD.min(MOST_SCORES.div_ceil(settings.family.outputs()));
        let (mut ahead, mut kept) = (most, self.active());
        while let rest @ [first, ..] = &penalties[done..] {
            let near = rest.iter().take(ahead).take_while(|p| p.l1 >= FURTHEST_AHEAD * first.l1);
            let batch = &rest[..near.count()];
            // At the edge of a range, the gradient does not say which columns are needed.
            let set = match first.l1 > 0.0 && settings.family.facts().range.is_none() {
                true => self.screen.choose(kept, &self.entries, batch[batch.len() - 1].l1),
                false => self.screen.all(),
            };
            let last = self.last.clone();
            let start = (Some((&last, reference)), goal);
            if self.screen.is_all(&set) {
                // With no penalty a factor has a base, so that is a run of its own.
                let is_alike =
                    |p: &&Penalty| (**p == Penalty::default()) == (*first == Penalty::default());
                let (run, mut goes_on) = (&rest[..rest.iter().take_while(is_alike).count()], true);
                self.on_subset(&set, &settings.terms, control, |subset| {
                    subset.solve(run, start, control, &mut |knot| {
                        goes_on = visit(knot)?;
                        Ok(goes_on)
                    })
                })?;
                (done, kept) = (if goes_on { done + run.len() } else { alphas.len() }, set);
                continue;
            }
            let mut knots = Vec::new();
            let scores = self.on_subset(&set, &settings.terms, control, |subset| {
                subset.solve(batch, start, control, &mut keeping(&mut knots))?;
                subset.scores(&knots, control)
            })?;
            let before = done;
            for ((knot, entries), penalty) in
                knots.into_iter().zip(self.check(&scores, control)?).zip(batch)
            {
                (self.last, self.entries) = (knot, entries);
                if !self.screen.is_enough(&set, &self.entries, penalty.l1) {
                    break;
                }
                if !visit(&self.last)? {
                    return Ok(());
                }
                done += 1;
            }
            // After a fit that lacks a column the set only grows, so that the retries end.
            (ahead, kept) = match done - before {
                0 => (1, set),
                count if count < batch.len() => (count, self.active()),
                _ => (most.min(2 * ahead), self.active()),
            };
        }
        Ok(())
    }
}

fn keeping(knots: &mut Vec<Knot>) -> impl FnMut(&Knot) -> Result<bool> {
    |knot| {
        knots.push(knot.clone());
        Ok(true)
    }
}
