//! What is left to do for a wait once its thread has released the lock.

use std::cell::Cell;

use super::counters::{Counter, Waiter};
use super::events;
use super::sampler::{self, Weight};
use super::site::Acquirer;
use crate::View;
use crate::os::Nanos;

thread_local! {
    /// A wait that ended while spinning and has not been counted yet. Counting takes longer than many
    /// holds and would delay the next thread, so it is put off until this thread has released the lock.
    pub(super) static DEFERRED: Cell<Option<(&'static Waiter, &'static Counter, Nanos)>> = const { Cell::new(None) };
}

#[inline]
pub(super) fn count_deferred() {
    if let Some((row, holder, delay)) = DEFERRED.take() {
        row.value.count(delay, 0, delay);
        holder.add(1, delay);
    }
}

/// Forgets, in a forked child, a wait of the parent's.
pub(super) fn after_fork() {
    DEFERRED.set(None);
}

/// A finished wait's length and what is still to be done for it, in one word. Zero means no wait.
///
/// Bits 0 to 46 are the delay, up to 39 hours. Bit 47 says that starvation is to be logged. The top 16
/// bits are how many waits the stack will stand for, or zero if no stack is to be taken.
#[derive(Clone, Copy, Debug, Default)]
#[repr(transparent)]
pub(super) struct FinishedWait(u64);

impl FinishedWait {
    const STARVED: u64 = 1 << 47;
    const COUNT_SHIFT: u32 = 48;

    pub(super) fn new(delay: Nanos, weight: u64, starved: bool) -> Self {
        let due = weight.min(u16::MAX.into()) << Self::COUNT_SHIFT
            | if starved { Self::STARVED } else { 0 };
        Self(due | delay.min(Self::STARVED - 1))
    }

    #[inline]
    pub(super) fn bits(self) -> u64 {
        self.0
    }

    /// Records the thread's stack and logs the wait, if either is due. The lock must not be held.
    pub(super) fn report(self, acquirer: Acquirer, acquired_at: usize, as_holder: Weight) {
        let (delay, count) = (self.0 & (Self::STARVED - 1), self.0 >> Self::COUNT_SHIFT);
        let as_waiter = Weight { count, delay: count * delay };
        sampler::record(
            acquirer,
            acquired_at,
            [(View::Waiters, as_waiter), (View::Holders, as_holder)],
        );
        events::log(acquirer, delay, self.0 & Self::STARVED != 0);
    }
}
