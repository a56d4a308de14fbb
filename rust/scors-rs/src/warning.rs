//! Findings that leave an answer usable, but that its user must know of.

use std::fmt;

/// A reason to doubt an answer. Its text names the cause and the remedy.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Warning {
    /// The iterates left the range in which they mean anything.
    Diverged {
        /// The iteration by which that was seen.
        iteration: u64,
    },
    /// The tolerance was not reached.
    NotConverged {
        /// The iterations made.
        iterations: u64,
    },
    /// A stochastic run ended much further from the optimum than its number of steps explains.
    FarFromOptimum {
        /// A lower bound on the gap, in units of the exact fit's own expected excess loss.
        floors: f64,
    },
    /// The likelihood has no maximum: some coefficients would grow without end.
    Separated,
    /// The data do not determine some coefficients.
    Collinear {
        /// The columns of `X` involved, counted from zero.
        columns: Vec<usize>,
    },
    /// Some columns are so nearly collinear that their coefficients hang on `X`'s last digits.
    IllConditioned {
        /// The columns of `X` involved, counted from zero.
        columns: Vec<usize>,
    },
    /// Some coefficients rest on rows that are fitted exactly, so they have no robust error.
    NoResidual {
        /// The columns of `X` involved, counted from zero.
        columns: Vec<usize>,
    },
    /// The recent rows of a stream that forgets say almost nothing of some coefficients.
    Faded {
        /// The columns of `X` involved, counted from zero.
        columns: Vec<usize>,
    },
    /// Some absorbed levels have no events, or only events, and their rows were left out.
    InfiniteEffects {
        /// How many levels.
        levels: usize,
    },
    /// A stream's estimate is far from the exact fit, for the order of its rows and the few it
    /// keeps.
    Order,
    /// A stream's estimate is far from the exact fit, because it is too wide to keep a Hessian.
    NoHessian,
    /// A stream keeps too few rows to get its standard errors within about 10% of an exact fit's.
    RoughErrors,
    /// There are no more rows than parameters, so the noise cannot be estimated.
    NoResidualFreedom,
    /// The optimum gives some row a mean at the end of what the family allows.
    OnEdge,
    /// A negative binomial's θ is infinite, so the fit is Poisson's.
    NotOverdispersed,
    /// There are too few clusters for their errors to be trusted.
    FewClusters {
        /// How many, in the way that has fewest.
        clusters: usize,
    },
    /// A two-way covariance had negative eigenvalues, which were set to zero.
    RepairedCovariance,
    /// The robust covariance has taken a binomial's trials for copies of its share.
    TrialsAsRows,
}

