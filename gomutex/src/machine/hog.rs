//! Whether the calling thread hogs a lock.
//!
//! A waiter needs a processor on which to ask for a handoff, and the kernel may queue it behind the
//! very thread that hogs the lock. So that thread keeps time as well. Its allowance runs from when it
//! last gave way, not from when the waiter came. That rations handoffs just as well, and a waiter that
//! comes seldom is served sooner.
//!
//! A thread knows a lock only by its count of releases, and may mistake one for another: no
//! correctness rests on the answer.

use std::cell::Cell;

use super::spin::{MAX_WAKE_UP_TIME, SPIN_BUDGET};
use crate::sys::Nanos;

/// The thread's releases of one lock in a row, each while others waited.
#[derive(Clone, Copy)]
struct ReleaseRun {
    began: Nanos,
    last_release: Nanos,
    /// The lock's count after that release.
    releases: u32,
}

#[derive(Clone, Copy)]
struct History {
    /// When the thread last slept on a mutex, or handed one off.
    gave_way: Nanos,
    run: Option<ReleaseRun>,
    /// Whether it has stepped aside as a hog since its last wait.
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pace {
    /// The thread's releases are less than a spin apart, and not worth timing.
    Rapid,
    Fair,
    /// The thread has not given way for longer than is allowed, and has kept others out for longer
    /// than they need to wake up.
    Hogging,
}

/// For a thread that has let others go first.
pub(super) fn note_giving_way(now: Nanos) {
    HISTORY.with(|history| history.set(History { gave_way: now, ..UNKNOWN }));
}

/// For a hog that has handed the lock off.
pub(super) fn note_handoff(now: Nanos) {
    HISTORY.with(|history| history.set(History { gave_way: now, run: None, must_queue: true }));
}

/// Whether this is the thread's first wait since it stepped aside.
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

    /// For each release, the lock's count before it and the time in microseconds.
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
