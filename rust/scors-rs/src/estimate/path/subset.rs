//! Exact fits of some of the numeric columns and all of the factors, one penalty after another.

use super::losses::scores;
use crate::control::Control;
use crate::design::{Dataset, Standardisation};
use crate::error::Result;
use crate::estimate::Estimator;
use crate::estimate::estimator::Route;
use crate::estimate::exact::{self, Fitting, MAX_EXPONENT};
use crate::model::{ColumnTerms, LinearModel, Penalty, Query, Setup};
use crate::newton::{AllRows, Goal, Optimum, Source};
use crate::optim::Solution;
use crate::warning::Warning;

/// One point of a path.
#[derive(Clone, Default)]
pub(super) struct Knot {
    /// The raw parameters that are not zero, each with its place among those of all columns.
    pub parameters: Vec<(usize, f64)>,
    /// Half the deviance, as a weighted sum.
    pub deviance: f64,
    pub warnings: Vec<Warning>,
}

/// Takes a point, and says whether to go on.
pub(super) type Visit<'a> = &'a mut dyn FnMut(&Knot) -> Result<bool>;

pub(super) struct Subset<'a> {
    settings: Estimator,
    data: Dataset<'a>,
    deviations: Vec<f64>,
    /// Where each of its raw parameters stands among those of all columns, in rising order.
    places: Vec<usize>,
}

impl<'a> Subset<'a> {
    /// `data` has the numeric columns `set` of those in `whole`, to which the rest refers.
    pub(super) fn new(
        data: Dataset<'a>,
        (set, whole): (&[usize], &Standardisation),
        (settings, terms): (&Estimator, &ColumnTerms),
        deviations: &[f64],
    ) -> Self {
        let up_to = |end: usize| set.iter().copied().chain(whole.numeric()..end);
        let terms = terms.select(up_to(whole.numeric() + whole.factors.len()));
        let deviations = up_to(whole.columns).filter_map(|j| deviations.get(j).copied()).collect();
        let block = (0..whole.first()).chain(up_to(whole.columns).map(|j| whole.first() + j));
        let places = (0..settings.family.outputs())
            .flat_map(|output| block.clone().map(move |j| output * whole.width() + j))
            .collect();
        Self { settings: settings.with_terms(terms), data, deviations, places }
    }

    /// This subset's raw parameters at `knot`.
    fn parameters(&self, knot: &Knot) -> Vec<f64> {
        let mut x = vec![0.0; self.places.len()];
        for (place, value) in &knot.parameters {
            self.places.binary_search(place).into_iter().for_each(|at| x[at] = *value);
        }
        x
    }

    /// Visits the optimum under each of the `penalties`, which are all zero or all positive, with
    /// one run of Newton's method. It begins at a knot, if given one and about the null model's
    /// objective.
    pub(super) fn solve(
        &self,
        penalties: &[Penalty],
        (from, goal): (Option<(&Knot, f64)>, Goal),
        control: &Control,
        visit: Visit,
    ) -> Result<()> {
        let Self { settings, data, .. } = self;
        let (_, model) = settings.checked(&data.x, Route::Memory, control)?;
        let (terms, deviations) = (settings.terms.clone(), self.deviations.clone());
        let setup = Setup { terms, deviations, ..Setup::new(&model, data, MAX_EXPONENT)? };
        let (source, weight) = (AllRows::new(data), data.total_weight());
        let from = from.map(|(knot, reference)| (self.parameters(knot), reference));
        if model.family.facts().range.is_some() {
            // Each fit is several runs, under a barrier that fades.
            let mut x0 = from.map(|(x0, _)| x0);
            for &penalty in penalties {
                let solve = &|setup: &Setup, x0| {
                    exact::optimum(setup, (data, &source), penalty, x0, settings.limits(), control)
                };
                let fitting = Fitting { solve, source: &source, sample: data, control };
                let Optimum { theta, solution, .. } = fitting.at_shape(&setup, x0)?;
                let deviance =
                    source.pass(&setup.model, &Query::at(&theta), control)?.totals.deviance;
                x0 = Some(solution.x.to_vec());
                if !visit(&self.knot((&setup, penalty), solution, deviance))? {
                    break;
                }
            }
            return Ok(());
        }
        let aim = (goal, settings.seed);
        let mut newton = exact::newton(&setup, (data, &source), penalties[0], from, aim, control)?;
        for (at, &penalty) in penalties.iter().enumerate() {
            if at > 0 {
                newton.set_penalty(setup.regulariser(penalty, weight), control)?;
            }
            let solution = newton.solve(settings.limits(), control)?;
            if !visit(&self.knot((&setup, penalty), solution, newton.deviance()))? {
                break;
            }
        }
        Ok(())
    }

    fn knot(&self, (setup, penalty): (&Setup, Penalty), solution: Solution, deviance: f64) -> Knot {
        let (map, Solution { mut x, warnings, .. }) = (&setup.model.standardisation, solution);
        for base in map.columns_of(&setup.fixed(penalty)).unwrap_or_default() {
            x.iter_mut().skip(map.first() + base).step_by(map.width()).for_each(|x| *x = 0.0);
        }
        let parameters = self.places.iter().copied().zip(x).filter(|&(_, x)| x != 0.0).collect();
        Knot { parameters, deviance, warnings }
    }

    /// See [`scores`].
    pub(super) fn scores(&self, knots: &[Knot], control: &Control) -> Result<Vec<Vec<f64>>> {
        let standardisation = self.data.x.raw_map(self.settings.fit_intercept);
        let model = LinearModel { family: self.settings.family, standardisation };
        let points: Vec<f64> = knots.iter().flat_map(|knot| self.parameters(knot)).collect();
        scores((&model, &self.data), &points, control)
    }
}
