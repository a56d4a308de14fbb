//! The optimum at each of a falling sequence of penalties, and their cross-validation.

mod descent;
mod grid;
mod losses;
mod screen;
mod subset;
mod validation;

use ndarray::{Array1, Array2, Array3};

use self::descent::Descent;
pub use self::grid::Grid;
pub use self::validation::{CrossValidation, Fold};
use super::effects::InfiniteEffects;
use super::estimator::Route;
use super::{Estimator, Fit};
use crate::control::Control;
use crate::design::{Dataset, check_total_weight};
use crate::error::{Error, Result};
use crate::memory::ensure_room;
use crate::model::Setup;
use crate::warning::Warning;

/// Default alphas end once this share of the null deviance is explained, as glmnet's do.
const SATURATED: f64 = 0.999;

/// The fits along a [`Grid`] of penalties.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Path {
    /// The penalty's strengths, falling.
    pub alphas: Array1<f64>,
    /// For each alpha, [`Fit::coefficients`].
    pub coefficients: Array3<f64>,
    /// For each alpha, [`Fit::intercepts`].
    pub intercepts: Array2<f64>,
    /// For each alpha, the share of the null model's deviance that is explained. The null model has
    /// the intercept, the offset and any absorbed effects.
    pub deviance_ratio: Array1<f64>,
    /// See [`Fit::bases`].
    pub bases: Vec<usize>,
    /// Reasons to doubt some of the fits, each kind once.
    pub warnings: Vec<Warning>,
}

impl Estimator {
    /// The optimum at each penalty of `grid`, which takes the place of this estimator's own.
    pub fn path(&self, data: &Dataset, grid: &Grid) -> Result<Path> {
        self.path_with(data, grid, &Control::default())
    }

    /// [`Estimator::path`] under a [`Control`], whose progress counts alphas.
    pub fn path_with(&self, data: &Dataset, grid: &Grid, control: &Control) -> Result<Path> {
        let (settings, data) = self.for_path(data, grid, control)?;
        let (infinite, data) = InfiniteEffects::remove_from(settings.family, &data)?;
        let (outputs, columns) = (settings.family.outputs(), data.x.ncols());
        let cells = grid.len() as f64 * outputs as f64 * (columns as f64 + 2.0);
        ensure_room("the path's coefficients", cells, "use fewer alphas")?;
        let mut descent =
            control.nested(control.threads(), |inner| Descent::new(&settings, &data, inner))?;
        let (alphas, null) = (
            grid.alphas_for(&descent),
            control.nested(control.threads(), |inner| descent.null_deviance(inner))?,
        );
        let explained = |deviance: f64| if null > 0.0 { 1.0 - deviance / null } else { 0.0 };
        let mut knots = Vec::new();
        control.nested(control.threads(), |inner| {
            descent.run(&alphas, inner, &mut |knot| {
                knots.push(knot.clone());
                control.report(knots.len() as u64, Some(alphas.len() as u64))?;
                Ok(grid.is_given() || explained(knot.deviance) < SATURATED)
            })
        })?;

        let (map, mut effects) =
            (data.x.raw_map(settings.fit_intercept), Fit::zero(settings.family, columns));
        infinite.report(&map, &mut effects);
        let infinite: Vec<_> =
            effects.coefficients.indexed_iter().filter(|(_, x)| x.is_infinite()).collect();
        let mut path = Path {
            alphas: alphas[..knots.len()].iter().copied().collect(),
            coefficients: Array3::zeros((knots.len(), outputs, columns)),
            intercepts: Array2::zeros((knots.len(), outputs)),
            deviance_ratio: knots.iter().map(|knot| explained(knot.deviance)).collect(),
            bases: map
                .columns_of(&Setup::fixed_in(&map, settings.penalty, &settings.terms))
                .unwrap_or_default(),
            warnings: effects.warnings.clone(),
        };
        for (at, knot) in knots.iter().enumerate() {
            for &(j, value) in &knot.parameters {
                match (j / map.width(), (j % map.width()).checked_sub(map.first())) {
                    (output, None) => path.intercepts[(at, output)] = value,
                    (output, Some(column)) => path.coefficients[(at, output, column)] = value,
                }
            }
            for &((output, column), &effect) in &infinite {
                path.coefficients[(at, output, column)] = effect;
            }
            add_new_kinds(&mut path.warnings, &knot.warnings);
        }
        Ok(path)
    }

    /// These settings in normal form, with the grid's penalty at an alpha of one, and checked rows.
    fn for_path<'a>(
        &self,
        data: &Dataset<'a>,
        grid: &Grid,
        control: &Control,
    ) -> Result<(Self, Dataset<'a>)> {
        grid.check()?;
        check_total_weight(data.total_weight())?;
        let settings = Self { penalty: grid.penalty(), covariance: None, ..self.clone() };
        let (settings, _) = settings.checked(&data.x, Route::Memory, control)?;
        if settings.family.has_free_shape() {
            let other =
                "give theta, such as one fit's estimate, so that the deviances can be compared";
            return Err(Error::unsupported(
                "a path",
                "a negative binomial of unknown theta",
                other,
            ));
        }
        settings.check_terms(&data.x)?;
        settings.family.check_data(data)?;
        Ok((settings, Dataset { x: data.x.translated(control)?, clusters: None, ..data.clone() }))
    }
}

fn add_new_kinds(known: &mut Vec<Warning>, found: &[Warning]) {
    for warning in found {
        if !known.iter().map(std::mem::discriminant).any(|k| k == std::mem::discriminant(warning)) {
            known.push(warning.clone());
        }
    }
}
