//! Generalised linear models.

use std::sync::OnceLock;

use ndarray::{Array2, ArrayView1};

use super::evaluated::Evaluated;
use super::family::{Family, normal_cdf};
use super::finite_sum::{FiniteSum, Structure, parameters};
use super::linear::LinearModel;
use super::pass::{Rows, summarise};
use super::penalty::{Penalty, Regulariser};
use super::query::{Moment, Query, Summary};
use crate::control::Control;
use crate::design::{Dataset, check_total_weight};
use crate::error::{Error, Result, ensure};
use crate::kernels::dispatch;
use crate::linalg::{Symmetric, to_array};

/// The weighted mean loss of a linear model, plus a [`Penalty`].
///
/// The intercept, if there is one, is the first parameter. Softmax has one such block of
/// parameters for each class, one after another.
#[derive(Clone)]
pub struct Glm<'a> {
    pub(crate) data: Dataset<'a>,
    pub(crate) model: LinearModel,
    penalty: Penalty,
    pub(crate) total_weight: f64,
    mean_least_loss: OnceLock<f64>,
}

impl<'a> Glm<'a> {
    /// A model with no intercept and no penalty. It reads `X` once, to check it.
    pub fn new(data: Dataset<'a>, family: Family) -> Result<Self> {
        Self::checked(data, family, &Control::default())
    }

    /// [`Glm::new`] under a [`Control`].
    #[doc(hidden)]
    pub fn checked(data: Dataset<'a>, family: Family, control: &Control) -> Result<Self> {
        let is_plain = !data.x.factors().iter().any(|levels| levels.is_absorbed);
        ensure!(is_plain, "X", "has an absorbed factor, which only an Estimator can fit");
        if let Some(what) = family.checked()?.needs_exact_fit() {
            let other = "give theta or use the log link, or fit it with an estimator";
            return Err(Error::unsupported("a GLM problem", what, other));
        }
        let glm = Self::trusting(data, family)?;
        glm.data.x.check_finite("X", control)?;
        Ok(glm)
    }

    /// [`Glm::new`] for an `X` that has been checked before.
    #[doc(hidden)]
    pub fn trusting(data: Dataset<'a>, family: Family) -> Result<Self> {
        let family = family.checked()?;
        family.check_data(&data)?;
        let total_weight = data.total_weight();
        check_total_weight(total_weight)?;
        ensure!(data.x.ncols() > 0, "X", "has only factors without levels; it needs a column");
        let model = LinearModel::raw(family, data.x.ncols(), false)?;
        let (penalty, mean_least_loss) = Default::default();
        Ok(Self { data, model, penalty, total_weight, mean_least_loss })
    }

    /// Whether to fit an intercept, which is never penalised.
    #[must_use]
    pub fn fit_intercept(mut self, intercept: bool) -> Self {
        self.model.standardisation.intercept = intercept;
        self
    }

    /// Adds `l1`·‖w‖₁ + `l2`/2·‖w‖².
    pub fn penalised(mut self, penalty: Penalty) -> Result<Self> {
        penalty.check()?;
        self.penalty = penalty;
        Ok(self)
    }

    /// The Hessian at `x`, with the ridge term.
    pub fn hessian(&self, x: ArrayView1<f64>) -> Result<Array2<f64>> {
        self.hessian_with(x, &Control::default())
    }

    /// [`Glm::hessian`] under a [`Control`].
    pub fn hessian_with(&self, x: ArrayView1<f64>, control: &Control) -> Result<Array2<f64>> {
        let hessian = self.mean_hessian(&parameters(self, "x", x)?, control)?;
        Ok(to_array(hessian.to_mat().as_ref()))
    }

    pub(crate) fn mean_hessian(&self, x: &[f64], control: &Control) -> Result<Symmetric> {
        self.model.ensure_room_for_matrices(control)?;
        let query = Query { moments: vec![Moment::Hessian], ..Query::at(x) };
        let summary = self.pass(&query, control)?;
        ensure!(summary.is_finite(), "x", "is a point where the loss overflows; use a smaller one");
        let mut hessian = Symmetric::zeros(x.len());
        hessian.add(self.total_weight.recip(), &summary.moments[0]);
        hessian.add_diagonal(&Regulariser::of(self).l2);
        Ok(hessian)
    }

    /// The least-squares problem on the same rows, whose Hessian is XᵀWX everywhere.
    pub(crate) fn least_squares(&self) -> Self {
        let mut glm = self.clone();
        (glm.model.family, glm.data.offset) = (Family::Gaussian, None);
        glm
    }

