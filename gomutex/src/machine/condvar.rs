//! A condition variable: a sleep queue whose word counts its sleepers.
//!
//! The count changes only under the latch. A waiter raises it before it unlocks its mutex, so a
//! notifier that has held the mutex since cannot read a stale zero, even with `Relaxed`.

use std::sync::atomic::Ordering::Relaxed;

use super::sema::{Outcome, ParkOptions, Sema, Signal};
use crate::policy::rules::Spin;
use crate::sys::Deadline;

pub(crate) struct CondvarMachine(Sema);

impl CondvarMachine {
    pub(crate) const fn new() -> Self {
        Self(Sema::new())
    }

    /// Joins the queue, calls `unlock`, and sleeps until the deadline that it returns. Returns
    /// whether the thread was notified. `unlock` must not unwind.
    pub(crate) fn wait(&self, unlock: impl FnOnce() -> Deadline) -> bool {
        let mut unlock = Some(unlock);
        let outcome = self.0.acquire(
            ParkOptions { spin: Spin::BackOff, ..ParkOptions::PLAIN },
            || {
                self.0.word.fetch_add(1, Relaxed);
                true
            },
            |_| unlock.take().map_or(Deadline::NEVER, |unlock| unlock()),
            || {
                self.0.word.fetch_sub(1, Relaxed);
            },
        );
        matches!(outcome, Outcome::Signalled { .. })
    }

    /// Wakes up to `most` sleepers, longest waiting first, and returns how many.
    #[inline]
    pub(crate) fn notify(&self, most: usize) -> usize {
        if self.0.word.load(Relaxed) == 0 { 0 } else { self.notify_slow(most) }
    }

    #[cold]
    fn notify_slow(&self, most: usize) -> usize {
        let mut notified = 0;
        self.0.release(|queue| {
            notified = (0..most).take_while(|_| queue.pop(Signal::Wake)).count();
            self.0.word.fetch_sub(notified as u32, Relaxed);
        });
        notified
    }

    #[cfg(all(test, gomutex_loom))]
    pub(super) fn is_idle(&self) -> bool {
        self.0.is_empty() && self.0.word.load(Relaxed) == 0
    }
}
