//! A stream to and from its snapshot. Restoring it checks whatever could later index or overflow.

use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::kept::Kept;
use super::past::Past;
use super::pool::{CONTROLS, Pool};
use super::regions::Regions;
use super::sample::{Marks, Sample};
use super::sizes::Rates;
use super::sums::Sums;
use super::{Pooled, State, Stream, is_wide};
use crate::control::Control;
use crate::design::Levels;
use crate::encoding::{Floats, Indices, Saved, damaged, decode, encode, open, require};
use crate::error::Result;
use crate::estimate::Estimator;
use crate::estimate::saved::{format_1, snapshot};
use crate::inference::{Covariance, Moments};
use crate::model::{ClusterSums, LinearModel, Summary};

const KIND: u8 = b'S';
/// A count of rows below this cannot overflow as the stream goes on.
const MAX_ROWS: u64 = 1 << 62;
/// More parameters than any memory holds, and few enough that small multiples cannot overflow.
const MAX_PARAMETERS: f64 = (usize::MAX / 1024) as f64;

impl Saved for Stream {
    fn to_bytes(&self) -> Vec<u8> {
        let State { settings, options, seen, taken, pending, sample, sums, responses } =
            &self.state;
        let Marks { stands_for, origins, pools } = sample.marks.clone();
        let saved = snapshot::Stream {
            settings: settings.clone().into(),
            max_rows: options.max_rows,
            shuffled: options.shuffled,
            columns: pending.shape().0,
            factors: pending.factors.iter().map(|&levels| levels.into()).collect(),
            seen: *seen,
            taken: *taken,
            pending: snapshot::Rows::of(pending),
            sample: snapshot::Sample {
                rows: snapshot::Rows::of(&sample.rows),
                stands_for: Floats(stands_for),
                origins: Floats(origins),
                pools: Indices(pools),
                levels: sample.levels.clone(),
            },
            sums: sums.as_ref().map(|sums| sums.save().into()),
            responses: responses.as_deref().map(snapshot::Responses::of),
            audit: None,
        };
        encode(KIND, &saved)
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let saved: snapshot::Stream = match open(KIND, bytes)? {
            (1, body) => format_1::read(body)?,
            opened => decode(opened)?,
        };
        let snapshot::Stream { max_rows, shuffled, columns, seen, taken, .. } = saved;
        let settings = Estimator::from(saved.settings).in_normal_form().map_err(damaged)?;
        let options = Pooled { max_rows, shuffled }.checked().map_err(damaged)?;
        let factors: Vec<Levels> = saved.factors.into_iter().map(Into::into).collect();
        let width =
            factors.iter().fold(columns as f64 + 1.0, |sum, levels| sum + levels.count as f64);
        let is_possible = width * (settings.family.outputs() as f64) < MAX_PARAMETERS
            && factors.iter().all(|levels| levels.first < levels.count.max(1));
        require(is_possible && seen.max(taken) < MAX_ROWS, "an impossible size")?;

        let shape = (settings.family, columns, &factors[..]);
        let pending = saved.pending.restore(shape)?;
        let sample = Sample::restore(saved.sample, shape)?;
        let mut state = State { options, seen, taken, sample, ..State::new(settings, pending) };
        let mut sums = saved.sums.map(|sums| Sums::restore(*sums, &state)).transpose()?;
        let pools = sums.as_ref().map_or(0, |sums| sums.pools.len());
        let is_placed =
            state.sample.sampled().all(|i| (state.sample.marks.pools[i] as usize) < pools);
        require(is_placed, "a kept row of no pool")?;
        require(state.pending.is_sparse() == state.sample.rows.is_sparse(), "rows of two kinds")?;
        if let (Some(sums), Some((rows, origins))) = (&mut sums, saved.audit) {
            let rows = rows.restore(shape)?;
            let origins = origins.of_len(rows.len() * rows.shape().1, "the predictors")?;
            let (stands_for, pools) = (vec![0.0; rows.len()], vec![0; rows.len()]);
            sums.learn_movement(&Sample {
                rows,
                marks: Marks { stands_for, origins, pools },
                levels: Vec::new(),
            })?;
        }
        state.sums = sums.map(Arc::new);
        let outputs = state.settings.family.outputs();
        state.responses =
            saved.responses.map(|all| all.restore(outputs).map(Arc::new)).transpose()?;
        let ways = state.ways().unwrap_or_default();
        let kept = [&state.pending, &state.sample.rows];
        let are_alike = kept.iter().all(|rows| rows.len() == 0 || rows.ways() == ways);
        require(are_alike, "clusters of two kinds")?;
        Ok(state.into())
    }
}