    /// The same model on other rows, in which a row of weight `unit` is a term of weight one.
    pub(crate) fn on_rows<'b>(&self, data: Dataset<'b>, unit: f64) -> Glm<'b> {
        let total_weight = data.len() as f64 * if data.weights.is_some() { unit } else { 1.0 };
        let (model, mean_least_loss) = (self.model.clone(), OnceLock::new());
        Glm { data, model, penalty: self.penalty, total_weight, mean_least_loss }
    }

    pub(crate) fn pass(&self, query: &Query, control: &Control) -> Result<Summary> {
        summarise(&self.model, &self.data, Rows::all(&self.data), query, control)
    }

    /// The weight of term `k`, such that the terms' plain mean is the weighted mean loss.
    #[inline(always)]
    pub(crate) fn term_weight(&self, k: usize) -> f64 {
        let scale = |weights: &[f64]| weights[k] * (weights.len() as f64 / self.total_weight);
        self.data.weights.as_deref().map_or(1.0, scale)
    }

    /// The mean loss, from the sum of deviances.
    pub(crate) fn mean_loss(&self, deviance: f64) -> f64 {
        let least = self.mean_least_loss.get_or_init(|| {
            let loss =
                |(i, &y): (usize, &f64)| self.data.weight(i) * self.model.family.least_loss(y);
            self.data.y.iter().enumerate().map(loss).sum::<f64>() / self.total_weight
        });
        deviance / self.total_weight + least
    }

    fn term(&self, x: &[f64], k: usize) -> Result<Evaluated<'_>> {
        let mut row = Evaluated::new(&self.model, &self.data);
        let theta = row.tile.vectors(x);
        row.load(&self.model, &self.data, std::slice::from_ref(&(k..k + 1)), &theta)?;
        Ok(row)
    }

    /// Writes `scales ⊗ row` over `out`.
    fn spread(&self, row: &Evaluated, scales: impl Iterator<Item = f64>, out: &mut [f64]) {
        out.fill(0.0);
        for (block, scale) in out.chunks_exact_mut(self.model.standardisation.width()).zip(scales) {
            dispatch!(|simd| row.tile.row(0).add_to(simd, scale, block));
        }
    }
}

impl FiniteSum for Glm<'_> {
    fn n_samples(&self) -> usize {
        self.data.len()
    }

    fn dim(&self) -> usize {
        self.model.dim()
    }

    fn term_value(&self, x: &[f64], k: usize) -> Result<f64> {
        let least = self.model.family.least_loss(self.data.y[k]);
        Ok(self.term_weight(k) * (self.term(x, k)?.losses.deviance[0] + least))
    }

    fn term_gradient(&self, x: &[f64], k: usize, gradient: &mut [f64]) -> Result<()> {
        let row = self.term(x, k)?;
        self.spread(&row, row.losses.score.iter().map(|r| self.term_weight(k) * r), gradient);
        Ok(())
    }

    fn term_directional(&self, x: &[f64], k: usize, v: &[f64]) -> Result<f64> {
        let row = self.term(x, k)?;
        let blocks = v.chunks_exact(self.model.standardisation.width()).zip(&row.losses.score);
        let along = |(v, score)| score * dispatch!(|simd| row.tile.row(0).dot(simd, v));
        Ok(self.term_weight(k) * blocks.map(along).sum::<f64>())
    }

    /// The curvature and the row. For softmax, 1 and (e_c − p) ⊗ row, with class c drawn from p.
    fn term_hessian_factor(
        &self,
        x: &[f64],
        k: usize,
        noise: &[f64],
        factor: &mut [f64],
    ) -> Result<f64> {
        let mut row = self.term(x, k)?;
        row.use_newton_curvature(self.model.family, 0.0);
        let p = &row.losses.curvature;
        if let [curvature] = p[..] {
            self.spread(&row, [1.0].into_iter(), factor);
            return Ok(self.term_weight(k) * curvature);
        }
        let mut left = normal_cdf(noise[0]);
        let passed = p[..p.len() - 1].iter().take_while(|&p| {
            left -= p;
            left >= 0.0
        });
        let class = passed.count();
        let scales = p.iter().enumerate().map(|(c, p)| f64::from(u8::from(c == class)) - p);
        self.spread(&row, scales, factor);
        Ok(self.term_weight(k))
    }

    fn factor_noise(&self) -> usize {
        usize::from(self.model.family.outputs() > 1)
    }

    fn penalty(&self) -> Penalty {
        self.penalty
    }

    fn is_penalised(&self, j: usize) -> bool {
        !self.model.is_intercept(j)
    }

    fn mean_value(&self, x: &[f64], control: &Control) -> Result<f64> {
        Ok(self.mean_loss(self.pass(&Query::at(x), control)?.totals.deviance))
    }

    fn mean_gradient(&self, x: &[f64], control: &Control) -> Result<(Vec<f64>, Option<f64>)> {
        let Summary { mut gradient, totals, .. } = self.pass(&Query::at(x), control)?;
        let scale = if totals.deviance.is_finite() { self.total_weight.recip() } else { f64::NAN };
        gradient.iter_mut().for_each(|g| *g *= scale);
        Ok((gradient, Some(self.mean_loss(totals.deviance))))
    }

    fn structure(&self) -> Structure<'_> {
        Structure::Linear(self)
    }
}
