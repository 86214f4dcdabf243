//! Detects that the calling thread is a hog: that it keeps retaking a lock while others wait.
//!
//! A waiter can ask for a handoff only while it runs, and the kernel may queue it behind the hog on
//! the same processor. So the hog times itself as well. Its time counts from when it last gave way
//! to other threads, not from when the waiter came. That keeps handoffs just as rare, and a waiter
//! that comes seldom is served sooner.
//!
//! A thread recognises a lock only by the lock's count of releases, so it may mistake one lock for
//! another. No correctness rests on the answer.

use std::cell::Cell;

use super::spin::{MAX_WAKE_UP_TIME, SPIN_BUDGET};
use crate::sys::Nanos;

/// Consecutive releases of one lock by this thread, each made while others waited.
#[derive(Clone, Copy)]
struct ReleaseRun {
    began: Nanos,
    last_release: Nanos,
    /// The lock's count of releases after the last of them.
    releases: u32,
}

/// What a thread remembers of how it has treated waiters.
#[derive(Clone, Copy)]
struct History {
    /// When the thread last slept on a mutex, or handed one off.
    gave_way: Nanos,
    run: Option<ReleaseRun>,
    /// Whether the thread has handed off as a hog since its last wait, and so must not overtake
    /// sleepers in its next.
    must_queue: bool,
}

const UNKNOWN: History = History { gave_way: 0, run: None, must_queue: false };

cfg_select! {
    all(test, gomutex_loom) => {
        loom::thread_local!(static HISTORY: Cell<History> = Cell::new(UNKNOWN));
    }
    _ => {
        thread_local!(static HISTORY: Cell<History> = const { Cell::new(UNKNOWN) });
    }
}

/// What the times of a thread's releases say about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pace {
    /// The thread's releases are less than `SPIN_BUDGET` apart, which is too frequent to be worth
    /// timing.
    Rapid,
    Fair,
    /// The thread has gone longer than is allowed without giving way, and has kept the waiters out
    /// for longer than they need to wake up.
    Hogging,
}

/// Notes that the thread has slept on a mutex, and so let others go first.
pub(super) fn note_giving_way(now: Nanos) {
    HISTORY.with(|history| history.set(History { gave_way: now, ..UNKNOWN }));
}

/// Notes that the thread has handed a lock off because it was a hog.
pub(super) fn note_handoff(now: Nanos) {
    HISTORY.with(|history| history.set(History { gave_way: now, run: None, must_queue: true }));
}

/// Whether this is the thread's first wait since it handed off as a hog. Asking clears the answer.
#[inline]
pub(super) fn take_must_queue() -> bool {
    HISTORY.with(|history| {
        let must_queue = history.get().must_queue;
        if must_queue {
            history.update(|history| History { must_queue: false, ..history });
        }
        must_queue
    })
}

/// Notes a release that others waited for, and that took the lock's count from `before` to `after`.
pub(super) fn note_release(before: u32, after: u32, now: Nanos, allowed: Nanos) -> Pace {
    HISTORY.with(|history| {
        let History { gave_way, run: last, must_queue } = history.get();
        let began = last.filter(|last| last.releases == before).map_or(now, |last| last.began);
        let run = Some(ReleaseRun { began, last_release: now, releases: after });
        history.set(History { gave_way, run, must_queue });
        let since = |time| now.saturating_sub(time);
        if last.is_some_and(|last| since(last.last_release) < SPIN_BUDGET) {
            Pace::Rapid
        } else if since(gave_way) > allowed && since(began) > MAX_WAKE_UP_TIME {
            Pace::Hogging
        } else {
            Pace::Fair
        }
    })
}

#[cfg(all(test, not(gomutex_loom)))]
mod tests {
    use super::Pace::{Fair, Hogging, Rapid};
    use super::*;

    /// Returns the pace of each release, given the lock's count before it and its time in
    /// microseconds.
    fn paces<const N: usize>(releases: [(u32, Nanos); N]) -> [Pace; N] {
        releases.map(|(count, micros)| note_release(count, count + 1, micros * 1000, 500_000))
    }

    #[test]
    fn the_allowance_runs_from_when_the_thread_last_gave_way() {
        note_giving_way(1_000_000);
        assert_eq!(paces([(0, 1200), (1, 1450), (2, 1501)]), [Fair, Fair, Hogging]);
        note_giving_way(1_510_000);
        assert_eq!(paces([(4, 1600), (5, 2000), (6, 2100)]), [Fair, Fair, Hogging]);
    }

    #[test]
    fn taking_turns_or_outrunning_a_wake_up_is_no_hogging() {
        let releases = [(0, 1000), (2, 1300), (3, 1400), (4, 1550), (5, 1551)];
        assert_eq!(paces(releases), [Fair, Fair, Fair, Hogging, Rapid]);
    }
}
