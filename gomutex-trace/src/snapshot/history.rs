//! Builds one recording's timeline from the sampled waits and the process's processor time.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use gomutex_profile::assemble::{Sample, Tracker, Union};

use crate::os::{self, Nanos};
use crate::record::sample_ring::SampledWait;
use crate::record::{Blamed, CallSite, LockName, names};
use crate::{Mode, Party, Profile, Run, Series, Thread};

/// Overlapping waits are merged for each lock instance. Past this many instances, all are forgotten and
/// the merging starts again.
const MAX_UNIONS: usize = 1024;

/// The processor time of the thread that keeps the profile's file up to date.
static OVERHEAD: AtomicU64 = AtomicU64::new(0);

/// Leaves the calling thread's processor time so far out of the program's.
pub(crate) fn exclude_this_threads_cpu() {
    OVERHEAD.store(os::thread_time(), Relaxed);
}

pub(super) fn after_fork() {
    OVERHEAD.store(0, Relaxed);
}

pub(super) fn program_time() -> Nanos {
    os::process_time().saturating_sub(OVERHEAD.load(Relaxed))
}

#[derive(Clone, Default)]
pub(super) struct History {
    pub(super) began: Nanos,
    /// The latest reading of [`program_time`], and when in the run it was taken.
    cpu_read: (Nanos, Nanos),
    cpu: Series,
    trackers: HashMap<String, Tracker<(CallSite, Blamed)>>,
    unions: HashMap<u64, Union>,
    instances: HashMap<String, u64>,
    /// These times are exact, so they are kept out of the trackers, which scale up what they are given.
    cpu_spent_waiting: HashMap<String, Duration>,
}

impl History {
    pub(super) fn new(began: Nanos, cpu: Nanos) -> Self {
        Self { began, cpu_read: (cpu, 0), ..Self::default() }
    }

    pub(super) fn add_wait(&mut self, entry: &SampledWait) {
        let sample =
            Sample { began: entry.sample.began.saturating_sub(self.began), ..entry.sample };
        if self.unions.len() >= MAX_UNIONS {
            self.unions.clear();
        }
        let queued = self.unions.entry(sample.instance).or_default().add(&sample);
        let tracker = self.trackers.entry(names::lock(entry.waiter.lock)).or_default();
        tracker.add(&sample, queued, || {
            let id = sample.waiter as u32;
            (Thread::new(id, os::thread_name(id)), (entry.waiter.site, entry.holder))
        });
    }

    pub(super) fn add_cpu_spent_waiting(&mut self, lock: String, cpu_spent_waiting: Nanos) {
        *self.cpu_spent_waiting.entry(lock).or_default() += Duration::from_nanos(cpu_spent_waiting);
    }

    pub(super) fn add_instances(&mut self, lock: LockName, count: u64) {
        *self.instances.entry(names::lock(lock)).or_default() += count;
    }

    pub(super) fn read_clocks(&mut self) {
        let (cpu, now) = (program_time(), os::now().saturating_sub(self.began));
        let (before, then) = std::mem::replace(&mut self.cpu_read, (cpu, now));
        self.cpu.add(then, now, cpu.saturating_sub(before));
    }

    /// Makes the timeline, and scales the sampled waits to the exact totals in `profile`.
    pub(super) fn finish(mut self, profile: &Profile) -> Run {
        let mut run = Run::until_now(os::program_name(), std::process::id(), profile.duration);
        let counted =
            || std::thread::available_parallelism().map_or(1.0, |cores| cores.get() as f64);
        (run.cpu, run.cores) = (self.cpu, os::cores(run.pid).unwrap_or_else(counted));
        for (name, lock) in &profile.locks {
            let tracker = self.trackers.remove(name).unwrap_or_default();
            let mut activity = tracker
                .finish((lock.contentions(), lock.delay()), |(waiter, holder)| {
                    [Party::Site(names::site(waiter)), names::party(holder)]
                });
            activity.instances = activity.instances.max(self.instances.remove(name).unwrap_or(0));
            activity.burned = self.cpu_spent_waiting.remove(name).unwrap_or_default();
            let exclusive = lock
                .holds()
                .filter(|(party, _)| party.site().is_some_and(|site| site.mode != Mode::Read));
            activity.held = exclusive.map(|(_, stats)| stats.held).sum::<Duration>();
            run.locks.insert(name.clone(), activity);
        }
        run
    }
}