impl Sample {
    fn restore(
        saved: snapshot::Sample,
        shape @ (family, _, factors): snapshot::Shape,
    ) -> Result<Self> {
        let (rows, levels) = (saved.rows.restore(shape)?, saved.levels);
        let stands_for = saved.stands_for.of_len(rows.len(), "the weights")?;
        let origins = saved.origins.of_len(rows.len() * family.outputs(), "the origins")?;
        let pools = saved.pools.0;
        let is_finite = stands_for.iter().chain(&origins).all(|x| x.is_finite());
        require(
            is_finite && stands_for.iter().all(|&u| u >= 0.0) && pools.len() == rows.len(),
            "an impossible sample",
        )?;
        require(levels.len() == factors.len(), "other factors")?;
        let mut needed = levels.clone();
        rows.count_levels(0, &mut needed);
        let is_within = levels.iter().zip(factors).all(|(&count, levels)| count <= levels.count);
        require(needed == levels && is_within, "other levels")?;
        Ok(Self { rows, marks: Marks { stands_for, origins, pools }, levels })
    }
}

impl Sums {
    fn save(&self) -> snapshot::Sums {
        let factors = &self.setup.model.standardisation.factors;
        let pool = |pool: &Arc<Pool>| snapshot::Pool {
            quadratic: snapshot::Quadratic::of(&pool.quadratic),
            controls: Floats(pool.controls.clone()),
            control_squares: Floats(pool.control_squares.clone()),
            second: pool.second.as_ref().map(snapshot::Matrix::of),
            sampling_noise: pool.sampling_noise,
            clusters: pool.clusters.tables.iter().map(snapshot::Groups::of).collect(),
        };
        snapshot::Sums {
            setup: snapshot::Setup::of(&self.setup),
            factors: factors.iter().map(|factor| factor.levels.into()).collect(),
            theta: Floats(self.theta.clone()),
            past: self.past.as_ref().map(|past| past.save()),
            pools: self.pools.iter().map(pool).collect(),
            regions: self.regions.clone().map(|Regions { vectors, shifts }| snapshot::Regions {
                vectors: Floats(vectors),
                shifts: Floats(shifts),
            }),
            totals: self.totals.into(),
            sketch: Floats(self.sketch.clone()),
            rates: self.rates.map(|rates| rates.0),
            thinned_at: self.thinned_at,
            sampling_error: self.sampling_error,
            trust: self.trust,
            may_be_separated: self.may_be_separated,
            smoothing: self.smoothing,
        }
    }

    fn restore(saved: snapshot::Sums, state: &State) -> Result<Self> {
        let factors: Vec<Levels> = saved.factors.into_iter().map(Into::into).collect();
        let is_known = |(levels, &count): (&Levels, &usize)| {
            levels.count <= count && levels.first < levels.count.max(1) && !levels.is_absorbed
        };
        let seen = &state.sample.levels;
        require(
            factors.len() == seen.len() && factors.iter().zip(seen).all(is_known),
            "other levels",
        )?;
        let setup = saved.setup.restore(&state.raw_model(&factors))?;
        let (model, settings) = (&setup.model, &state.settings);
        require(model.dim() > 0, "a model without parameters")?;
        let second = settings.covariance.and_then(|kind| kind.second_matrix(model.family));
        let pool = |saved: snapshot::Pool| {
            require(saved.second.is_some() == second.is_some(), "the sums of another covariance")?;
            let len =
                if saved.controls.0.is_empty() { 0 } else { CONTROLS * model.family.outputs() };
            let tables = saved.clusters.into_iter().map(|table| table.restore(model.dim()));
            Ok(Arc::new(Pool {
                quadratic: saved.quadratic.restore(model, is_wide(model))?,
                controls: saved.controls.of_len(len * model.width(), "the controls")?,
                control_squares: saved.control_squares.of_len(len, "the controls")?,
                second: saved.second.map(|matrix| matrix.restore(model, false)).transpose()?,
                sampling_noise: saved.sampling_noise,
                clusters: ClusterSums::of_tables(tables.collect::<Result<_>>()?),
            }))
        };
        let pools: Vec<_> = saved.pools.into_iter().map(pool).collect::<Result<_>>()?;
        let (sketch, rates) = (saved.sketch.0, saved.rates.map(Rates));
        let is_sketch =
            sketch.len().is_multiple_of(model.dim()) && (pools.is_empty() || !sketch.is_empty());
        let are_rates =
            rates.is_none_or(|rates| !pools.is_empty() && rates.0.iter().all(|&rate| rate >= 0.0));
        require(
            is_sketch && are_rates && (0.0..=1.0).contains(&saved.trust),
            "impossible chances",
        )?;
        require(saved.past.is_some() || !pools.is_empty(), "sums of no rows")?;
        let regions = |snapshot::Regions { vectors, shifts: Floats(shifts) }| {
            require((1..=pools.len()).contains(&shifts.len()), "regions without pools")?;
            let vectors = vectors.of_len(shifts.len() * model.width(), "the regions")?;
            Ok(Regions { vectors, shifts })
        };
        Ok(Self {
            regions: saved.regions.map(regions).transpose()?,
            theta: saved.theta.of_len(model.dim(), "the estimate")?,
            past: saved
                .past
                .map(|past| Past::restore(past, settings, model).map(Arc::new))
                .transpose()?,
            pools,
            totals: saved.totals.into(),
            sketch,
            rates,
            thinned_at: saved.thinned_at,
            sampling_error: saved.sampling_error,
            trust: saved.trust,
            may_be_separated: saved.may_be_separated,
            smoothing: saved.smoothing,
            setup,
        })
    }

