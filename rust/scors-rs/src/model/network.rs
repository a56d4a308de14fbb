//! A classifier with one hidden layer.

use ndarray::{Array2, ArrayView1};
use rand_distr::{Distribution, StandardNormal};

use super::family::Losses;
use super::{Family, FiniteSum, Penalty, Structure, parameters};
use crate::control::Control;
use crate::design::{Dataset, Matrix, Standardisation, Tile, check_total_weight};
use crate::error::{Result, ensure};
use crate::kernels::dispatch;
use crate::kernels::vector::{add_scaled, inner};
use crate::memory::ensure_room;
use crate::sampling::{Purpose, generator};

/// The function applied to each hidden unit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Activation {
    /// max(0, z).
    #[default]
    Relu,
    /// tanh z.
    Tanh,
    /// 1 / (1 + e⁻ᶻ).
    Sigmoid,
}

impl Activation {
    fn apply(self, z: f64) -> f64 {
        match self {
            Self::Relu if z < 0.0 => 0.0,
            Self::Relu => z,
            Self::Tanh => z.tanh(),
            Self::Sigmoid => 1.0 / (1.0 + (-z).exp()),
        }
    }

    /// The derivative, given the function's value.
    fn derivative(self, value: f64) -> f64 {
        match self {
            Self::Relu => f64::from(u8::from(value > 0.0)),
            Self::Tanh => 1.0 - value * value,
            Self::Sigmoid => value * (1.0 - value),
        }
    }
}

/// The mean cross-entropy of a network with one hidden layer and a softmax output.
///
/// The parameters are a row for each hidden unit and then a row for each class, and each row
/// begins with its bias. Biases are not penalised. The default start is random, from the seed.
#[derive(Clone)]
pub struct FeedForward<'a> {
    data: Dataset<'a>,
    standardisation: Standardisation,
    hidden: usize,
    output: Family,
    activation: Activation,
    penalty: Penalty,
    mean_weight: f64,
}

/// One row on its way through the network.
struct Forward {
    tile: Tile<'static>,
    /// A one, then the hidden units.
    hidden: Vec<f64>,
    /// The classes' linear predictors.
    eta: Vec<f64>,
}

impl<'a> FeedForward<'a> {
    /// A network of `hidden` units, for labels 0, 1, 2 and so on.
    pub fn new(data: Dataset<'a>, hidden: usize, activation: Activation) -> Result<Self> {
        ensure!(hidden > 0, "hidden", "must be at least 1, got 0");
        ensure!(data.offset.is_none(), "offset", "has no meaning for a network; leave it out");
        let classes = data.y.iter().copied().fold(1.0, f64::max) + 1.0;
        let count = (hidden as f64 + 1.0) * (data.x.ncols() as f64 + 1.0 + classes);
        ensure_room("the network", 24.0 * count, "use fewer hidden units or classes")?;
        let output = Family::Softmax { classes: classes as usize };
        output.check_data(&data)?;
        check_total_weight(data.total_weight())?;
        data.x.check_finite("X", &Control::default())?;
        let standardisation = Standardisation::identity(data.x.ncols(), true);
        let mean_weight = data.total_weight() / data.len() as f64;
        Ok(Self {
            data,
            standardisation,
            hidden,
            output,
            activation,
            penalty: Penalty::default(),
            mean_weight,
        })
    }

    /// Adds `l1`·‖w‖₁ + `l2`/2·‖w‖².
    pub fn penalised(mut self, penalty: Penalty) -> Result<Self> {
        penalty.check()?;
        self.penalty = penalty;
        Ok(self)
    }

