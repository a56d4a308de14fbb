//! The curvature and the leverage of a linear model's rows, and the Hessian of a sample of them.

use std::ops::Range;

use crate::control::Control;
use crate::design::{GramSum, Pick, Row, Vectors};
use crate::error::Result;
use crate::linalg::{Factor, Symmetric};
use crate::model::implicit::scalar_step;
use crate::model::{Evaluated, FiniteSum, Glm, Losses, Regulariser};
use crate::sampling::{fraction, mix, sketch_noise};

/// Vectors in a sketch of H⁻¹. With seven, one leverage in thirty comes out under a quarter of
/// its value, and with the parameters they fill two kernel blocks.
pub(super) const SKETCH: usize = 7;
/// The diagonal is raised by this share before it is factored, so that a direction which no row
/// has shown gives a row a huge leverage, and not none. With the second share no pivoting is
/// needed, whose order would let rounding change the sketch.
const JITTER: [f64; 2] = [1e-11, 1e-8];
/// Where a smooth loss is nearer its least than this, in η, its deviance may be rounding.
const NEAR: f64 = 1e-3;

/// The factor of `hessian`, and [`SKETCH`] vectors s with E[Σ (s·x)²] = xᵀH⁻¹x.
pub(super) fn factor_and_sketch(
    problem: &dyn FiniteSum,
    mut hessian: Symmetric,
    seed: u64,
) -> (Factor, Vec<f64>) {
    let diagonal = hessian.diagonal();
    let mut raised = |share: &dyn Fn(usize) -> f64| {
        hessian
            .add_diagonal(&(0..diagonal.len()).map(|j| share(j) * diagonal[j]).collect::<Vec<_>>());
        Factor::new(&hessian)
    };
    // An intercept is not raised, so a column that has been constant so far takes none of its
    // steps. They would throw out the first row in which that column differs.
    let factor = raised(&|j| if problem.is_penalised(j) { JITTER[0] } else { 0.0 });
    let is_plain =
        factor.is_accurate() && factor.rank() == diagonal.iter().filter(|&&h| h > 0.0).count();
    let unpivoted = (!is_plain).then(|| raised(&|_| JITTER[1]));
    let sketch = unpivoted.as_ref().unwrap_or(&factor).sketch(SKETCH, sketch_noise(SKETCH, seed));
    (factor, sketch)
}

/// One term. For softmax, η is the contrast of the row's own class with the others.
#[derive(Clone, Copy, Default)]
pub(super) struct Measure {
    /// The size of the loss's derivative in η, with the term's weight.
    pub score: f64,
    /// The second derivative or, if it is larger, that of the parabola with the loss's value,
    /// score and least value. So a badly fitted row has curvature even where its loss is straight.
    pub curvature: f64,
    /// xᵀH⁻¹x: how far a step along H⁻¹x moves η.
    pub variance: f64,
    /// The trace of H⁻¹ times the term's Hessian.
    pub leverage: f64,
}

/// A few rows at one point.
pub(super) struct Scan<'a> {
    glm: &'a Glm<'a>,
    rows: Evaluated<'a>,
    vectors: Vectors,
    runs: Vec<Range<usize>>,
    terms: Vec<usize>,
    picks: Vec<Pick>,
    has_kink: bool,
}

impl<'a> Scan<'a> {
    pub(super) fn new(glm: &'a Glm<'a>, x: &[f64], sketch: &[f64]) -> Self {
        let rows = Evaluated::new(&glm.model, &glm.data);
        let vectors = rows.tile.vectors(&[x, sketch].concat());
        let (runs, terms, picks) = Default::default();
        let has_kink = glm.model.family.facts().kink.is_some();
        Self { glm, rows, vectors, runs, terms, picks, has_kink }
    }

    pub(super) fn move_to(&mut self, x: &[f64], sketch: &[f64]) {
        self.vectors = self.rows.tile.vectors(&[x, sketch].concat());
    }

    /// Calls `visit(scan, i, k)` for each of `terms`, where `i` is the place of term `k` in the
    /// scan. Rows that it picks are added to `sum`.
    pub(super) fn visit(
        &mut self,
        mut terms: impl Iterator<Item = usize>,
        mut sum: Option<&mut GramSum>,
        control: &Control,
        mut visit: impl FnMut(&mut Self, usize, usize),
    ) -> Result<()> {
        loop {
            self.terms.clear();
            self.terms.extend(terms.by_ref().take(self.rows.tile.capacity()));
            if self.terms.is_empty() {
                return Ok(());
            }
            self.runs.clear();
            let runs = self.terms.chunk_by(|a, b| a + 1 == *b);
            self.runs.extend(runs.map(|run| run[0]..run[0] + run.len()));
            self.rows.load(&self.glm.model, &self.glm.data, &self.runs, &self.vectors)?;
            self.rows.use_newton_curvature(self.glm.model.family, 0.0);
            for i in 0..self.terms.len() {
                if self.rows.weight[i] > 0.0 {
                    visit(self, i, self.terms[i]);
                }
            }
            sum.iter_mut().for_each(|sum| self.rows.tile.add_picks(&self.picks, sum));
            self.picks.clear();
            control.poll()?;
        }
    }

