//! Following one process: its probes' events in the order of time, and its processor time.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use gomutex_process::clock;
use gomutex_process::symbols::{File, Module};
use gomutex_process::{cores, thread_name_in};
use gomutex_profile::{Coverage, Run, Tally, Thread};

use super::accounts::{Accounts, Call, Holder, Key};
use super::region::{Event, Region};

/// Events wait this many nanoseconds for earlier ones, whose writers may have been interrupted.
const LAG: u64 = 50_000_000;
/// The longest time between two looks at the open waits and the cores.
const SWEEP: u64 = 500_000_000;

/// What is known of a process, by address.
#[derive(Default)]
pub(super) struct Outcome {
    pub(super) run: Run,
    pub(super) coverage: Coverage,
    /// One for each probe.
    pub(super) modules: Vec<Module>,
    pub(super) accounts: Accounts,
    pub(super) stacks: HashMap<Call, Vec<u64>>,
    pub(super) open_waits: Vec<(Key, Thread, Duration)>,
}

pub(super) struct Process {
    outcome: Outcome,
    /// `None` once a library is gone, and all that it wrote has been read.
    regions: Vec<Option<Region>>,
    pending: Vec<(Key, Event)>,
    started: u64,
    /// When it was last seen, and its processor time then.
    seen: (u64, u64),
    next_sweep: u64,
    /// Of threads with open waits. They cannot be asked for after the process is killed.
    thread_names: HashMap<u32, Option<String>>,
}

impl Process {
    pub(super) fn new(pid: u32, region: Region, file: Arc<File>, coverage: Coverage) -> Self {
        let (started, cpu) = region.started();
        let age = Duration::from_nanos(clock::now().saturating_sub(started));
        let mut run = Run::until_now(file.name(), pid, age);
        run.cores = cores(pid).or_else(|| cores(std::process::id())).unwrap_or(1.0);
        let mut process = Self {
            outcome: Outcome { run, accounts: Accounts::new(pid, started), ..Outcome::default() },
            regions: Vec::new(),
            pending: Vec::new(),
            started,
            seen: (started, cpu),
            next_sweep: started + LAG,
            thread_names: HashMap::default(),
        };
        process.add(region, file, coverage);
        process
    }

    pub(super) fn add(&mut self, region: Region, file: Arc<File>, coverage: Coverage) {
        self.outcome.modules.push(Module { file, base: region.base() });
        self.outcome.coverage.merge(coverage);
        self.regions.push(Some(region));
    }

    pub(super) fn pid(&self) -> u32 {
        self.outcome.run.pid
    }

    pub(super) fn so_far(&self) -> Tally {
        self.outcome.accounts.total
    }

    /// Catches up with the process, and returns whether it is still running.
    pub(super) fn tick(&mut self) -> bool {
        let now = clock::now();
        let Some(cpu) = clock::processor_time(self.pid()).filter(|_| self.exit().is_none()) else {
            return false;
        };
        self.see((now, cpu));
        if now < self.next_sweep {
            self.drain(now.saturating_sub(LAG));
            return true;
        }
        self.next_sweep = now + (now - self.started).min(SWEEP);
        self.outcome.run.cores = cores(self.pid()).unwrap_or(self.outcome.run.cores);

        // In this order, a wait that ends meanwhile is in one list or the other.
        let open = self.open_waits();
        self.drain(now.saturating_sub(LAG));
        let mut oldest = HashMap::<u64, u64>::default();
        for (_, wait) in open.iter().chain(&self.pending) {
            let began = oldest.entry(wait.lock).or_insert(wait.began);
            *began = wait.began.min(*began);
        }
        self.outcome.accounts.forget(now.saturating_sub(2 * SWEEP), &oldest);
        self.thread_names = open.iter().map(|(_, wait)| (wait.thread, None)).collect();
        self.thread_names
            .iter_mut()
            .for_each(|(thread, name)| *name = thread_name_in(self.outcome.run.pid, *thread));

        let is_long_gone = |region: &Region| {
            region.is_library() && region.ended().is_some_and(|(ended, _)| ended + SWEEP < now)
        };
        for probe in 0..self.regions.len() {
            if self.regions[probe].as_ref().is_some_and(is_long_gone) {
                self.retire(probe);
            }
        }
        // A process that was killed has a clock until its parent asks after it.
        !is_zombie(self.pid())
    }

