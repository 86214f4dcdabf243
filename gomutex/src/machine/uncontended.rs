//! Whether the calling thread has gone on for a while without waiting for any lock.
//!
//! If it has, on a lock that has sleepers, the one that was woken is stuck in some processor's queue,
//! perhaps this thread's own, while another processor idles. The answer is a hint.

use std::cell::Cell;

use super::spin::MAX_WAKE_UP_TIME;
use crate::sys::{self, Nanos};

thread_local! {
    /// Since when, and how often the question has been asked since. Zero if it has not.
    static UNCONTENDED: Cell<(Nanos, u32)> = const { Cell::new((0, 0)) };
}

/// For a thread that has found a lock taken.
#[inline]
pub(super) fn end() {
    UNCONTENDED.set((0, 0));
}

/// A yes starts the time again. The clock is read ever more seldom, for those who ask very often.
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