    /// The probability of each class for each of `rows`, under the parameters `x`.
    pub fn predict_proba<'b>(
        &self,
        x: ArrayView1<f64>,
        rows: impl Into<Matrix<'b>>,
    ) -> Result<Array2<f64>> {
        let (x, rows) = (parameters(self, "x", x)?, rows.into());
        rows.check_columns(self.standardisation.columns)?;
        rows.check_finite("X", &Control::default())?;
        let shape = (rows.nrows(), self.output.outputs());
        ensure_room("the result", shape.0 as f64 * shape.1 as f64, "predict fewer rows at a time")?;
        let mut out = Array2::zeros(shape);
        for (i, mut out) in out.rows_mut().into_iter().enumerate() {
            let mut eta = self.forward(&x, &rows, i)?.eta;
            self.output.invert_link(&mut eta);
            ensure!(!eta[0].is_nan(), "x", "makes the network overflow at row {i}; rescale X");
            out.assign(&ArrayView1::from(&eta));
        }
        Ok(out)
    }

    /// Where the output layer's parameters begin.
    fn split(&self) -> usize {
        self.hidden * self.standardisation.width()
    }

    fn forward(&self, x: &[f64], rows: &Matrix, i: usize) -> Result<Forward> {
        let mut tile = Tile::new(rows, &self.standardisation);
        tile.load_range(rows, &self.standardisation, i..i + 1)?;
        let (first, second) = x.split_at(self.split());
        let unit =
            |weights| self.activation.apply(dispatch!(|simd| tile.row(0).dot(simd, weights)));
        let units = first.chunks_exact(self.standardisation.width()).map(unit);
        let hidden: Vec<f64> = [1.0].into_iter().chain(units).collect();
        let eta = second.chunks_exact(hidden.len()).map(|w| inner(w, &hidden)).collect();
        Ok(Forward { tile, hidden, eta })
    }

    fn losses(&self, x: &[f64], k: usize) -> Result<(Forward, Losses, f64)> {
        let (forward, mut losses) = (self.forward(x, &self.data.x, k)?, Losses::default());
        self.output.evaluate(&forward.eta, &self.data.y[k..=k], &mut losses);
        Ok((forward, losses, self.data.weight(k) / self.mean_weight))
    }
}

impl FiniteSum for FeedForward<'_> {
    fn n_samples(&self) -> usize {
        self.data.len()
    }

    fn dim(&self) -> usize {
        self.split() + self.output.outputs() * (self.hidden + 1)
    }

    fn term_value(&self, x: &[f64], k: usize) -> Result<f64> {
        self.losses(x, k).map(|(_, losses, weight)| weight * losses.deviance[0])
    }

    fn term_gradient(&self, x: &[f64], k: usize, gradient: &mut [f64]) -> Result<()> {
        let (Forward { tile, hidden, .. }, losses, weight) = self.losses(x, k)?;
        gradient.fill(0.0);
        let (first, second) = gradient.split_at_mut(self.split());
        let mut back = vec![0.0; hidden.len()];
        let weights = x[self.split()..].chunks_exact(hidden.len());
        for ((out, weights), r) in
            second.chunks_exact_mut(hidden.len()).zip(weights).zip(losses.score)
        {
            add_scaled(weight * r, &hidden, out);
            add_scaled(weight * r, weights, &mut back);
        }
        for (unit, out) in (1..).zip(first.chunks_exact_mut(self.standardisation.width())) {
            let derivative = back[unit] * self.activation.derivative(hidden[unit]);
            if derivative != 0.0 {
                dispatch!(|simd| tile.row(0).add_to(simd, derivative, out));
            }
        }
        Ok(())
    }

    /// By the chain rule from the inputs on, which skips the units that `v` does not move.
    fn term_directional(&self, x: &[f64], k: usize, v: &[f64]) -> Result<f64> {
        let (Forward { tile, hidden, .. }, losses, weight) = self.losses(x, k)?;
        let (first, second) = v.split_at(self.split());
        let classes = second.chunks_exact(hidden.len()).zip(&losses.score);
        let mut sum: f64 = classes.map(|(v, score)| score * inner(v, &hidden)).sum();
        for (unit, v) in (1..).zip(first.chunks_exact(self.standardisation.width())) {
            let change = dispatch!(|simd| tile.row(0).dot(simd, v));
            if change != 0.0 {
                let weights = x[self.split() + unit..].iter().step_by(hidden.len());
                let back: f64 = weights.zip(&losses.score).map(|(w, score)| w * score).sum();
                sum += back * self.activation.derivative(hidden[unit]) * change;
            }
        }
        Ok(weight * sum)
    }

    fn structure(&self) -> Structure<'_> {
        Structure::Network
    }

    fn penalty(&self) -> Penalty {
        self.penalty
    }

    fn is_penalised(&self, j: usize) -> bool {
        match j.checked_sub(self.split()) {
            None => !j.is_multiple_of(self.standardisation.width()),
            Some(j) => !j.is_multiple_of(self.hidden + 1),
        }
    }

    /// Biases of zero, and normal weights of variance 1 / (the unit's inputs).
    fn start(&self, seed: u64) -> Vec<f64> {
        let mut rng = generator(seed, Purpose::Start);
        let weight = |j| {
            let inputs = if j < self.split() { self.standardisation.columns } else { self.hidden };
            let noise: f64 = StandardNormal.sample(&mut rng);
            if self.is_penalised(j) { noise / (inputs as f64).sqrt() } else { 0.0 }
        };
        (0..self.dim()).map(weight).collect()
    }
}
