//! A forgetting stream to and from its snapshot, which is checked as it is read.
//!
//! The snapshot's names are the format, so none may change or take a new meaning. Each field means
//! what it does in the working type.

use serde::{Deserialize, Serialize};

use super::Forgetting;
use super::levels::Factors;
use super::recursion::{Clock, Recursion, has_second_matrix};
use super::ridge::Scales;
use crate::design::{Levels, NO_LEVEL};
use crate::encoding::{Floats, Indices, Saved, damaged, decode, encode, open, require};
use crate::error::Result;
use crate::estimate::Estimator;
use crate::estimate::saved::{copy_fields, restore_symmetric, save_symmetric, snapshot};

const KIND: u8 = b'F';
/// A count of rows below this cannot overflow as the stream goes on.
const MAX_ROWS: u64 = 1 << 62;

#[derive(Serialize, Deserialize)]
struct Snapshot {
    settings: snapshot::Settings,
    half_life: f64,
    /// The numeric ones.
    columns: usize,
    seen: u64,
    factors: Vec<SavedFactor>,
    clock: SavedClock,
    centre: Floats,
    last: Floats,
    spread: Floats,
    response: f64,
    theta: Floats,
    /// The upper triangle, row after row, as is `second`.
    hessian: Floats,
    second: Option<Floats>,
    ridge: Floats,
    penalty: f64,
    inverse: Floats,
}

#[derive(Serialize, Deserialize)]
struct SavedFactor {
    first: usize,
    columns: Indices,
}

#[derive(Serialize, Deserialize)]
struct SavedClock {
    growth: f64,
    count: f64,
    weight: f64,
    weight_twice_decayed: f64,
    pending: f64,
    curvature: f64,
    pearson: f64,
}

copy_fields!(Clock, SavedClock:
    growth, count, weight, weight_twice_decayed, pending, curvature, pearson);

impl Saved for Forgetting {
    fn to_bytes(&self) -> Vec<u8> {
        let Recursion { clock, scales, theta, hessian, second, ridge, penalty, inverse } =
            &self.recursion;
        let [centre, last, spread, theta, ridge, inverse] =
            [&scales.centre, &scales.last, &scales.spread, theta, ridge, inverse]
                .map(|values| Floats(values.clone()));
        let factor = |(levels, columns): (&Levels, &Vec<u32>)| SavedFactor {
            first: levels.first,
            columns: Indices(columns.clone()),
        };
        let snapshot = Snapshot {
            settings: self.settings.clone().into(),
            half_life: self.half_life,
            columns: self.numeric_columns(),
            seen: self.seen,
            factors: self.factors.levels.iter().zip(&self.factors.columns).map(factor).collect(),
            clock: (*clock).into(),
            centre,
            last,
            spread,
            response: scales.response,
            theta,
            hessian: save_symmetric(hessian),
            second: second.as_ref().map(save_symmetric),
            ridge,
            penalty: *penalty,
            inverse,
        };
        encode(KIND, &snapshot)
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let saved: Snapshot = decode(open(KIND, bytes)?)?;
        let half_life = saved.half_life;
        let settings =
            Estimator::from(saved.settings).for_forgetting(half_life).map_err(damaged)?;
        let numeric = saved.columns.saturating_add(settings.fit_intercept.into());
        let levels: usize = saved.factors.iter().map(|factor| factor.columns.0.len()).sum();
        super::check_size(&settings, numeric.saturating_add(levels)).map_err(damaged)?;
        let (factors, width) = restore_factors(saved.factors, numeric)?;
        let clock = Clock::from(saved.clock);
        let dim = width * settings.family.outputs();
        let Clock { growth, count, weight, weight_twice_decayed, pending, curvature, .. } = clock;
        let sizes = [count, weight, weight_twice_decayed, pending, curvature, saved.penalty];
        let is_size = |size: &f64| (0.0..f64::INFINITY).contains(size);
        let is_sound = saved.seen < MAX_ROWS
            && (1.0..=2.0).contains(&growth)
            && (count == 0.0 || width > 0 && saved.seen > 0)
            && (saved.seen > 0 || factors.levels.is_empty())
            && sizes.iter().chain(&saved.spread.0).chain(&saved.ridge.0).all(is_size)
            && is_size(&saved.response)
            && saved.centre.0.iter().chain(&saved.inverse.0).all(|value| value.is_finite());
        require(is_sound, "an impossible sum")?;
        require(
            saved.second.is_some() == has_second_matrix(&settings),
            "the sums of another covariance",
        )?;
        let recursion = Recursion {
            clock,
            scales: Scales {
                numeric,
                centre: saved.centre.of_len(width, "the centres")?,
                last: saved.last.of_len(width, "the last row")?,
                spread: saved.spread.of_len(width, "the spreads")?,
                response: saved.response,
            },
            theta: saved.theta.of_len(dim, "the estimate")?,
            hessian: restore_symmetric(saved.hessian, dim)?,
            second: saved.second.map(|second| restore_symmetric(second, dim)).transpose()?,
            ridge: saved.ridge.of_len(width, "the ridge")?,
            penalty: saved.penalty,
            inverse: saved.inverse.of_len(dim * dim, "the inverse")?,
        };
        require(recursion.is_finite(), "a sum that is not finite")?;
        Ok(Self { settings, half_life, seen: saved.seen, factors, recursion })
    }
}

/// The factors, and the recursion's width. Their columns must be those after the `numeric` ones.
fn restore_factors(saved: Vec<SavedFactor>, numeric: usize) -> Result<(Factors, usize)> {
    let mut factors = Factors::default();
    for SavedFactor { first, columns: Indices(columns) } in saved {
        require(first < columns.len().max(1), "an impossible first level")?;
        factors.levels.push(Levels { count: columns.len(), first, is_absorbed: false });
        factors.columns.push(columns);
    }
    let mut taken: Vec<u32> = factors.columns.concat();
    taken.retain(|&column| column != NO_LEVEL);
    taken.sort_unstable();
    let width = numeric + taken.len();
    require(taken.iter().map(|&j| j as usize).eq(numeric..width), "impossible levels")?;
    Ok((factors, width))
}
