//! A quantity over time, in bounded memory.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// When a run outgrows this many steps, each two neighbouring steps are merged into one.
const MAX_STEPS: usize = 128;
/// The shortest step is 2²² ns, about 4 ms.
const FINEST: u32 = 22;

/// An amount of time, such as delay or processor time, divided over the equal steps of a run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Series {
    /// How often the step has doubled.
    doublings: u8,
    /// Nanoseconds in each step.
    values: Vec<u64>,
}

impl Series {
    fn shift(&self) -> u32 {
        (FINEST + u32::from(self.doublings)).min(62)
    }

    fn coarsen(&mut self) {
        self.values = self.values.chunks(2).map(saturating_sum).collect();
        self.doublings += 1;
    }

    /// The length of one step, which is the series' resolution.
    pub fn step(&self) -> Duration {
        Duration::from_nanos(1 << self.shift())
    }

    /// The amount in the whole run.
    pub fn total(&self) -> Duration {
        Duration::from_nanos(saturating_sum(&self.values))
    }

    /// The amount between two times since the start of the run.
    pub fn between(&self, from: Duration, to: Duration) -> Duration {
        let [from, to] = [from, to].map(|time| time.div_duration_f64(self.step()));
        let steps = self.values.iter().enumerate().skip(from as usize);
        let parts = steps.take_while(|(step, _)| (*step as f64) < to).map(|(step, value)| {
            *value as f64 * (to.min(step as f64 + 1.0) - from.max(step as f64)).max(0.0)
        });
        Duration::from_nanos(parts.sum::<f64>() as u64)
    }

    /// Spreads `amount` evenly over the nanoseconds from `from` to `to`.
    #[doc(hidden)]
    pub fn add(&mut self, from: u64, to: u64, amount: u64) {
        let to = to.max(from.saturating_add(1)).min(1 << 62);
        let from = from.min(to - 1);
        while (to - 1) >> self.shift() >= MAX_STEPS as u64 {
            self.coarsen();
        }
        let shift = self.shift();
        let (first, last) = ((from >> shift) as usize, ((to - 1) >> shift) as usize);
        self.values.resize(self.values.len().max(last + 1), 0);
        let mut given = 0;
        for step in first..=last {
            let until = to.min((step as u64 + 1) << shift);
            let due = if step == last {
                amount
            } else {
                (u128::from(amount) * u128::from(until - from) / u128::from(to - from)) as u64
            };
            self.values[step] = self.values[step].saturating_add(due - given);
            given = due;
        }
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        let step = 1_u64 << other.shift();
        for (index, value) in (0_u64..).zip(&other.values).filter(|(_, value)| **value > 0) {
            let from = index.saturating_mul(step);
            self.add(from, from.saturating_add(step), *value);
        }
    }

    /// Scales all steps by one factor, so that they add up to `total`.
    pub(crate) fn scale_to(&mut self, total: Duration) {
        if !self.total().is_zero() {
            let factor = total.div_duration_f64(self.total());
            self.values.iter_mut().for_each(|value| *value = (*value as f64 * factor) as u64);
        }
    }
}

fn saturating_sum(values: &[u64]) -> u64 {
    values.iter().fold(0, |sum, value| sum.saturating_add(*value))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000_000;

    #[test]
    fn a_burst_can_be_found_in_a_month_and_the_size_is_bounded() {
        let mut series = Series::default();
        let month = 30 * 86_400;
        (0..month).step_by(600).for_each(|at| series.add(at * SECOND, (at + 600) * SECOND, 1));
        series.add(1_000_000 * SECOND, 1_000_001 * SECOND, 5 * SECOND);
        assert!(series.values.len() <= MAX_STEPS);
        assert_eq!(series.total().as_nanos(), u128::from(5 * SECOND + month / 600));
        let around = |at| {
            let at = Duration::from_secs(at);
            series.between(at - series.step(), at + series.step()).as_secs()
        };
        assert_eq!((around(1_000_000), around(500_000)), (5, 0));
    }

    #[test]
    fn an_amount_is_spread_over_its_time() {
        let mut series = Series::default();
        series.add(0, 4 << FINEST, 400);
        assert_eq!(series.values, [100; 4]);
        assert_eq!(series.between(series.step() / 2, series.step() * 2).as_nanos(), 150);
    }
}