impl Warning {
    /// The text, with `name` applied to each column's index.
    pub fn describe(&self, name: impl Fn(usize) -> String) -> String {
        const SHOWN: usize = 10;
        let list = |columns: &[usize]| {
            let mut names: Vec<_> = columns.iter().take(SHOWN).map(|&j| name(j)).collect();
            if columns.len() > SHOWN {
                names.push(format!("and {} more", columns.len() - SHOWN));
            }
            names.join(", ")
        };
        match self {
            Self::Diverged { iteration } => format!(
                "the run diverged by iteration {iteration} and was stopped; use a smaller step \
                 (or leave it to its default), or standardise the columns"
            ),
            Self::NotConverged { iterations } => format!(
                "the solver did not converge in {iterations} iterations; raise max_iter, loosen \
                 tol or add a penalty"
            ),
            Self::FarFromOptimum { floors } => format!(
                "the run ended far from the optimum: its objective is too high by at least \
                 {floors:.0} times the exact fit's own statistical error; leave the step to its \
                 default, make more steps, start nearer, or use minimize"
            ),
            Self::Separated => "the data are separated: some combination of the columns predicts \
                 a class, or a zero response, without error, so the optimum is at infinity and \
                 the size of those coefficients is arbitrary; add a penalty (alpha or l2), or \
                 merge rare levels"
                .into(),
            Self::Collinear { columns } => format!(
                "X is rank-deficient or too ill-conditioned: columns [{}] are constant, \
                 duplicated or collinear (with each other or with absorbed effects), or there are \
                 fewer rows than columns, so their coefficients are not identified and one of the \
                 best fits is returned; drop redundant columns or add a penalty (alpha or l2)",
                list(columns)
            ),
            Self::IllConditioned { columns } => format!(
                "X is ill-conditioned: columns [{}] are collinear to about one part in a million. \
                 The fit is the optimum for the values given, but their coefficients hang on the \
                 last digits of those; centre a variable before taking its powers, drop redundant \
                 columns or add a penalty (alpha or l2)",
                list(columns)
            ),
            Self::NoResidual { columns } => format!(
                "the coefficients of columns [{}] rest on rows that are fitted exactly, such as a \
                 level with one row, so their robust errors cannot be estimated and are given as \
                 infinite; merge rare levels, or use the model covariance",
                list(columns)
            ),
            Self::Faded { columns } => format!(
                "the recent rows say almost nothing of columns [{}]: they have ceased to vary, or \
                 the data are separated, so the errors that rest on them are given as infinite; \
                 lengthen half_life, add a penalty (alpha or l2), or merge rare levels",
                list(columns)
            ),
            Self::InfiniteEffects { levels } => format!(
                "{levels} absorbed level(s) have no events, or only events, so they are separated: \
                 their effects are infinite, and their rows were left out of the fit. The other \
                 coefficients do not depend on them; drop those rows to silence this"
            ),
            Self::Order => {
                "the one-pass estimate is far from the exact fit (the stream error says \
                 how far): the estimate has moved since most rows were let go, as it does when \
                 their order is not random, and too few were kept to make up for that. Raise \
                 max_rows, do not promise shuffled rows or go on from a fit or a compacted \
                 stream, or use fit or fit_batches"
                    .into()
            }
            Self::NoHessian => "the one-pass estimate is far from the exact fit (the stream error \
                 says how far): with this many parameters only the Hessian's diagonal is kept, \
                 which is rough, and worse if the order of the rows is not random. Raise max_rows, \
                 shuffle the rows, or use fit or fit_batches"
                .into(),
            Self::RoughErrors => {
                "the one-pass standard errors may be over 10% off an exact fit's, \
                 because too few rows were kept; raise max_rows, or use fit or fit_batches"
                    .into()
            }
            Self::OnEdge => {
                "the optimum is on the edge (boundary) of the link's range: some row's \
                 fitted mean is at the limit of what the family allows. The fit stops just inside, \
                 and its errors and tests do not hold there; use the family's default link"
                    .into()
            }
            Self::NotOverdispersed => "the responses are not overdispersed, so the negative \
                 binomial's theta is infinite and the fit is Poisson's; use the poisson family"
                .into(),
            Self::FewClusters { clusters: ..=1 } => "there is only one cluster, so the standard \
                 errors are infinite; cluster more finely"
                .into(),
            Self::FewClusters { clusters } => format!(
                "there are only {clusters} clusters, and with so few the clustered errors tend to \
                 be too small; cluster more finely, or use a wild cluster bootstrap"
            ),
            Self::RepairedCovariance => "the two-way clustered covariance was not positive \
                 semi-definite, and was repaired by setting its negative eigenvalues to zero; \
                 this happens with few clusters, or with factors that follow them, so compare it \
                 with each one-way covariance"
                .into(),
            Self::TrialsAsRows => "the robust covariance counts a weight as repeated rows, so for \
                 shares of several trials its errors are too small; use HC0, HC1 or quasi"
                .into(),
            Self::NoResidualFreedom => "there are no more rows than parameters (weights count as \
                 repeated rows), so the standard errors are infinite; add rows or drop columns"
                .into(),
        }
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.describe(|j| j.to_string()))
    }
}
