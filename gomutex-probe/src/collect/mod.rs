//! From the probes' shared memory to profiles.
//!
//! ```text
//! region ──▶ process ──▶ accounts ──▶ ledger       while the program runs: only addresses and times
//!               └──────▶ symbols ──▶ place ──▶ names ──▶ assemble ──▶ Profile       afterwards
//! ```

mod accounts;
mod assemble;
mod ledger;
mod names;
mod place;
mod process;
mod region;

use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use gomutex_process::clock::Clock;
use gomutex_process::symbols::{self, Sources};
use gomutex_process::symbols::{Files, Symbolizer};
use gomutex_profile::{Profile, Tally};

use self::process::{Outcome, Process};
use self::region::Region;

const TICK: Duration = Duration::from_millis(20);

/// A probe has handed in its memory.
pub(super) struct Arrival {
    pub(super) pid: u32,
    pub(super) memory: OwnedFd,
    /// `probe`, the path of its file, and its coverage, with zeros between.
    pub(super) text: Vec<u8>,
}

#[derive(Default)]
struct State {
    files: Files,
    running: Vec<Process>,
    ended: Vec<Outcome>,
}

pub(super) struct Collector {
    clock: Clock,
    state: Arc<Mutex<State>>,
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Collector {
    /// Its thread ends when it is dropped.
    pub(super) fn start() -> Self {
        let state = Arc::new(Mutex::new(State::default()));
        let weak = Arc::downgrade(&state);
        thread::spawn(move || {
            while let Some(state) = weak.upgrade() {
                let mut state = lock(&state);
                let ended: Vec<_> =
                    state.running.extract_if(.., |process| !process.tick()).collect();
                state.ended.extend(ended.into_iter().map(Process::finish));
                drop(state);
                thread::sleep(TICK);
            }
        });
        Self { clock: Clock::new(), state }
    }

    pub(super) fn uses_counter(&self) -> bool {
        self.clock.has_counter()
    }

    pub(super) fn admit(&self, arrival: Arrival) {
        let mut parts = arrival.text.split(|byte| *byte == 0).skip(1);
        let (Some(path), Some(coverage), Ok(region)) =
            (parts.next(), parts.next(), Region::map(&arrival.memory, &self.clock))
        else {
            return;
        };
        let mut state = lock(&self.state);
        let file = state.files.open(arrival.pid, path, region.is_library());
        let coverage = serde_json::from_slice(coverage).unwrap_or_default();
        let known = state.running.iter().position(|process| process.pid() == arrival.pid);
        match known {
            Some(known) if region.is_library() => state.running[known].add(region, file, coverage),
            _ => {
                // A known process that has a new program has called `exec`.
                let replaced = known.map(|known| state.running.swap_remove(known).finish());
                state.ended.extend(replaced);
                state.running.push(Process::new(arrival.pid, region, file, coverage));
            }
        }
    }

    pub(super) fn progress(&self) -> Option<Tally> {
        let state = lock(&self.state);
        let ended = state.ended.iter().map(|outcome| outcome.accounts.total);
        ended
            .chain(state.running.iter().map(Process::so_far))
            .reduce(|sum, more| [sum, more].into_iter().sum())
    }

    /// One profile for each process.
    pub(super) fn finish(&self, sources: &Sources) -> Vec<Profile> {
        let State { running, mut ended, .. } = std::mem::take(&mut *lock(&self.state));
        ended.extend(running.into_iter().map(Process::finish));
        let workers =
            thread::available_parallelism().map_or(1, usize::from).min(4).min(ended.len());
        let (left, frames) = (Mutex::new(ended), symbols::Cache::default());
        let work = || {
            let mut symbolizer = Symbolizer::new(sources, &frames);
            let next = || left.lock().unwrap_or_else(PoisonError::into_inner).pop();
            std::iter::from_fn(next)
                .map(|outcome| assemble::profile(outcome, &mut symbolizer))
                .collect::<Vec<_>>()
        };
        thread::scope(|scope| {
            let workers: Vec<_> = (0..workers).map(|_| scope.spawn(work)).collect();
            workers
                .into_iter()
                .flat_map(|worker| worker.join().expect("assembling does not panic"))
                .collect()
        })
    }
}
