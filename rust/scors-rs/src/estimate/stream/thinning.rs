//! Making room: a new working estimate, new chances for every kept row, and a new pool.

use std::sync::Arc;

use super::correction::Correction;
use super::kept::{Kept, Measured};
use super::plan::{Gram, Plan};
use super::pool::{Expansion, Pool, Request};
use super::regions::Regions;
use super::sample::{Marks, Sample, reweighted};
use super::sizes::{Draw, Rates, factor_for, scale_to_one};
use super::solving::{Aim, Task, WORKING_RATE};
use super::sums::Sums;
use super::{MAX_EXPONENT, State, is_wide};
use crate::control::Control;
use crate::design::{Dataset, first_look};
use crate::error::Result;
use crate::kernels::vector::add_scaled;
use crate::model::{Curvature, Query, Rows, Setup, summarise};
use crate::newton::{pays_for_warm_start, warm_start};
use crate::parallel;
use crate::sampling::{mix, sketch_noise};

/// With the curvature of fewer rows than this, nearly all responses are the same so far, as they
/// are at the start of a file that is sorted by label. Slopes then mean nothing.
const LEAST_EVENTS: f64 = 10.0;
/// In a separated direction the rows have, in all, the curvature of a few events at most. So their
/// linear predictors have far more variance than this.
const SEPARATED_VARIANCE: f64 = 0.02;
/// The sizes add up to one, and this much more goes to rows whose expansions have proved wrong.
const RESIDUAL_SHARE: f64 = 0.5;

/// The kept rows at the new working estimate.
struct Standing {
    measured: Measured,
    /// It is empty at the null model.
    correction: Correction,
    /// Whether that is the null model, for want of events.
    is_null: bool,
}

impl State {
    /// Thins the sample, and returns the one that it replaces. An error changes nothing.
    pub(super) fn thin(&mut self, control: &Control) -> Result<Sample> {
        self.check_can_go_on(true)?;
        let mut sums = self.working_sums(control)?;
        let plan = self.plan_for(&sums.setup.model, sums.sampling_error);
        let standing = self.renew_estimate(&mut sums, &plan, control)?;
        let plan = self.plan_for(&sums.setup.model, sums.sampling_error);
        let data = self.sample.rows.view_with(&self.sample.working_levels())?;
        let most = (0..data.len()).map(|i| standing.measured.leverage(i)).fold(0.0, f64::max);
        sums.may_be_separated = most * sums.setup.dispersion(&sums.totals) > SEPARATED_VARIANCE;
        let (chances, rates) = self.chances(&data, &standing, plan.left as f64);
        // A step with only a diagonal overshoots for rows that the estimate has not been fitted to.
        sums.rates = rates.filter(|_| plan.gram != Gram::Diagonal);

        let mut marks = self.open_pools(&mut sums, &plan, (&data, &standing))?;
        if sums.pools.len() > plan.pools {
            fuse_pools(&mut sums, &mut marks, plan.pools, &standing);
        }
        let (mut draw, mut staying) = (Draw::new(mix(!self.settings.seed, self.taken)), Vec::new());
        let mut leaving = vec![Vec::new(); sums.pools.len()];
        for (i, &chance) in chances.iter().enumerate() {
            match draw.offer(chance) {
                Some(1.0) => staying.push(i),
                Some(chance) => {
                    marks.stands_for[i] =
                        (data.weight(i) + marks.stands_for[i]) / chance - data.weight(i);
                    staying.push(i);
                }
                None => leaving[marks.pools[i] as usize].push(i),
            }
        }
        for (p, rows) in leaving.iter().enumerate() {
            self.add_to_pool((&mut sums, p), &plan, (&data, rows, &marks.origins), control)?;
        }
        let mut sample = self.sample.emptied();
        sample.rows.reserve(plan.capacity.min(plan.growth as usize * staying.len()));
        sample.extend_marked(&data, staying.iter().copied(), marks.select(&staying))?;
        drop(data);
        sums.thinned_at = self.taken;
        self.sums = Some(sums.into());
        Ok(std::mem::replace(&mut self.sample, sample))
    }

    /// The sums with every level so far, and with what the kept rows show of the columns.
    fn working_sums(&self, control: &Control) -> Result<Sums> {
        let levels = self.sample.working_levels();
        let data = self.sample.rows.view_with(&levels)?;
        let weights =
            (0..data.len()).map(|i| data.weight(i) + self.sample.marks.stands_for[i]).collect();
        let data = reweighted(&data, weights);
        let raw = self.raw_model(&levels);
        let mut sums = match &self.sums {
            Some(sums) => sums.with_levels(&self.settings, &levels),
            None => {
                let terms = self.settings.terms.clone();
                let setup = Setup { terms, ..Setup::new(&raw, &data, MAX_EXPONENT)? };
                Sums::new(setup.clone(), setup.null_parameters(), None)
            }
        };
        if self.sums.is_some() && raw.family.facts().kink.is_none() && sums.past.is_none() {
            sums.setup.learn_responses(&raw, &data, &first_look(&data));
        }
        sums.setup.learn_spreads(&data)?;
        sums.complete_past(&data, control).map(|()| sums)
    }