    pub(super) fn row(&self, i: usize) -> Row<'_> {
        self.rows.tile.row(i)
    }

    fn weight(&self, i: usize) -> f64 {
        self.glm.term_weight(self.terms[i])
    }

    /// The derivative of term `i` in its linear predictor number `output`.
    pub(super) fn score(&self, i: usize, output: usize) -> f64 {
        self.weight(i) * self.rows.losses.score[output * self.terms.len() + i]
    }

    fn probability(&self, i: usize, class: usize) -> f64 {
        self.rows.losses.curvature[class * self.terms.len() + i]
    }

    /// The curvature of term `i`, which is `measure`, in its linear predictor number `output`.
    pub(super) fn curvature_in(&self, i: usize, output: usize, measure: Measure) -> f64 {
        if self.glm.model.family.outputs() == 1 || output == self.rows.y[i] as usize {
            return measure.curvature;
        }
        let p = self.probability(i, output);
        let secant = if measure.score > 0.0 { measure.curvature / measure.score } else { 0.0 };
        self.weight(i) * p * secant.max(1.0 - p)
    }

    #[inline]
    pub(super) fn measure(&self, i: usize) -> Measure {
        let (n, outputs, losses) =
            (self.terms.len(), self.glm.model.family.outputs(), &self.rows.losses);
        let own = if outputs == 1 { 0 } else { self.rows.y[i] as usize };
        let score = losses.score[own * n + i].abs();
        let exact = losses.curvature[own * n + i] * if outputs == 1 { 1.0 } else { score };
        let twice = 2.0 * losses.deviance[i];
        let is_far = twice > if self.has_kink { 0.0 } else { NEAR * score };
        let curvature = if is_far { exact.max(score / twice * score) } else { exact };

        let (mut variance, mut others) = (0.0, 0.0);
        for sketched in self.rows.predictors.chunks_exact(outputs * n).skip(1) {
            let (mut contrast, first) = (sketched[i], sketched[own * n + i]);
            if outputs > 1 {
                // A softmax's leverage is the variance of the sketched predictors over the classes.
                let classes =
                    (0..outputs).map(|c| (self.probability(i, c), sketched[c * n + i] - first));
                let (mean, square) =
                    classes.fold((0.0, 0.0), |(m, s), (p, z)| (m + p * z, s + p * z * z));
                contrast = if score > 0.0 { mean / score } else { 0.0 };
                others += (square - score * contrast * contrast).max(0.0);
            }
            variance += contrast * contrast;
        }
        let weight = self.weight(i);
        let leverage = weight * (curvature * variance + others);
        Measure { score: weight * score, curvature: weight * curvature, variance, leverage }
    }

    /// Replaces term `i`, which is `measure` and has one output, by its quadratic at the end of an
    /// implicit step of this `gain`. Returns that quadratic's derivative here, and how far the end
    /// is.
    pub(super) fn look_ahead(&self, i: usize, measure: &mut Measure, gain: f64) -> (f64, f64) {
        let (family, weight, mut losses) =
            (self.glm.model.family, self.weight(i), Losses::default());
        let (eta, y) = (self.rows.predictors[i], self.rows.y[i]);
        let end = scalar_step(family, (eta, y), weight * gain, &mut losses);
        family.evaluate(&[end], &[y], &mut losses);
        family.newton_curvature(0.0, &[end], &[y], &mut losses.curvature);
        let curvature = weight * losses.curvature[0];
        let score = weight * losses.score[0] + curvature * (eta - end);
        let (variance, leverage) = (measure.variance, curvature * measure.variance);
        *measure = Measure { score: score.abs(), curvature, variance, leverage };
        (score, (eta - end).abs())
    }

    /// Adds `scale` times the Hessian of term `i`, with the curvature of `measure`.
    pub(super) fn pick(&mut self, i: usize, measure: Measure, scale: f64) {
        let outputs = self.glm.model.family.outputs();
        if outputs == 1 {
            return self.picks.push(Pick { row: i, pair: 0, weight: scale * measure.curvature });
        }
        let (own, scale) = (self.rows.y[i] as usize, scale * self.weight(i));
        let secant = if measure.score > 0.0 { measure.curvature / measure.score } else { 1.0 };
        let factor = |scan: &Self, c| if c == own { secant } else { scan.probability(i, c) };
        for (k, l) in (1..outputs).flat_map(|k| (0..k).map(move |l| (k, l))) {
            let weight = scale * factor(self, k) * factor(self, l);
            self.picks.push(Pick { row: i, pair: GramSum::pair(k, l), weight });
        }
    }
}

pub(super) fn empty_sum(glm: &Glm) -> GramSum {
    GramSum::of_tiles(&glm.model.standardisation, glm.model.family.outputs())
}

/// The Hessian at `x`, ridge included, from a sample that has row k with probability `chance(k)`.
pub(super) fn sampled_hessian(
    glm: &Glm,
    x: &[f64],
    chance: impl Fn(usize) -> f64,
    seed: u64,
    control: &Control,
) -> Result<Symmetric> {
    let (n, mut sum) = (glm.n_samples(), empty_sum(glm));
    let sample = (0..n).filter(|&k| fraction(mix(seed, k as u64)) < chance(k));
    Scan::new(glm, x, &[]).visit(sample, Some(&mut sum), control, |scan, i, k| {
        scan.pick(i, scan.measure(i), 1.0 / (n as f64 * chance(k).min(1.0)));
    })?;
    let mut hessian = sum.finish();
    hessian.add_diagonal(&Regulariser::of(glm).l2);
    Ok(hessian)
}
