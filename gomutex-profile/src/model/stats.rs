//! The numbers in a profile. All sums saturate, since a stored file may hold any values.

use std::collections::BTreeMap;
use std::iter::Sum;
use std::ops::AddAssign;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::encoding::{nanos, pairs};
use super::histogram;

fn add_count(sum: &mut u64, more: u64) {
    *sum = sum.saturating_add(more);
}

/// Adds to a time, and saturates at the longest time that a file can store.
fn add_time(sum: &mut Duration, more: Duration) {
    *sum = sum.saturating_add(more).min(Duration::from_nanos(u64::MAX));
}

/// A number of waits and their delay.
///
/// In the holders' view a wait counts for the holder that caused most of it, while its delay is
/// shared out among all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Tally {
    /// The number of waits.
    pub contentions: u64,
    /// The total time of those waits.
    #[serde(rename = "delay_ns", with = "nanos")]
    pub delay: Duration,
}

impl Tally {
    #[doc(hidden)]
    pub fn from_nanos(contentions: u64, delay: u64) -> Self {
        Self { contentions, delay: Duration::from_nanos(delay) }
    }

    pub(crate) fn nanos(&self) -> u64 {
        self.delay.as_nanos().try_into().unwrap_or(u64::MAX)
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        add_count(&mut self.contentions, other.contentions);
        add_time(&mut self.delay, other.delay);
    }
}

impl Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        let mut sum = Self::default();
        tallies.for_each(|tally| sum += tally);
        sum
    }
}

/// Splits `total` in proportion to `weights`, so that the shares add up to it exactly.
#[doc(hidden)]
pub fn apportion(
    total: Tally,
    weights: impl Iterator<Item = Tally> + Clone,
) -> impl Iterator<Item = Tally> {
    let counts = split(total.contentions, weights.clone().map(|weight| weight.contentions));
    let delays = split(total.nanos(), weights.map(|weight| weight.nanos()));
    counts.zip(delays).map(|(count, delay)| Tally::from_nanos(count, delay))
}

fn split(total: u64, weights: impl Iterator<Item = u64> + Clone) -> impl Iterator<Item = u64> {
    let floor = u64::from(weights.clone().all(|weight| weight == 0));
    let mut weight_left: u128 = weights.clone().map(|weight| u128::from(weight.max(floor))).sum();
    let mut left = total;
    weights.map(move |weight| {
        let weight = u128::from(weight.max(floor));
        let share = (u128::from(left) * weight).checked_div(weight_left).unwrap_or(0) as u64;
        (left, weight_left) = (left - share, weight_left - weight);
        share
    })
}

/// How a line, or all lines of a lock, waited.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct WaitStats {
    /// The part of the delay spent outside the sleep queue.
    #[serde(rename = "spin_ns", with = "nanos")]
    pub spin: Duration,
    /// The part of the delay spent in the sleep queue, and in waking up.
    #[serde(rename = "sleep_ns", with = "nanos")]
    pub sleep: Duration,
    /// The longest single wait.
    #[serde(rename = "longest_ns", with = "nanos")]
    pub longest: Duration,
    /// The number of waits that timed out.
    pub timeouts: u64,
    /// Times that a waiter put the lock in starvation mode.
    pub starvation_episodes: u64,
    /// Waits that ended by the mutex being handed over.
    pub handoffs: u64,
    /// The delay of waits that took the mutex again after a condition variable's wake-up.
    #[serde(
        rename = "after_notify_ns",
        with = "nanos",
        default,
        skip_serializing_if = "Duration::is_zero"
    )]
    pub after_notify: Duration,
    /// The number of waits in each bucket, keyed by the bucket's shortest time in nanoseconds.
    #[serde(with = "pairs")]
    #[doc(hidden)]
    pub histogram: BTreeMap<u64, u64>,
}

