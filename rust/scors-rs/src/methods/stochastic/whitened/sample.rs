//! A sample of the terms that an epoch has stepped on, for the next survey to measure.
//!
//! A uniform sample would miss the rare terms that alone curve in some direction. The whitening
//! would then stretch that direction, so those terms show as large derivatives, by which they are
//! sampled here. The scheme is priority sampling, whose weights make every sum unbiased.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Entry {
    term: usize,
    size: f64,
    /// The size over a uniform number.
    priority: f64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Sample {
    /// The number of terms of the problem that it is from.
    n_samples: usize,
    entries: Vec<Entry>,
    /// No term of this priority or less can be among those kept.
    threshold: f64,
}

impl Sample {
    pub(super) fn new(n_samples: usize) -> Self {
        Self { n_samples, ..Self::default() }
    }

    pub(super) fn is_from(&self, n_samples: usize) -> bool {
        self.n_samples == n_samples && self.entries.iter().all(|entry| entry.term < n_samples)
    }

    /// Considers `term` for a sample of at most `capacity`. `uniform` is in [0, 1).
    #[inline]
    pub(super) fn offer(&mut self, term: usize, size: f64, uniform: f64, capacity: usize) {
        let priority = size / (1.0 - uniform);
        if priority > self.threshold && priority.is_finite() {
            self.entries.push(Entry { term, size, priority });
            if self.entries.len() > 2 * capacity {
                self.keep(capacity);
            }
        }
    }

    fn keep(&mut self, count: usize) {
        self.entries.sort_by(|a, b| b.priority.total_cmp(&a.priority));
        self.threshold = self.entries.get(count).map_or(self.threshold, |entry| entry.priority);
        self.entries.truncate(count);
    }

    /// At most `count` terms, with weights that add up to one.
    pub(super) fn terms(&self, count: usize) -> Vec<(usize, f64)> {
        let mut sample = self.clone();
        sample.keep(count);
        let weight = |entry: &Entry| (sample.threshold / entry.size).max(1.0);
        let total: f64 = sample.entries.iter().map(weight).sum();
        sample.entries.iter().map(|entry| (entry.term, weight(entry) / total)).collect()
    }
}
