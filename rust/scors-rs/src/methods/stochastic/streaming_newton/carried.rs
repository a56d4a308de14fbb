//! Rows that wait for the next call, and the weights that put two calls' rows on one scale.

use ndarray::{ArrayView1, ArrayView2};
use serde::{Deserialize, Serialize};

use crate::design::{Dataset, Tile};
use crate::encoding::{damaged, packed, require};
use crate::error::Result;
use crate::methods::stochastic::conditioned::Source;
use crate::model::{FiniteSum, GeometricMedian, Glm, Structure};

/// Beyond this many values (256 MB) rows are not carried, and their block stays short.
const MOST_VALUES: usize = 1 << 25;

/// A median has only `x`. Weights are those of the terms, and offsets are one for each output.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Carried {
    rows: usize,
    #[serde(with = "packed")]
    x: Vec<f64>,
    #[serde(with = "packed")]
    y: Vec<f64>,
    #[serde(with = "packed")]
    weights: Vec<f64>,
    #[serde(with = "packed")]
    offsets: Vec<f64>,
}

impl Carried {
    /// A copy of these terms, if the objective has rows that can be copied.
    pub(super) fn of(source: Source, terms: &[usize]) -> Result<Option<Self>> {
        if terms.len().saturating_mul(source.problem.dim()) > MOST_VALUES {
            return Ok(None);
        }
        let mut carried = Self { rows: terms.len(), ..Self::default() };
        for (objective, terms) in source.split(terms) {
            match objective.structure() {
                Structure::Linear(glm) => carried.add_rows(glm, &terms)?,
                Structure::Median(median) => {
                    let (origin, mut negated) = (vec![0.0; median.dim()], vec![0.0; median.dim()]);
                    for k in terms {
                        median.difference(&origin, k, &mut negated)?;
                        carried.x.extend(negated.iter().map(|x| -x));
                    }
                }
                Structure::General | Structure::Network => return Ok(None),
            }
        }
        Ok(Some(carried))
    }

    fn add_rows(&mut self, glm: &Glm, terms: &[usize]) -> Result<()> {
        let (map, outputs) = (&glm.model.standardisation, glm.model.family.outputs());
        let mut tile = Tile::new(&glm.data.x, map);
        for &k in terms {
            tile.load_range(&glm.data.x, map, k..k + 1)?;
            let mut row = vec![0.0; map.width()];
            tile.row(0).add_to(pulp::Scalar::new(), 1.0, &mut row);
            self.x.extend(&row[usize::from(map.intercept)..]);
            self.y.push(glm.data.y[k]);
            self.weights.push(glm.term_weight(k));
            self.offsets.extend((0..outputs).map(|c| glm.data.offset_at(k, c, outputs)));
        }
        Ok(())
    }

    /// These rows as an objective like `problem`.
    pub(super) fn objective<'a>(
        &'a self,
        problem: &dyn FiniteSum,
    ) -> Result<Box<dyn FiniteSum + 'a>> {
        let table = |values: &'a [f64], columns: usize| {
            require(self.rows.checked_mul(columns) == Some(values.len()), "a wrong carried row")?;
            ArrayView2::from_shape((self.rows, columns), values).map_err(damaged)
        };
        let Structure::Linear(glm) = problem.structure() else {
            return Ok(Box::new(GeometricMedian::new(table(&self.x, problem.dim())?)?));
        };
        let x = table(&self.x, glm.data.x.ncols())?;
        let data =
            Dataset::weighted(x, ArrayView1::from(&self.y), ArrayView1::from(&self.weights))?
                .offset(table(&self.offsets, glm.model.family.outputs())?)?;
        glm.model.family.check_data(&data).map_err(damaged)?;
        Ok(Box::new(glm.on_rows(data, 1.0)))
    }
}

/// A linear model with its weights measured in the run's `unit`, which the first call sets to its
/// own mean weight. Otherwise each call's rows would count alike, whatever their weights.
pub(super) fn reweighted<'a>(
    problem: &'a dyn FiniteSum,
    unit: &mut Option<f64>,
) -> Result<Option<Glm<'a>>> {
    let Structure::Linear(glm) = problem.structure() else { return Ok(None) };
    let mean = glm.total_weight / glm.data.len() as f64;
    let unit = *unit.get_or_insert(mean);
    require(unit > 0.0 && unit.is_finite(), "a wrong mean weight")?;
    Ok((unit != mean).then(|| {
        let mut data = glm.data.clone();
        data.weights.get_or_insert_with(|| vec![1.0; glm.data.len()].into());
        glm.on_rows(data, unit)
    }))
}
