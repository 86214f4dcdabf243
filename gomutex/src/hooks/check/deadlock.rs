//! Finds deadlocks as they happen: a circle of sleeping threads, each of which holds what the next
//! wants.
//!
//! A thread that goes to sleep with no timeout lists what it wants and what it holds. Neither can
//! change while it is listed, so a circle among the listed threads is certain.

use std::sync::{Mutex, MutexGuard, PoisonError};

use gomutex_order::Acquisition;

use super::held::{self, Held};
use super::lock_state::Checked;
use super::report::Finding;
use super::who::Who;
use crate::hooks::Mode;

/// Sleepers beyond these limits are not seen to be part of a circle.
const MAX_SLEEPERS: usize = 256;
const MAX_HOLDS: usize = 8;

#[derive(Clone, Copy)]
struct Sleeper {
    thread: u32,
    wants: Held,
    holds: [Option<Held>; MAX_HOLDS],
}

type Sleepers = [Option<Sleeper>; MAX_SLEEPERS];

fn sleepers() -> MutexGuard<'static, Sleepers> {
    static SLEEPERS: Mutex<Sleepers> = Mutex::new([None; MAX_SLEEPERS]);
    SLEEPERS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A waiter's index in the list of sleepers. Dropping this takes the waiter off the list.
#[derive(Debug, Default)]
pub struct Waiting(Option<usize>);

impl Drop for Waiting {
    fn drop(&mut self) {
        if let Some(index) = self.0 {
            sleepers()[index] = None;
        }
    }
}

impl Waiting {
    pub(super) fn before_sleep(&mut self, event: &Checked<'_>) {
        // A thread that holds nothing can be in a circle only as a writer that turns readers away.
        if self.0.is_some() || (held::is_empty() && event.mode() != Mode::Write) {
            return;
        }
        let mut sleeper =
            Sleeper { thread: held::thread(), wants: Held::new(event), holds: [None; MAX_HOLDS] };
        sleeper.holds.iter_mut().zip(held::iter()).for_each(|(slot, held)| *slot = Some(held));

        let mut sleepers = sleepers();
        let Some(index) = sleepers.iter().position(Option::is_none) else { return };
        sleepers[index] = Some(sleeper);
        let mut path = [None; MAX_SLEEPERS];
        if !leads_back(&sleepers, index, index, &mut path) {
            self.0 = Some(index);
            return;
        }
        let mut circle = [None; super::report::LONGEST_CYCLE];
        let indices = std::iter::successors(Some(index), |&at| {
            path[at].map(usize::from).filter(|next| *next != index)
        });
        circle.iter_mut().zip(indices).for_each(|(slot, at)| *slot = sleepers[at]);
        sleepers[index] = None;
        drop(sleepers);

        let circle: Vec<_> = circle.into_iter().flatten().collect();
        let step = |(sleeper, next): (&Sleeper, &Sleeper)| {
            let obstacle = obstacle(sleeper, next).unwrap_or(next.wants);
            (
                Who { thread: sleeper.thread, site: sleeper.wants.site },
                sleeper.wants.lock,
                Who { thread: next.thread, site: obstacle.site },
            )
        };
        Finding::Deadlock {
            circle: circle.iter().zip(circle.iter().cycle().skip(1)).map(step).collect(),
        }
        .panic_after_wait(&event.into());
    }
}

/// Returns the hold or the pending write of `other` that keeps `waiter` waiting, if there is one.
fn obstacle(waiter: &Sleeper, other: &Sleeper) -> Option<Held> {
    let wants = waiter.wants;
    let conflicts = |held: &Held| {
        held.instance == wants.instance && held.access().conflicts_with(wants.access())
    };
    // A writer that waits for this very thread's read turns away its second one.
    let reads_already = waiter
        .holds
        .iter()
        .flatten()
        .any(|held| held.instance == wants.instance && held.mode == Mode::Read);
    let turns_away =
        reads_already && other.wants.instance == wants.instance && other.wants.mode == Mode::Write;
    other.holds.into_iter().flatten().find(conflicts).or(turns_away.then_some(other.wants))
}

/// Searches depth first for a chain of waits from the sleeper `at` to `goal`. On success `path`
/// has, for each sleeper in the circle, the index of the next.
fn leads_back(
    sleepers: &Sleepers,
    at: usize,
    goal: usize,
    path: &mut [Option<u8>; MAX_SLEEPERS],
) -> bool {
    let Some(waiter) = &sleepers[at] else { return false };
    path[at] = Some(at as u8);
    for (next, other) in sleepers.iter().enumerate().filter(|(next, _)| *next != at) {
        if other.as_ref().is_some_and(|other| obstacle(waiter, other).is_some())
            && (next == goal || (path[next].is_none() && leads_back(sleepers, next, goal, path)))
        {
            path[at] = Some(next as u8);
            return true;
        }
    }
    false
}