impl WaitStats {
    /// The time that `percent` of the waits did not exceed, to within about 3%.
    pub fn percentile(&self, percent: f64) -> Duration {
        let count: u128 = self.histogram.values().map(|&count| u128::from(count)).sum();
        let rank = ((count as f64 * percent / 100.0).ceil() as u128).max(1);
        let mut seen = 0;
        let bucket = self.histogram.iter().find(|&(_, &count)| {
            seen += u128::from(count);
            seen >= rank
        });
        let midpoint =
            bucket.filter(|_| rank < count).map(|(&start, _)| histogram::midpoint(start));
        midpoint.map_or(self.longest, |nanos| Duration::from_nanos(nanos).min(self.longest))
    }

    /// The buckets that have waits, ascending: each one's shortest time, and its count.
    pub fn histogram(&self) -> impl Iterator<Item = (Duration, u64)> {
        self.histogram.iter().map(|(&start, &count)| (Duration::from_nanos(start), count))
    }

    /// Counts `count` waits of `nanos` each.
    #[doc(hidden)]
    pub fn count(&mut self, nanos: u64, count: u64) {
        self.longest = self.longest.max(Duration::from_nanos(nanos));
        add_count(
            self.histogram.entry(histogram::floor(histogram::bucket(nanos))).or_default(),
            count,
        );
    }

    #[doc(hidden)]
    pub fn merge(&mut self, other: &Self) {
        add_time(&mut self.after_notify, other.after_notify);
        add_time(&mut self.spin, other.spin);
        add_time(&mut self.sleep, other.sleep);
        self.longest = self.longest.max(other.longest);
        add_count(&mut self.timeouts, other.timeouts);
        add_count(&mut self.starvation_episodes, other.starvation_episodes);
        add_count(&mut self.handoffs, other.handoffs);
        for (&start, &count) in &other.histogram {
            add_count(self.histogram.entry(start).or_default(), count);
        }
    }
}

/// All of a line's acquisitions, contended or not. Recorded only on request.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HoldStats {
    /// How often the line acquired.
    pub acquisitions: u64,
    /// The total time for which the line held the lock.
    #[serde(rename = "held_ns", with = "nanos")]
    pub held: Duration,
    /// The longest single hold.
    #[serde(rename = "longest_ns", with = "nanos")]
    pub longest: Duration,
    /// Whether these figures are estimates, from a sample of the acquisitions.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_estimate: bool,
}

impl HoldStats {
    #[doc(hidden)]
    pub fn new(acquisitions: u64, held: Duration, longest: Duration) -> Self {
        Self { acquisitions, held, longest, is_estimate: false }
    }

    #[doc(hidden)]
    pub fn merge(&mut self, other: &Self) {
        add_count(&mut self.acquisitions, other.acquisitions);
        add_time(&mut self.held, other.held);
        self.is_estimate |= other.is_estimate;
        self.longest = self.longest.max(other.longest);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_add_up_exactly() {
        let shares =
            |total, weights: &[u64]| split(total, weights.iter().copied()).collect::<Vec<_>>();
        assert_eq!(shares(100, &[1, 1, 1]), [33, 33, 34]);
        assert_eq!(shares(10, &[3, 0, 1, 0]), [7, 0, 3, 0]);
        assert_eq!(shares(5, &[0, 0]), [2, 3]);
        assert_eq!(shares(u64::MAX, &[u64::MAX, u64::MAX]), [u64::MAX / 2, u64::MAX / 2 + 1]);
    }

    #[test]
    fn percentiles_follow_the_ranks() {
        let bucket = |nanos| histogram::floor(histogram::bucket(nanos));
        let histogram = [(bucket(1_000), 98), (bucket(50_000), 1), (bucket(7_000_000), 1)].into();
        let stats =
            WaitStats { histogram, longest: Duration::from_millis(7), ..Default::default() };
        let nanos = [50.0, 99.0, 100.0].map(|percent| stats.percentile(percent).as_nanos());
        assert_eq!(nanos, [1_008, 50_176, 7_000_000]);
    }
}
