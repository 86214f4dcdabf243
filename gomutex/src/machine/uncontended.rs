//! Measures how long the calling thread has run without waiting for any mutex.
//!
//! If a thread keeps taking a lock unopposed although a sleeper was woken, that sleeper must be
//! stuck in some processor's run queue, perhaps this thread's own. Another processor may be idle
//! meanwhile, so the mutex wakes a second sleeper. The answer is only a hint.

use std::cell::Cell;

use super::spin::MAX_WAKE_UP_TIME;
use crate::sys::{self, Nanos};

thread_local! {
    /// When the measurement began, and how often `has_lasted` has been called since. Both are zero
    /// until the first call after a wait.
    static UNCONTENDED: Cell<(Nanos, u32)> = const { Cell::new((0, 0)) };
}

/// Ends the measurement, because the thread has found a lock taken.
#[inline]
pub(super) fn end() {
    UNCONTENDED.set((0, 0));
}

/// Whether the thread has not waited for `MAX_WAKE_UP_TIME`. If so, the measurement starts again.
/// Only calls 1, 2, 4, 8 and so on read the clock, so that frequent calls stay cheap.
pub(super) fn has_lasted() -> bool {
    let (since, asked) = UNCONTENDED.get();
    UNCONTENDED.set((since, asked.wrapping_add(1)));
    if asked != 0 && !asked.is_power_of_two() {
        return false;
    }
    let now = sys::now();
    let has_lasted = asked != 0 && now.saturating_sub(since) > MAX_WAKE_UP_TIME;
    if asked == 0 || has_lasted {
        UNCONTENDED.set((now, 1));
    }
    has_lasted
}
