//! What can go wrong, and the checks that most arguments share.

/// The result of anything that can fail.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a call was refused or abandoned. Each message names the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An argument has the wrong shape, or a value outside its range.
    #[error("{argument} {reason}")]
    Invalid {
        /// The argument's name.
        argument: &'static str,
        /// What is wrong with it, and what would be right.
        reason: String,
    },
    /// An array holds NaN or an infinity.
    #[error(
        "{argument} contains {} at row {row}{}; drop that row or fill the value in",
        if value.is_nan() { "NaN" } else { "infinity" },
        column.map(|j| format!(", column {j}")).unwrap_or_default()
    )]
    NotFinite {
        /// The argument's name.
        argument: &'static str,
        /// The first offending row.
        row: usize,
        /// Its column, if the argument is a matrix.
        column: Option<usize>,
        /// The offending value.
        value: f64,
    },
    /// Two parts that are each valid cannot work together.
    #[error("{method} cannot be used with {problem}; {alternative}")]
    Unsupported {
        /// The solver or option.
        method: String,
        /// The problem, or the feature of it that is in the way.
        problem: String,
        /// What to use instead.
        alternative: String,
    },
    /// An objective lacks something that was asked of it.
    #[error("the objective does not provide {0}; supply them, or use scors")]
    Missing(&'static str),
    /// The call would need more memory than there is. Nothing was allocated.
    #[error(
        "{what} would take {:.3} GB of memory, and {:.3} GB is available; {remedy}",
        needed / 1e9,
        available / 1e9
    )]
    TooLarge {
        /// What does not fit.
        what: &'static str,
        /// Bytes needed.
        needed: f64,
        /// Bytes that the process may use.
        available: f64,
        /// How to need less.
        remedy: &'static str,
    },
    /// Saved state is truncated, corrupt or from a newer release.
    #[error("the saved state cannot be read: {0}")]
    State(String),
    /// The run was asked to stop.
    #[error("the run was interrupted")]
    Interrupted,
    /// An error from the caller's own objective, source or observer, passed on unchanged.
    #[error(transparent)]
    External(Box<dyn std::error::Error + Send + Sync>),
}

impl Error {
    pub(crate) fn invalid(argument: &'static str, reason: impl Into<String>) -> Self {
        Self::Invalid { argument, reason: reason.into() }
    }

    pub(crate) fn unsupported(
        method: impl Into<String>,
        problem: impl Into<String>,
        alternative: impl Into<String>,
    ) -> Self {
        Self::Unsupported {
            method: method.into(),
            problem: problem.into(),
            alternative: alternative.into(),
        }
    }

    /// Finite input whose products leave the range of an `f64`.
    pub(crate) fn overflow() -> Self {
        Self::invalid(
            "X, y, sample_weight or offset",
            "holds values so large that the objective overflows; rescale or remove them",
        )
    }
}

/// Returns [`Error::Invalid`] for `argument`, with a formatted reason, unless `condition` holds.
macro_rules! ensure {
    ($condition:expr, $argument:expr, $($reason:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::error::Error::invalid($argument, format!($($reason)+)));
        }
    };
}
pub(crate) use ensure;

pub(crate) fn positive(argument: &'static str, value: f64) -> Result<()> {
    ensure!(value > 0.0 && value.is_finite(), argument, "must be positive and finite, got {value}");
    Ok(())
}

pub(crate) fn non_negative(argument: &'static str, value: f64) -> Result<()> {
    ensure!(
        value >= 0.0 && value.is_finite(),
        argument,
        "must be finite and not negative, got {value}"
    );
    Ok(())
}

pub(crate) fn finite(argument: &'static str, values: &[f64]) -> Result<()> {
    match first_where(values, |v| !v.is_finite()) {
        None => Ok(()),
        Some(row) => Err(Error::NotFinite { argument, row, column: None, value: values[row] }),
    }
}

/// `position`, for a match that is rarely there: the first sweep has no exit, so it vectorises.
pub(crate) fn first_where(values: &[f64], is_bad: impl Fn(f64) -> bool) -> Option<usize> {
    let any = values.iter().fold(false, |any, &v| any | is_bad(v));
    any.then(|| values.iter().position(|&v| is_bad(v))).flatten()
}
