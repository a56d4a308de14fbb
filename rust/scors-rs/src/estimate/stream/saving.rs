//! A stream to and from its snapshot. Restoring it checks whatever could later index or overflow.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::audit::{Audit, MAX_SPACING};
use super::diagonal::{Diagonal, OrderCheck, Parabola};
use super::tracker::Tracker;
use super::{Engine, State, Stream, first_block};
use crate::encoding::{Floats, Saved, damaged, decode, encode, open, require};
use crate::error::Result;
use crate::estimate::Estimator;
use crate::estimate::saved::{copy_fields, format_1, restore_symmetric, save_symmetric, snapshot};
use crate::model::{LinearModel, SKETCH_VECTORS};
use crate::newton::Quadratic;

const KIND: u8 = b'S';
/// A count of rows below this cannot overflow as the stream goes on.
const MAX_ROWS: u64 = 1 << 62;
/// More parameters than any memory holds, and few enough that small multiples cannot overflow.
const MAX_PARAMETERS: f64 = (usize::MAX / 64) as f64;

copy_fields!(OrderCheck, snapshot::OrderCheck: rows, origin, sum, squares, run_sum, run_squares);

impl Saved for Stream {
    fn to_bytes(&self) -> Vec<u8> {
        let State { settings, seen, pending, engine } = &self.0;
        let engine = match engine {
            Engine::Waiting => snapshot::Engine::Waiting,
            Engine::Newton(tracker) => snapshot::Engine::Tracker(tracker.save().into()),
            Engine::Diagonal(diagonal) => snapshot::Engine::Diagonal(diagonal.save().into()),
        };
        let (settings, columns) = (settings.clone().into(), pending.shape().0);
        let pending = snapshot::Rows::of(pending);
        encode(KIND, &snapshot::Stream { settings, columns, seen: *seen, pending, engine })
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let snapshot::Stream { settings, columns, seen, pending, engine } = match open(KIND, bytes)?
        {
            (1, body) => format_1::read(body)?,
            opened => decode(opened)?,
        };
        let settings = Estimator::from(settings).in_normal_form().map_err(damaged)?;
        let dim = (columns as f64 + 1.0) * settings.family.outputs() as f64;
        require(columns > 0 && dim < MAX_PARAMETERS && seen < MAX_ROWS, "an impossible size")?;
        let raw = settings.model(columns);
        let pending = pending.restore(&raw)?;
        let (block, engine) = match engine {
            snapshot::Engine::Waiting => (first_block(&raw, pending.is_sparse()), Engine::Waiting),
            snapshot::Engine::Tracker(saved) => {
                let tracker = Tracker::restore(*saved, &settings, &raw)?;
                (tracker.block_size(), Engine::Newton(tracker.into()))
            }
            snapshot::Engine::Diagonal(saved) => {
                (1, Engine::Diagonal(Diagonal::restore(*saved, &raw)?.into()))
            }
        };
        require(pending.len() < block, "too many pending rows")?;
        Ok(Self(State { settings, seen, pending, engine }))
    }
}

impl Tracker {
    fn save(&self) -> snapshot::Tracker {
        snapshot::Tracker {
            setup: snapshot::Setup::of(&self.setup),
            theta: Floats(self.theta.clone()),
            past_centre: Floats(self.past.centre.clone()),
            past_totals: self.past.totals.into(),
            past_gradient: Floats(self.past.gradient.clone()),
            past_hessian: save_symmetric(&self.past.hessian),
            moment: self.moment.as_ref().map(save_symmetric),
            held: snapshot::Rows::of(&self.held),
            audit_rows: snapshot::Rows::of(&self.audit.rows),
            audit_predictors: Floats(self.audit.predictors.clone()),
            audit_spacing: self.audit.spacing,
            audit_wait: self.audit.wait,
            totals: self.totals.into(),
            sketch: Floats(self.sketch.clone()),
            rows: self.rows,
            solved_at: self.solved_at,
            row_length: self.row_length as u32,
            null_rate: self.null_rate,
        }
    }

    fn restore(saved: snapshot::Tracker, settings: &Estimator, raw: &LinearModel) -> Result<Self> {
        let (dim, spacing, wait) = (raw.dim(), saved.audit_spacing, saved.audit_wait);
        let second = settings.covariance.and_then(|kind| kind.second_matrix(raw.family));
        require(saved.moment.is_some() == second.is_some(), "the sums of another covariance")?;
        require((saved.solved_at..MAX_ROWS).contains(&saved.rows), "an impossible count of rows")?;
        require(spacing > 0 && spacing.max(wait) <= MAX_SPACING, "an impossible sample")?;
        let rows = saved.audit_rows.restore(raw)?;
        let predictors =
            saved.audit_predictors.of_len(rows.len() * raw.family.outputs(), "the predictors")?;
        let sketch_len = if saved.sketch.0.is_empty() { 0 } else { SKETCH_VECTORS * dim };
        Ok(Self {
            setup: saved.setup.restore(raw)?,
            theta: saved.theta.of_len(dim, "the estimate")?,
            past: Quadratic {
                centre: saved.past_centre.of_len(dim, "the centre")?,
                totals: saved.past_totals.into(),
                gradient: saved.past_gradient.of_len(dim, "the gradient")?,
                hessian: restore_symmetric(saved.past_hessian, dim)?,
            },
            moment: saved.moment.map(|moment| restore_symmetric(moment, dim)).transpose()?,
            held: saved.held.restore(raw)?,
            audit: Audit { rows, predictors, spacing, wait },
            totals: saved.totals.into(),
            sketch: saved.sketch.of_len(sketch_len, "the sketch")?,
            rows: saved.rows,
            solved_at: saved.solved_at,
            row_length: saved.row_length as usize,
            null_rate: saved.null_rate,
        })
    }
}

impl Diagonal {
    fn save(&self) -> snapshot::Diagonal {
        let cells = self.parabolas.iter().flat_map(|p| [p.linear, p.curvature, p.prior]);
        let (setup, parabolas) = (snapshot::Setup::of(&self.setup), Floats(cells.collect()));
        let (weight, row_curvature, order) = (self.weight, self.row_curvature, self.order.into());
        snapshot::Diagonal { setup, parabolas, weight, row_curvature, order }
    }

    fn restore(saved: snapshot::Diagonal, raw: &LinearModel) -> Result<Self> {
        let snapshot::Diagonal { setup, parabolas, weight, row_curvature, order } = saved;
        require(order.rows < MAX_ROWS, "an impossible count of rows")?;
        let cells = parabolas.of_len(3 * raw.dim(), "the parabolas")?;
        let parabola = |p: &[f64]| Parabola { linear: p[0], curvature: p[1], prior: p[2] };
        let (setup, parabolas) = (setup.restore(raw)?, cells.chunks(3).map(parabola).collect());
        Ok(Self { setup, parabolas, weight, row_curvature, order: order.into() })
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