    fn exit(&self) -> Option<(u64, u64)> {
        self.regions.first()?.as_ref().filter(|region| !region.is_library())?.ended()
    }

    fn see(&mut self, (now, cpu): (u64, u64)) {
        let [from, to] = [self.seen.0, now].map(|moment| moment.saturating_sub(self.started));
        self.outcome.run.cpu.add(from, to, cpu.saturating_sub(self.seen.1));
        self.seen = (self.seen.0.max(now), self.seen.1.max(cpu));
    }

    fn open_waits(&self) -> Vec<(Key, Event)> {
        let regions = self
            .regions
            .iter()
            .enumerate()
            .filter_map(|(probe, region)| Some((probe, region.as_ref()?)));
        let waits =
            regions.flat_map(|(probe, region)| region.open_waits().map(move |wait| (probe, wait)));
        waits.map(|(probe, wait)| (key(&self.outcome.modules, probe, &wait), wait)).collect()
    }

    /// Adds the events up to `until` to the accounts. `u64::MAX` is the last time.
    fn drain(&mut self, until: u64) {
        for (probe, region) in self.regions.iter_mut().enumerate() {
            let Some(region) = region else { continue };
            region.drain(until == u64::MAX, |event| {
                self.pending.push((key(&self.outcome.modules, probe, &event), event))
            });
        }
        self.pending.sort_by_key(|(_, event)| event.ended);
        let due = self.pending.partition_point(|(_, event)| event.ended <= until);
        for (key, event) in self.pending.drain(..due) {
            self.outcome.accounts.add(key, &event);
        }
    }

    /// Copies what is needed of a probe's memory, and lets go of it.
    fn retire(&mut self, probe: usize) {
        let Some(region) = self.regions[probe].take() else { return };
        let Outcome { accounts, open_waits, stacks, coverage, .. } = &mut self.outcome;
        let holders = accounts.groups.values().flat_map(|group| group.holders.keys());
        let holders = holders
            .filter_map(|holder| if let Holder::Call(call) = holder { Some(call) } else { None });
        let waiters = accounts
            .groups
            .keys()
            .chain(open_waits.iter().map(|(key, ..)| key))
            .map(|(call, _)| call);
        for call in holders.chain(waiters).filter(|call| call.probe == probe) {
            stacks.entry(*call).or_insert_with(|| region.stack(call.stack));
        }
        let (count, delay) = region.dropped();
        coverage.dropped = coverage.dropped.saturating_add(count);
        accounts.unplaced += Tally::from_nanos(0, delay);
    }

    pub(super) fn finish(mut self) -> Outcome {
        let alive = || Some((clock::now(), clock::processor_time(self.pid())?));
        if let Some(end) = self.exit().or_else(alive) {
            self.see(end);
        }
        self.drain(u64::MAX);
        for (key, wait) in self.open_waits() {
            let name = self.thread_names.get(&wait.thread).cloned().flatten();
            let waited = Duration::from_nanos(self.seen.0.saturating_sub(wait.began));
            self.outcome.accounts.link(key, wait.lock);
            self.outcome.open_waits.push((key, Thread::new(wait.thread, name), waited));
        }
        self.outcome.accounts.close();
        (0..self.regions.len()).for_each(|probe| self.retire(probe));
        self.outcome.run.duration = Duration::from_nanos(self.seen.0.saturating_sub(self.started));
        self.outcome
    }
}

fn key(modules: &[Module], probe: usize, event: &Event) -> Key {
    let is_static = modules.iter().any(|module| module.contains(event.lock));
    (Call { probe, stack: event.stack, class: event.class & 15 }, is_static.then_some(event.lock))
}

/// Whether all its threads have ended.
fn is_zombie(pid: u32) -> bool {
    let status = std::fs::read(format!("/proc/{pid}/status")).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    status.contains("\nState:\tZ") && status.contains("\nThreads:\t1\n")
}
