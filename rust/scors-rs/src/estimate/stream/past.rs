//! Rows that are known only by one quadratic: those of a fit, or of a compacted stream. No kept
//! row stands for them, so their error is judged by how far the estimate has moved since.

use super::coordinates::Change;
use crate::inference::Moments;
use crate::kernels::vector::{add_scaled, inner};
use crate::linalg::{Symmetric, moved};
use crate::model::{LinearModel, Summary};
use crate::newton::{Optimum, Quadratic, SAMPLING_RATE};

/// The relative variance of a Hessian from a step or two before the optimum, and of one that is
/// borrowed from later rows.
pub(super) const STALE_VARIANCE: f64 = 0.002;
const BORROWED_VARIANCE: f64 = 0.1;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Past {
    pub quadratic: Quadratic,
    /// The sums behind a covariance, at the centre.
    pub moments: Option<Moments>,
    /// The relative variance of the Hessian, if it is more than a diagonal.
    pub hessian_variance: f64,
    /// Σ w a Δη², for the distance from where the rows were expanded to the centre.
    pub movement: f64,
    /// How far the objective at the centre was above its least, and the relative error of the
    /// standard errors there.
    pub gap: f64,
    pub moment_error: f64,
    /// The parameters that were on their way to infinity.
    pub separated: Vec<usize>,
}

impl Past {
    pub(super) fn new(
        quadratic: Quadratic,
        moments: Option<Moments>,
        hessian_variance: f64,
    ) -> Self {
        let (movement, gap, moment_error, separated) = Default::default();
        let only_sums = |Moments(sums): Moments| {
            let Summary { moments, totals, windowed_curvature, .. } = sums;
            Moments(Summary { moments, totals, windowed_curvature, ..Summary::default() })
        };
        let moments = moments.filter(|sums| sums.0.clusters.ways() == 0).map(only_sums);
        Self { quadratic, moments, hessian_variance, movement, gap, moment_error, separated }
    }

    pub(super) fn after_fit(
        model: &LinearModel,
        optimum: Optimum,
        mut moments: Option<Moments>,
    ) -> Self {
        let Optimum { mut point, separated, is_sampled, .. } = optimum;
        // Cross-tables are too large to keep.
        if let Some(crossed) = point.rows.hessian.take_if(|_| model.is_crossed()) {
            point.rows.diagonal = crossed.diagonal();
        }
        // A covariance has a row and a column for each level, even of a factor that is eliminated.
        if let Some(Moments(sums)) =
            moments.as_mut().filter(|_| model.head() < model.dim() && !model.is_crossed())
        {
            let change = Change::in_full(model, model);
            sums.moments.iter_mut().for_each(|matrix| *matrix = change.matrix(matrix));
        }
        let stale = if model.family.facts().is_quadratic { 0.0 } else { STALE_VARIANCE };
        let variance = stale + if is_sampled { SAMPLING_RATE.recip() } else { 0.0 };
        Self { separated, ..Self::new(Quadratic::of(&point.theta, point.rows), moments, variance) }
    }

    pub(super) fn changed(&self, change: &Change) -> Self {
        let moments = self.moments.as_ref().filter(|_| !change.is_wide).map(|Moments(sums)| {
            let moments = sums.moments.iter().map(|matrix| change.matrix(matrix)).collect();
            let Summary { totals, windowed_curvature, .. } = *sums;
            Moments(Summary { moments, totals, windowed_curvature, ..Summary::default() })
        });
        let separated = self.separated.iter().map(|&j| change.place(j).0).collect();
        Self { quadratic: change.quadratic(&self.quadratic), moments, separated, ..*self }
    }

    /// [`Past::movement`] if `theta` were the centre.
    pub(super) fn movement_to(&self, theta: &[f64]) -> f64 {
        let step = moved(theta, -1.0, &self.quadratic.centre);
        self.movement + inner(&step, &self.quadratic.hessian.apply(&step)).max(0.0)
    }

    /// Adds the rows of `other`, whose Hessian has the same shape.
    pub(super) fn add(&mut self, other: &Self) {
        let [mine, theirs] = [&*self, other].map(|past| past.quadratic.totals.curvature);
        let share = if mine + theirs > 0.0 { theirs / (mine + theirs) } else { 0.5 };
        let mean = |mine: f64, theirs: f64| mine + share * (theirs - mine);
        let centres = self.quadratic.centre.iter().zip(&other.quadratic.centre);
        let centre: Vec<f64> = centres.map(|(&mine, &theirs)| mean(mine, theirs)).collect();
        self.movement = self.movement_to(&centre) + other.movement_to(&centre);
        self.quadratic.move_to(&centre);
        self.quadratic.add(1.0, &other.quadratic);
        self.hessian_variance = mean(self.hessian_variance, other.hessian_variance);
        (self.gap, self.moment_error) =
            (mean(self.gap, other.gap), mean(self.moment_error, other.moment_error));
        self.separated.extend(&other.separated);
        if let (Some(moments), Some(more)) = (&mut self.moments, &other.moments) {
            moments.add(more);
        }
    }

    /// A fit that stored no Hessian leaves only its diagonal. This takes the rest from `later`, the
    /// Hessian of that many other `rows` with that total `curvature`, as far as they can show it.
    pub(super) fn borrowing(&self, later: &Symmetric, rows: f64, curvature: f64) -> Self {
        let (own, credit) = (&self.quadratic, rows / (rows + later.head() as f64));
        let mut hessian = Symmetric::with_tail(later.head(), later.side() - later.head());
        if curvature > 0.0 {
            hessian.add(credit * own.totals.curvature / curvature, later);
        }
        let mut missing = own.hessian.diagonal();
        add_scaled(-1.0, &hessian.diagonal(), &mut missing);
        (0..).zip(missing).for_each(|(j, missing)| hessian.add_to_entry(j, j, missing.max(0.0)));
        let hessian_variance = BORROWED_VARIANCE + 1.0 - credit;
        Self { quadratic: Quadratic { hessian, ..own.clone() }, hessian_variance, ..self.clone() }
    }
}
