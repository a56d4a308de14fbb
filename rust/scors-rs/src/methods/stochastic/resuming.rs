//! The saved form of a run, and the check that a call which resumes it has the same options.

use std::collections::BTreeMap;
use std::fmt::Display;

use ndarray::ArrayView1;
use serde::{Deserialize, Serialize};

use super::adaptive::SavedMemory;
use super::averaging::SavedAverage;
use super::streaming_newton::SavedPass;
use super::whitened::Epoch;
use super::{Average, Common, PowerStep};
use crate::encoding::{Floats, packed, require};
use crate::error::{Result, ensure};
use crate::linalg::Symmetric;
use crate::model::{FiniteSum, Structure};
use crate::optim::{Method, first_iterate};
use crate::sampling::{Generator, RowOrder, SavedRows, mix};

/// No run gets this far, and counts below it cannot overflow.
pub(super) const LARGEST_COUNT: u64 = 1 << 60;

/// A new run has only its options and its start. Each part is taken out, and checked, by the
/// method that uses it, which puts it back at the end.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Snapshot {
    options: BTreeMap<String, String>,
    pub n_iter: u64,
    #[serde(with = "packed")]
    pub x: Vec<f64>,
    pub average: Option<SavedAverage>,
    pub rows: Option<SavedRows>,
    /// A default step that was worked out at the start: its scale, power and offset.
    pub step: Option<[f64; 3]>,
    /// SCORS: the generator of its directions, and their frozen or adaptive probabilities.
    pub directions: Option<Generator>,
    pub probabilities: Option<Floats>,
    pub memory: Option<SavedMemory>,
    /// Adagrad's sums of squares.
    pub squares: Option<Floats>,
    pub epoch: Option<Epoch>,
    pub pass: Option<SavedPass>,
}

impl Snapshot {
    pub(super) fn with_state_of(self, other: Self) -> Self {
        Self { options: self.options, ..other }
    }

    /// The step of the run so far or, for a new one, the one that `choose` gives from the start.
    pub(super) fn step_or(
        &mut self,
        choose: impl FnOnce(&[f64]) -> Result<PowerStep>,
    ) -> Result<PowerStep> {
        let step = self.step.map_or_else(|| choose(&self.x), PowerStep::restore)?;
        self.step = Some(step.save());
        Ok(step)
    }
}

pub(super) trait Resumable: Method {
    fn save(&mut self, saved: &mut Snapshot);
}

/// The upper triangle, row by row.
pub(super) fn flatten(matrix: &Symmetric) -> Floats {
    Floats(
        (0..matrix.side()).flat_map(|i| &matrix.upper(i)[..matrix.side() - i]).copied().collect(),
    )
}

pub(super) fn unflatten(values: Floats, side: usize) -> Result<Symmetric> {
    let values = values.of_len(side * (side + 1) / 2, "a Hessian")?;
    require(values.iter().all(|x| x.is_finite()), "a Hessian that is not finite")?;
    Ok(Symmetric::from_fn(side, |i, j| values[i * side - i * (i + 1) / 2 + j]))
}

/// Options by name, each as text that no release may change.
pub(super) type Options = Vec<(&'static str, String)>;

pub(super) fn or_default(value: Option<impl Display>) -> String {
    value.map_or_else(|| "the default".into(), |value| value.to_string())
}

pub(super) fn digest<'a>(values: impl IntoIterator<Item = &'a f64>) -> String {
    let hash = values.into_iter().fold(0, |hash, value| mix(hash, value.to_bits()));
    format!("an array with checksum {hash:016x}")
}

fn describe(problem: &dyn FiniteSum) -> String {
    let kind = match problem.structure() {
        Structure::Linear(glm) => {
            let intercept = if glm.model.standardisation.intercept { "with" } else { "without" };
            format!("a {} model {intercept} an intercept", glm.model.family.facts().name)
        }
        Structure::Median(_) => "a geometric median".into(),
        Structure::Network => "a network".into(),
        Structure::General => "a finite sum".into(),
    };
    let lasso = if problem.penalty().l1 > 0.0 { " and an L1 penalty" } else { "" };
    format!("{kind}, of {} parameters{lasso}", problem.dim()).to_lowercase()
}

impl Common {
    fn options(&self) -> Options {
        let step = |step: PowerStep| format!("{}/(n + {})^{}", step.scale, step.offset, step.power);
        let average = match self.average {
            Average::None => "none".into(),
            Average::Uniform => "uniform".into(),
            Average::Logarithmic { power } => format!("log to the power {power}"),
        };
        let order = match self.order {
            RowOrder::Replacement => "replacement",
            RowOrder::Shuffled => "shuffled",
            RowOrder::Sequential => "sequential",
        };
        vec![
            ("step", or_default(self.step.map(step))),
            ("seed", self.seed.to_string()),
            ("random_scaling", self.random_scaling.to_string()),
            ("average", average),
            ("burn_in", self.burn_in.to_string()),
            ("order", order.into()),
        ]
    }

    /// The state to go on from: a checked start, or the run that is resumed.
    pub(super) fn begin(
        &self,
        solver: &str,
        own: Options,
        problem: &dyn FiniteSum,
        x0: Option<ArrayView1<f64>>,
    ) -> Result<Snapshot> {
        let x = first_iterate(problem, x0, self.seed)?;
        let mut what = vec![("solver", solver.into()), ("problem", describe(problem))];
        if let Structure::Linear(glm) = problem.structure() {
            what.push(("link", glm.model.family.facts().link.name()));
        }
        let options = [what, self.options(), own].concat();
        let Some(checkpoint) = &self.resume else {
            let options = options.into_iter().map(|(name, value)| (name.into(), value)).collect();
            return Ok(Snapshot { options, x, ..Snapshot::default() });
        };
        ensure!(x0.is_none(), "x0", "cannot be given with resume, which has its own iterate");
        let saved: Snapshot = checkpoint.read()?;
        for (name, now) in &options {
            let then = saved.options.get(*name).unwrap_or(now);
            ensure!(
                then == now,
                "resume",
                "is a run whose {name} was {then}, but here it is {now}; keep it as it was, or \
                 start a new run from that one's x"
            );
        }
        require(saved.x.len() == x.len() && saved.n_iter < LARGEST_COUNT, "a wrong size")?;
        require(saved.x.iter().all(|x| x.is_finite()), "an iterate that is not finite")?;
        Ok(saved)
    }
}