    /// Format 1 kept an even sample of the past's rows with their origins. They show how far the
    /// estimate had moved from those.
    fn learn_movement(&mut self, audit: &Sample) -> Result<()> {
        let now = Kept::new(self, audit)?.measure(&self.theta, &[], &Control::new(1))?;
        let outputs = self.setup.model.family.outputs();
        let origins = audit.marks.origins.chunks_exact(outputs).enumerate();
        let changes = origins.flat_map(|(i, origins)| now.cells(i).zip(origins));
        let squares = changes.map(|(at, origin)| (now.predictors[at] - origin).powi(2));
        let mean_square = squares.sum::<f64>() / now.predictors.len().max(1) as f64;
        for past in self.past.iter_mut().map(Arc::make_mut) {
            past.movement = mean_square * past.quadratic.totals.curvature;
        }
        Ok(())
    }
}

impl Past {
    fn save(&self) -> snapshot::Past {
        let moments = |Moments(sums): &Moments| snapshot::Moments {
            matrices: sums.moments.iter().map(snapshot::Matrix::of).collect(),
            totals: sums.totals.into(),
            windowed_curvature: sums.windowed_curvature,
        };
        snapshot::Past {
            quadratic: snapshot::Quadratic::of(&self.quadratic),
            moments: self.moments.as_ref().map(moments),
            hessian_variance: self.hessian_variance,
            movement: self.movement,
            gap: self.gap,
            moment_error: self.moment_error,
            separated: self.separated.clone(),
        }
    }

    fn restore(saved: snapshot::Past, settings: &Estimator, model: &LinearModel) -> Result<Self> {
        let snapshot::Past { hessian_variance, movement, gap, moment_error, separated, .. } = saved;
        require(separated.iter().all(|&j| j < model.dim()), "an impossible parameter")?;
        let wanted = settings.covariance.filter(|_| !is_wide(model));
        let count = wanted.and_then(Covariance::kept_matrices);
        let found = saved.moments.as_ref().map(|saved| saved.matrices.len());
        require(count == found, "the sums of another covariance")?;
        let moments = |saved: snapshot::Moments| {
            let moments = saved.matrices.into_iter().map(|matrix| matrix.restore(model, false));
            let (totals, windowed_curvature) = (saved.totals.into(), saved.windowed_curvature);
            let moments = moments.collect::<Result<_>>();
            moments.map(|moments| {
                Moments(Summary { moments, totals, windowed_curvature, ..Summary::default() })
            })
        };
        let moments = saved.moments.map(moments).transpose()?;
        let is_diagonal = is_wide(model) || saved.quadratic.hessian.triangle.0.is_empty();
        let quadratic = saved.quadratic.restore(model, is_diagonal)?;
        Ok(Self { quadratic, moments, hessian_variance, movement, gap, moment_error, separated })
    }
}

/// As the bytes of [`Saved::to_bytes`], so that every format keeps the version and every bit.
impl Serialize for Stream {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        self.to_bytes().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Stream {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        Self::from_bytes(&Vec::deserialize(deserializer)?).map_err(serde::de::Error::custom)
    }
}