    fn renew_estimate(&self, sums: &mut Sums, plan: &Plan, control: &Control) -> Result<Standing> {
        let (settings, family) = (&self.settings, self.settings.family);
        // Only a solve for slopes gives the sample a finite error.
        let has_slopes = sums.sampling_error.is_some_and(f64::is_finite)
            || !family.saturates()
            || sums.past.is_some()
            || is_wide(&sums.setup.model);
        if self.sums.is_none() || !has_slopes {
            let null = sums.setup.null_parameters();
            let totals = Kept::new(sums, &self.sample)?.null_totals();
            let events = totals.curvature * totals.weight / totals.weight_squares;
            if !has_slopes && events < LEAST_EVENTS {
                // Keeping the same null model lets all these rows share one pool.
                sums.theta =
                    if sums.pools.is_empty() { null } else { std::mem::take(&mut sums.theta) };
                sums.totals = totals;
                return self.stand_at_null(sums, plan, control);
            }
            sums.totals = if self.sums.is_none() { totals } else { sums.totals };
        }
        let (kept, seed) = (Kept::new(sums, &self.sample)?, mix(settings.seed, !self.taken));
        let (setup, data) = (&sums.setup, &kept.data);
        let start =
            match self.sums.is_none() && !is_wide(&setup.model) && pays_for_warm_start(setup, data)
            {
                true => warm_start(setup, data, settings.penalty, (seed, WORKING_RATE), control)?,
                false => kept.start(seed),
            };
        let task = Task { settings, aim: Aim::Working, sketch_vectors: plan.sketch_vectors };
        let solved = kept.solve(task, start, control)?;
        let floor = solved.found.degrees_of_freedom * setup.dispersion(&solved.found.totals);
        let error = (!sums.pools.is_empty()).then(|| solved.found.correction.variance / floor);
        let spread = family.facts().kink.map(|_| kept.median_residual(&solved.found.measured));
        drop(kept);

        sums.sampling_error = error;
        (sums.theta, sums.totals, sums.sketch) =
            (solved.optimum.theta, solved.found.totals, solved.found.sketch);
        sums.trust = solved.found.trust;
        if let Some(spread) = spread.filter(|_| sums.pools.is_empty()) {
            sums.settle_kink(spread, self.taken as f64);
        }
        Ok(Standing {
            measured: solved.found.measured,
            correction: solved.found.correction,
            is_null: false,
        })
    }

    /// At the null model every row has the same curvature. A pool then holds the plain Gram matrix,
    /// and its regression can follow any later estimate.
    fn stand_at_null(&self, sums: &mut Sums, plan: &Plan, control: &Control) -> Result<Standing> {
        let (kept, model) = (Kept::new(sums, &self.sample)?, &sums.setup.model);
        let query = Query { curvature: Curvature::Full, ..Query::at(&sums.theta) };
        let rows = summarise(model, &kept.data, Rows::all(&kept.data), &query, control)?;
        let mut hessian = rows.hessian.unwrap_or_else(|| model.zero_hessian());
        sums.quadratics().for_each(|quadratic| hessian.add(1.0, &quadratic.hessian));
        let ridge = sums.setup.regulariser(self.settings.penalty, 0.0).l2;
        let noise = sketch_noise(plan.sketch_vectors, self.settings.seed);
        let sketch =
            model.factorise(&hessian, None, &ridge, control)?.sketch(plan.sketch_vectors, noise);
        let measured = kept.measure(&sums.theta, &sketch, control)?;
        drop(kept);
        (sums.sketch, sums.trust, sums.sampling_error) = (sketch, 0.0, Some(f64::INFINITY));
        Ok(Standing { measured, correction: Correction::default(), is_null: true })
    }

    /// Each kept row's chance to stay, so that about `count` do; and the rates that give an
    /// arriving row the same chance in all, unless every row is to stay.
    fn chances(
        &self,
        data: &Dataset,
        standing: &Standing,
        count: f64,
    ) -> (Vec<f64>, Option<Rates>) {
        let Standing { measured, correction: Correction { residuals, .. }, .. } = standing;
        let weights: Vec<f64> =
            (0..data.len()).map(|i| data.weight(i) + self.sample.marks.stands_for[i]).collect();
        let rates = Rates::balanced(&measured.measures, &weights);
        let mut sizes: Vec<f64> = weights
            .iter()
            .zip(&measured.measures)
            .map(|(&w, measures)| rates.size(w, measures))
            .collect();
        let errors = || {
            (0..residuals.len()).map(|i| weights[i] * residuals[i] * measured.leverage(i).sqrt())
        };
        let scale = RESIDUAL_SHARE * scale_to_one(errors());
        sizes.iter_mut().zip(errors()).for_each(|(size, error)| *size += scale * error);
        let factor = factor_for(count, &sizes);
        sizes.iter_mut().for_each(|size| *size *= factor);
        (sizes, factor.is_finite().then(|| Rates(rates.0.map(|rate| factor * rate))))
    }

