//! For how long the calling thread has had a lock to itself.
//!
//! A waiter needs a processor on which to ask for a handoff, and the kernel may queue it behind the
//! very thread that hogs the lock. So that thread keeps time as well. It knows a lock only by its count
//! of releases, and may mistake one for another: no correctness rests on the answer.

use std::cell::Cell;

use super::spin::BUDGET;
use crate::sys::Nanos;

#[derive(Clone, Copy)]
struct Streak {
    began: Nanos,
    last_release: Nanos,
    /// The lock's count after that release.
    releases: u32,
}

cfg_select! {
    all(test, gomutex_loom) => {
        loom::thread_local!(static STREAK: Cell<Option<Streak>> = Cell::new(None));
    }
    _ => {
        thread_local!(static STREAK: Cell<Option<Streak>> = const { Cell::new(None) });
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pace {
    /// The thread's releases are less than a spin apart, and not worth timing.
    Rapid,
    Fair,
    /// Nobody else has had the lock for longer than is allowed. A new streak starts.
    Hogging,
}

/// Notes a release that took the lock's count from `before` to `after`.
pub(super) fn note_release(before: u32, after: u32, now: Nanos, allowed: Nanos) -> Pace {
    STREAK.with(|streak| {
        let last = streak.get();
        let began = last.filter(|last| last.releases == before).map_or(now, |last| last.began);
        let pace = if last.is_some_and(|last| now.saturating_sub(last.last_release) < BUDGET) {
            Pace::Rapid
        } else if now.saturating_sub(began) > allowed {
            Pace::Hogging
        } else {
            Pace::Fair
        };
        let began = if pace == Pace::Fair { began } else { now };
        streak.set(Some(Streak { began, last_release: now, releases: after }));
        pace
    })
}

#[cfg(all(test, not(gomutex_loom)))]
mod tests {
    use super::Pace::{Fair, Hogging, Rapid};
    use super::*;

    #[test]
    fn a_streak_ends_with_a_verdict_or_another_threads_release() {
        let releases = [(0, 0), (1, 300), (2, 600), (3, 900), (5, 1200), (6, 1500), (7, 1501)];
        let paces =
            releases.map(|(count, micros)| note_release(count, count + 1, micros * 1000, 500_000));
        assert_eq!(paces, [Fair, Fair, Hogging, Fair, Fair, Fair, Rapid]);
    }
}
