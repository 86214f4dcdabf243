//! What is left to do for a wait once its thread has released the lock.

use std::cell::Cell;

use super::counters::{Counter, Waiter};
use super::events;
use super::sampler::{self, Weight};
use super::site::Acquirer;
use crate::View;
use crate::os::Nanos;

thread_local! {
    /// A wait that ended while spinning. Counting it takes longer than many holds, and would make
    /// the next thread wait too, so that is left until the thread has released the mutex.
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

/// A finished wait's length and what is still to be done for it, in one word. Zero if there was none.
#[derive(Clone, Copy, Debug, Default)]
#[repr(transparent)]
pub(super) struct Waited(u64);

impl Waited {
    /// Below this is the delay, up to 39 hours. Above it is how many waits the stack stands for.
    const STARVED: u64 = 1 << 47;
    const COUNT_SHIFT: u32 = 48;

    pub(super) fn new(delay: Nanos, stands_for: u64, starved: bool) -> Self {
        let due = stands_for.min(u16::MAX.into()) << Self::COUNT_SHIFT
            | if starved { Self::STARVED } else { 0 };
        Self(due | delay.min(Self::STARVED - 1))
    }

    #[inline]
    pub(super) fn bits(self) -> u64 {
        self.0
    }

    /// Takes the stack and logs, as far as either is due. The lock must not be held.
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
