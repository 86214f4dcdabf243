//! Chooses the waits and holds whose stacks are recorded, and unwinds those stacks.
//!
//! The *period* is the amount of delay that one recorded stack stands for. An event that caused `delay`
//! is kept with a chance of one in `period / delay`, and then counts that many times. So the sums are
//! unbiased, whatever the period was at the time. The period rises and falls so that the whole process
//! unwinds about once a millisecond.
#![allow(unsafe_code)]

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::site::Acquirer;
use super::store::{self, MAX_DEPTH, StackKey};
use super::thread;
use crate::View;
use crate::os::{self, Nanos};

/// A wait or a hold this long is always kept.
const ALWAYS_KEPT: Nanos = 10_000_000;
/// The time between unwinds that the period aims for. An unwind takes about 10 µs, so this costs one
/// percent of one core.
const UNWIND_INTERVAL: Nanos = 1_000_000;
const SHORTEST_PERIOD: Nanos = 20_000;
const LONGEST_PERIOD: Nanos = 10_000_000_000;
/// The period halves in about this much time without an unwind: 2²⁴ ns, or 17 ms.
const DECAY_SHIFT: u32 = 24;

static PERIOD: AtomicU64 = AtomicU64::new(SHORTEST_PERIOD);
static LAST_UNWIND: AtomicU64 = AtomicU64::new(0);

/// What a sampled stack stands for. Zero delay means that no stack is wanted.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Weight {
    pub(super) count: u64,
    pub(super) delay: Nanos,
}

#[inline]
pub(super) fn period(now: Nanos) -> Nanos {
    let halvings = now.saturating_sub(LAST_UNWIND.load(Relaxed)) >> DECAY_SHIFT;
    (PERIOD.load(Relaxed) >> halvings.min(63)).max(SHORTEST_PERIOD)
}

/// Decides at random whether to keep an event that lasted `duration` and caused `delay`.
#[inline]
pub(super) fn weigh(now: Nanos, duration: Nanos, delay: Nanos) -> Weight {
    weigh_at(if duration >= ALWAYS_KEPT { 0 } else { period(now) }, delay)
}

#[inline]
fn weigh_at(period: Nanos, delay: Nanos) -> Weight {
    // One such event in `count` is kept.
    let count = (period / delay.max(1)).clamp(1, u16::MAX.into());
    if thread::random_below(count) == 0 {
        Weight { count, delay: count * delay }
    } else {
        Weight::default()
    }
}

/// Records the calling thread's stack under each view that has a weight.
#[inline]
pub(super) fn record(acquirer: Acquirer, acquired_at: usize, weights: [(View, Weight); 2]) {
    if weights.iter().any(|(_, weight)| weight.delay > 0) {
        unwind(acquirer, acquired_at, weights);
    }
}

/// Returns the period after an unwind, or `None` if that unwind is not to change it.
///
/// A stack that weighs far less than the period was not sampled, but taken because its line had none
/// yet. Such stacks come in bursts, and a longer period would not make them rarer.
fn next_period(period: Nanos, weight: Nanos, since_last: Nanos) -> Option<Nanos> {
    let next = if since_last < UNWIND_INTERVAL { period + period / 8 } else { period - period / 8 };
    (weight >= period / 4).then_some(next.min(LONGEST_PERIOD))
}

#[inline(never)]
fn unwind(acquirer: Acquirer, acquired_at: usize, weights: [(View, Weight); 2]) {
    let Some(store) = store::existing() else {
        return;
    };
    let now = os::now();
    let (period, weight) = (period(now), weights[0].1.delay.max(weights[1].1.delay));
    if let Some(next) = next_period(period, weight, now.saturating_sub(LAST_UNWIND.load(Relaxed))) {
        LAST_UNWIND.store(now, Relaxed);
        PERIOD.store(next, Relaxed);
    }

    let mut key = StackKey { acquirer, view: View::Waiters, acquired_at, frames: [0; MAX_DEPTH] };
    let mut frames = key.frames.iter_mut();
    let keep =
        |frame: &backtrace::Frame| frames.next().map(|slot| *slot = frame.ip().addr()).is_some();
    cfg_select! {
        unix => {
            // SAFETY: the lock that this skips guards symbol lookup and Windows' dbghelp. The
            // unwinder itself is what panics use, from any thread.
            unsafe { backtrace::trace_unsynchronized(keep) };
        }
        _ => { backtrace::trace(keep); }
    }
    for (view, weight) in weights.into_iter().filter(|(_, weight)| weight.delay > 0) {
        key.view = view;
        if let Some(row) = store.stacks.entry(&key) {
            row.value.add(weight.count, weight.delay);
        }
    }
}

/// Returns an address in the function that this is inlined into, or zero on other processors.
///
/// A stack is taken at release, when the function that acquired may have returned already. This address
/// still tells that function's name.
#[inline(always)]
pub(super) fn here() -> usize {
    let address;
    cfg_select! {
        miri => { address = 0; }
        target_arch = "x86_64" => {
            // SAFETY: reads the program counter and nothing else.
            unsafe { std::arch::asm!("lea {}, [rip]", out(reg) address, options(nomem, nostack, preserves_flags)) };
        }
        target_arch = "aarch64" => {
            // SAFETY: reads the program counter and nothing else.
            unsafe { std::arch::asm!("adr {}, .+4", out(reg) address, options(nomem, nostack, preserves_flags)) };
        }
        _ => { address = 0; }
    }
    address
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_and_long_events_of_equal_sum_weigh_the_same_while_the_period_changes() {
        let sum = |events: u64, delay: Nanos| -> Nanos {
            let period = |event| if event < events / 2 { 20_000 } else { 300_000 };
            (0..events).map(|event| weigh_at(period(event), delay).delay).sum()
        };
        assert_eq!(sum(100, 100_000_000), 10_000_000_000);
        // One standard deviation is 0.4%.
        let short = sum(5_000_000, 2_000);
        assert!(short.abs_diff(10_000_000_000) < 250_000_000, "{short}");
    }

    #[test]
    fn a_burst_of_first_stacks_does_not_stop_the_sampling() {
        let after = |weight: fn(Nanos) -> Nanos| {
            (0..100).fold(SHORTEST_PERIOD, |period, _| {
                next_period(period, weight(period), 0).unwrap_or(period)
            })
        };
        assert!(
            after(|_| 10_000) < 3 * SHORTEST_PERIOD
                && after(|period| period) > 1000 * SHORTEST_PERIOD
        );
    }
}
