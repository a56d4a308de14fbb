//! Cheap readings after each new row.
//!
//! A solve costs several passes over the kept rows. So the stream is solved and compacted at an
//! anchor, a round number of rows, and the few rows since are added to that. An anchor is a
//! function of the rows alone, so keeping it changes no answer.

use std::sync::{Arc, Mutex};

use super::plan::ROUND_ROWS;
use super::{State, is_wide, refuse_absorbed};
use crate::control::Control;
use crate::design::Levels;
use crate::error::{Result, ensure};
use crate::estimate::Fit;
use crate::inference::Covariance;

/// The rows between anchors. The closer ones are for when the estimate moves too fast for the
/// others.
const SPACINGS: [usize; 2] = [ROUND_ROWS, ROUND_ROWS / 5];
/// A stream that has dropped no row is solved afresh up to this many rows, or this many for each
/// parameter of a Hessian; any other, up to the third number.
const FEW_ROWS: (usize, usize, usize) = (5000, 50, 500);
/// The noise floors that going by an anchor may add: if the stream is exact, if it is not, and if
/// it has no Hessian.
const ADDED_FLOORS: (f64, f64, f64) = (5e-5, 3e-3, 0.02);

/// The answer at an anchor, and the stream compacted there.
struct Anchor {
    /// The rows before it, and the levels that it has.
    key: (u64, Vec<Levels>),
    fit: Fit,
    state: State,
}

type Latest = [Option<Arc<Anchor>>; SPACINGS.len()];

/// The latest anchor of each spacing. Its lock is never waited for, so a forked child may inherit
/// it held. It is no part of a stream's state.
#[derive(Default)]
pub(super) struct Anchors(Mutex<Latest>);

impl Clone for Anchors {
    fn clone(&self) -> Self {
        Self(Mutex::new(self.latest()))
    }
}

impl PartialEq for Anchors {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl std::fmt::Debug for Anchors {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("..")
    }
}

impl Anchors {
    fn latest(&self) -> Latest {
        self.0.try_lock().map(|latest| latest.clone()).unwrap_or_default()
    }

    /// The anchor after that many `pending` rows, which is then kept in this `slot`.
    fn at(
        &self,
        state: &State,
        (slot, pending): (usize, usize),
        control: &Control,
    ) -> Result<Arc<Anchor>> {
        let key = (state.taken + pending as u64, state.pending.factors.clone());
        if let Some(anchor) = self.latest().into_iter().flatten().find(|anchor| anchor.key == key) {
            return Ok(anchor);
        }
        let (fit, state) = state.compacted(pending, control)?;
        let anchor = Arc::new(Anchor { key, fit, state });
        if let Ok(mut latest) = self.0.try_lock() {
            latest[slot] = Some(anchor.clone());
        }
        Ok(anchor)
    }

    pub(super) fn read(&self, state: &State, control: &Control) -> Result<Fit> {
        refuse_absorbed(&state.pending.factors)?;
        ensure!(!state.is_empty(), "the stream", "has no row of positive weight yet; give it some");
        let (all, model) = (state.pending.len(), state.raw_model(&state.pending.factors));
        let (few, allowed) = match (is_wide(&model), state.sums.is_none()) {
            (true, true) => (FEW_ROWS.0, ADDED_FLOORS.2),
            (true, false) => (FEW_ROWS.2, ADDED_FLOORS.2),
            (false, true) => (FEW_ROWS.0.max(FEW_ROWS.1 * model.dim()), ADDED_FLOORS.0),
            (false, false) => (FEW_ROWS.2, ADDED_FLOORS.1),
        };
        // A past stands neither for clusters and leverages, nor for a range or a free shape.
        let may_anchor = state.settings.family.needs_exact_fit().is_none()
            && !matches!(state.settings.covariance, Some(Covariance::Cluster | Covariance::Hc3));
        for (slot, pending) in SPACINGS.map(|spacing| all - all % spacing).into_iter().enumerate() {
            if !may_anchor || pending == all || state.sample.len() + pending < few {
                break;
            }
            let anchor = self.at(state, (slot, pending), control)?;
            let mut rest = anchor.state.sample.clone();
            rest.extend(&state.pending.view()?, pending..all)?;
            let fit = anchor.state.answer(&rest, false, control)?.0;
            let [now, then] = [&fit, &anchor.fit].map(|fit| fit.stream_error.unwrap_or_default());
            if now <= then + allowed && fit.warnings == anchor.fit.warnings {
                return Ok(fit);
            }
        }
        state.answer(&*state.rows(all)?, false, control).map(|(fit, _)| fit)
    }
}
