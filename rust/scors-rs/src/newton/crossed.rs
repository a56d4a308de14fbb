//! Rows in memory with several eliminated factors, whose matrices need those factors' cross-tables.

use std::cell::RefCell;
use std::sync::Arc;

use super::objective::{InMemory, Source};
use crate::control::Control;
use crate::design::{Dataset, NO_LEVEL, Standardisation};
use crate::error::{Result, ensure};
use crate::linalg::{CrossTables, Pattern};
use crate::model::{Curvature, LinearModel, Query, RowCost, Summary};

/// All the rows of a dataset. With at most one eliminated factor it is [`InMemory`].
pub(crate) struct AllRows<'a> {
    data: &'a Dataset<'a>,
    /// The pattern of the last pass, and the levels that were eliminated in it.
    pattern: RefCell<Option<(usize, Arc<Pattern>)>>,
}

impl<'a> AllRows<'a> {
    pub(crate) fn new(data: &'a Dataset<'a>) -> Self {
        Self { data, pattern: RefCell::default() }
    }

    fn pattern(&self, map: &Standardisation) -> Result<Arc<Pattern>> {
        if let Some((_, pattern)) =
            self.pattern.borrow().as_ref().filter(|(tail, _)| *tail == map.tail)
        {
            return Ok(pattern.clone());
        }
        let (n, factors) = (self.data.len(), map.factors.iter().zip(self.data.x.parts().1));
        let mut factors: Vec<_> =
            factors.filter(|(placed, _)| map.eliminated().any(|f| f == *placed)).collect();
        let most = u32::MAX as usize / factors.len();
        ensure!(
            n < most,
            "X",
            "has {n} rows, and with these large factors the limit is {most}; use fewer"
        );
        factors.sort_by_key(|(placed, _)| placed.start);
        let (mut codes, sizes): (Vec<_>, Vec<_>) =
            (Vec::new(), factors.iter().map(|f| f.0.levels.count).collect());
        for (_, factor) in factors {
            let mut levels = factor.of_rows(std::slice::from_ref(&(0..n)))?;
            (0..n).filter(|&i| self.data.weight(i) == 0.0).for_each(|i| levels[i] = NO_LEVEL);
            codes.push(levels);
        }
        let pattern = Arc::new(Pattern::new(&codes, &sizes));
        self.pattern.replace(Some((map.tail, pattern.clone())));
        Ok(pattern)
    }
}

impl Source for AllRows<'_> {
    fn pass(&self, model: &LinearModel, query: &Query, control: &Control) -> Result<Summary> {
        let has_matrix = query.curvature == Curvature::Full || !query.moments.is_empty();
        if !(has_matrix && model.is_crossed()) {
            return InMemory::all(self.data).pass(model, query, control);
        }
        let (query, pattern) = (
            Query { keep_curvatures: true, ..query.clone() },
            self.pattern(&model.standardisation)?,
        );
        let mut summary = InMemory::all(self.data).pass(model, &query, control)?;
        let matrices = summary.hessian.iter_mut().chain(&mut summary.moments);
        let kept = std::mem::take(&mut summary.curvatures);
        for (matrix, mut values) in matrices.zip(kept).filter(|(_, v)| v.len() == self.data.len()) {
            let weights = self.data.weights.as_deref().unwrap_or_default();
            values.iter_mut().zip(weights).for_each(|(value, weight)| *value *= weight);
            let tables = matrix.tail.cross.insert(CrossTables::new(&pattern, &values));
            tables.is_for_step = query.moments.is_empty();
        }
        Ok(summary)
    }

    fn rows(&self) -> f64 {
        self.data.len() as f64
    }

    fn cost(&self, model: &LinearModel) -> RowCost {
        RowCost::of(model.family, self.data)
    }
}
