//! How the penalty differs from column to column, and the bounds on the slopes.

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, ensure};

/// A list is empty, or has a value for each variable: a numeric column, or a whole factor.
///
/// These names are part of the saved form.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ColumnTerms {
    pub standardize: bool,
    pub penalty_factor: Vec<f64>,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
}

impl ColumnTerms {
    pub(crate) fn factor(&self, variable: usize) -> f64 {
        self.penalty_factor.get(variable).copied().unwrap_or(1.0)
    }

    pub(crate) fn bounds(&self, variable: usize) -> (f64, f64) {
        let lower = self.lower.get(variable).copied().unwrap_or(f64::NEG_INFINITY);
        (lower, self.upper.get(variable).copied().unwrap_or(f64::INFINITY))
    }

    /// The allowed slope that has the least penalty.
    pub(crate) fn nearest_zero(&self, variable: usize) -> f64 {
        let (lower, upper) = self.bounds(variable);
        0f64.max(lower).min(upper)
    }

    pub(crate) fn is_bounded(&self) -> bool {
        self.lower.iter().chain(&self.upper).any(|bound| bound.is_finite())
    }

    /// The name of an option that is in use, if there is one.
    pub(crate) fn in_use(&self) -> Option<&'static str> {
        let options = [
            ("standardize", self.standardize),
            ("penalty_factor", !self.penalty_factor.is_empty()),
            ("bounds", self.is_bounded()),
        ];
        options.into_iter().find(|&(_, is_used)| is_used).map(|(name, _)| name)
    }

    pub(crate) fn check(&self) -> Result<()> {
        if let Some(factor) = self.penalty_factor.iter().find(|f| !(f.is_finite() && **f >= 0.0)) {
            let reason = format!("must be finite and not negative, got {factor}");
            return Err(Error::invalid("penalty_factor", reason));
        }
        for variable in 0..self.lower.len().max(self.upper.len()) {
            let (lower, upper) = self.bounds(variable);
            ensure!(
                lower <= upper && lower < f64::INFINITY && upper > f64::NEG_INFINITY,
                "bounds",
                "must leave each slope some finite value, got {lower} to {upper}"
            );
        }
        Ok(())
    }

    pub(crate) fn check_count(&self, variables: usize) -> Result<()> {
        let lists = [
            ("penalty_factor", &self.penalty_factor),
            ("bounds", &self.lower),
            ("bounds", &self.upper),
        ];
        for (argument, count) in lists.map(|(argument, list)| (argument, list.len())) {
            ensure!(
                count == 0 || count == variables,
                argument,
                "has {count} values, but needs {variables}: one for each numeric column and factor"
            );
        }
        Ok(())
    }

    /// The terms of these variables alone.
    pub(crate) fn select(&self, variables: impl Iterator<Item = usize> + Clone) -> Self {
        let [penalty_factor, lower, upper] = [&self.penalty_factor, &self.lower, &self.upper]
            .map(|list| variables.clone().filter_map(|at| list.get(at).copied()).collect());
        Self { standardize: self.standardize, penalty_factor, lower, upper }
    }
}