    /// Opens a pool at the new estimate, or one for each region at the null model. Returns the
    /// sample's marks, in which the rows that were whole have those origins and pools.
    fn open_pools(
        &self,
        sums: &mut Sums,
        plan: &Plan,
        (data, Standing { measured, is_null, .. }): (&Dataset, &Standing),
    ) -> Result<Marks> {
        let (model, mut marks) = (&sums.setup.model, self.sample.marks.clone());
        let (map, count) = (&model.standardisation, if *is_null { plan.regions() } else { 0 });
        let had_regions = sums.regions.is_some();
        sums.regions.take_if(|regions| regions.len() > count);
        let empty = || Pool::empty((&self.settings, plan), model, &sums.theta).into();
        if sums.regions.is_none() && count > 1 && data.len() >= count {
            let regions = sums.regions.insert(Regions::of(data, map, count)?);
            sums.pools.resize(sums.pools.len() + regions.len(), empty());
        } else if had_regions && sums.regions.is_none()
            || sums.pools.last().is_none_or(|last| last.quadratic.centre != sums.theta)
        {
            sums.pools.push(empty());
        }
        let whole: Vec<usize> = (0..data.len()).filter(|&i| marks.stands_for[i] == 0.0).collect();
        let groups = match &sums.regions {
            Some(regions) => regions.groups(data, map, &whole)?,
            None => vec![whole],
        };
        for (pool, rows) in sums.open_pools().zip(groups) {
            for i in rows {
                let origins = marks.origins[i * model.family.outputs()..].iter_mut();
                origins.zip(measured.cells(i)).for_each(|(to, at)| *to = measured.predictors[at]);
                marks.pools[i] = pool as u32;
            }
        }
        Ok(marks)
    }

    /// Adds some `rows` of `data`, with their `origins`, to pool `p`.
    fn add_to_pool(
        &self,
        (sums, p): (&mut Sums, usize),
        plan: &Plan,
        (data, rows, origins): (&Dataset, &[usize], &[f64]),
        control: &Control,
    ) -> Result<()> {
        let (model, mut pool) = (&sums.setup.model, sums.pools[p].clone());
        // These rows have been sized, so only a sampled Gram matrix needs their leverages.
        let sketch = if matches!(plan.gram, Gram::Sampled(_)) { &sums.sketch[..] } else { &[] };
        let request =
            Request::new((&self.settings, plan), sums, (&pool.quadratic.centre, sketch), data);
        let blocks: Vec<&[usize]> = rows.chunks(plan.block.max(plan.capacity / 8)).collect();
        let work = |block: usize, _: &Control| {
            let stream = mix(!self.taken, blocks[block][0] as u64);
            let mut expansion = Expansion::new(model, data, &request, stream);
            let tiles = blocks[block].chunks(expansion.worker.rows.tile.capacity());
            tiles.into_iter().try_for_each(|rows| expansion.add_from(rows, origins))?;
            expansion.finish()
        };
        parallel::for_each_ordered(blocks.len(), control, work, |part| {
            Arc::make_mut(&mut pool).add(&part)
        })?;
        sums.pools[p] = pool;
        Ok(())
    }
}

/// Fuses neighbouring pools until there are at `most` so many, by Ward's criterion. Pools are alike
/// if their rows have moved as far from their origins, and their curvature by the same factor.
fn fuse_pools(sums: &mut Sums, marks: &mut Marks, most: usize, standing: &Standing) {
    let Standing { measured, correction, .. } = standing;
    let (outputs, open) = (sums.setup.model.family.outputs(), sums.open_pools().len());
    // Each pool's rows, and their sums of those two measures.
    let mut groups = vec![[0.0; 3]; sums.pools.len()];
    for (i, (origins, &p)) in marks.origins.chunks_exact(outputs).zip(&marks.pools).enumerate() {
        let changes = measured.cells(i).zip(origins).map(|(at, to)| measured.predictors[at] - to);
        let slope = correction.slopes.get(p as usize).unwrap_or(&0.0);
        add_scaled(
            1.0,
            &[1.0, changes.map(f64::abs).sum(), slope.ln_1p()],
            &mut groups[p as usize],
        );
    }
    while sums.pools.len() > most {
        let cost = |p: &usize| {
            let ([m, first @ ..], [n, second @ ..]) = (groups[*p], groups[p + 1]);
            let square: f64 = first.iter().zip(second).map(|(a, b)| (a / m - b / n).powi(2)).sum();
            if m * n > 0.0 { m * n / (m + n) * square } else { 0.0 }
        };
        // Open pools are spared if they can be, since their rows are yet to come.
        let p =
            (0..groups.len() - 1 - open).min_by(|a, b| cost(a).total_cmp(&cost(b))).unwrap_or(0);
        let (later, group) = (sums.pools.remove(p + 1), groups.remove(p + 1));
        Arc::make_mut(&mut sums.pools[p]).add(&later);
        add_scaled(1.0, &group, &mut groups[p]);
        marks.pools.iter_mut().for_each(|pool| *pool -= u32::from(*pool as usize > p));
    }
}
