//! What the recorder keeps inside a lock: a note of who holds it, and more only if somebody waits.
//!
//! The cold functions that the inlined paths call are `extern "C"`, which tells the compiler that they
//! do not unwind. It can then keep a guard's state in registers, as long as the guard's drop stays
//! small enough to be inlined. That nearly halves the cost of an uncontended acquisition.
#![allow(improper_ctypes_definitions)]

use std::cell::Cell;
use std::panic::Location;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::blame_table::{BlameTable, BlameTables, Membership};
use super::sampler::{self, Weight};
use super::short_holds::{self, SHORT_HOLD};
use super::site::{AtomicSite, CallSite, LockName};
use super::store::{self, RECORDINGS, TIMING_HOLDS};
use super::tagged::AtomicTagged;
use super::thread;
use crate::Mode;
use crate::os::{self, Nanos};

/// A waiter sets this to ask for the holder's stack, because this pair of waiting and holding lines has
/// none yet. The next holder to release clears it.
pub(super) const WANTS_FIRST_STACK: usize = 1;
/// A waiter sets this to ask for the holder's stack as a random sample, which stands for one sampling
/// period of delay. The next holder to release clears it.
pub(super) const WANTS_SAMPLE: usize = 2;

/// The recorder's state inside one lock.
#[derive(Debug, Default)]
pub struct LockState {
    /// What waiters ask of the holder: to add its hold to this table, and in the tag, to take its stack.
    /// While the word is clear, the holder has nothing to do for them.
    requests: AtomicTagged<BlameTable>,
    /// The line that acquired last. Of several readers it is the first one's, until that reader leaves.
    holder: AtomicSite,
    /// The thread of `holder`. A reader or upgradable reader sets it to zero when it leaves. An exclusive
    /// holder saves that store, since the next holder overwrites both fields anyway.
    holder_thread: AtomicU32,
}

impl LockState {
    /// The state of a new lock.
    pub const fn new() -> Self {
        Self {
            requests: AtomicTagged::new(),
            holder: AtomicSite::new(),
            holder_thread: AtomicU32::new(0),
        }
    }

    /// Call before [`Hold::acquired`](super::Hold::acquired), so that profiles can tell how many locks
    /// share a name.
    #[inline(always)]
    pub fn count_if_new(&self, name: impl FnOnce() -> LockName) {
        #[cold]
        #[inline(never)]
        extern "C" fn count(name: impl FnOnce() -> LockName) {
            if let Some(store) = store::existing().filter(|_| RECORDINGS.load(Relaxed) > 0) {
                store.add_instance(name());
            }
        }
        if self.holder.is_none() {
            count(name);
        }
    }

    pub(super) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    #[inline]
    pub(super) fn holder(&self) -> (Option<CallSite>, u32) {
        (self.holder.load(), self.holder_thread.load(Relaxed))
    }

    #[inline]
    fn mode_held(&self) -> Option<Mode> {
        (self.holder_thread.load(Relaxed) != 0).then(|| self.holder.mode())
    }

    pub(super) fn ask_for_stack(&self, request: usize) {
        let (table, asked) = self.requests.load();
        self.requests.replace((table, asked), (table, asked | request));
    }

    /// Joins the lock's blame table, and first gives the lock one if it has none.
    pub(super) fn join_blame_table(&self, pool: &BlameTables, now: Nanos) -> Option<Membership> {
        loop {
            let (old, asked) = self.requests.load();
            if let Some(membership) = old.and_then(|table| table.join(self.address())) {
                return Some(membership);
            }
            let membership = pool.open(self.address(), now)?;
            if self.requests.replace((old, asked), (Some(membership.table), asked)) {
                return Some(membership);
            }
        }
    }

    /// Returns the lock's blame table and its number of sleepers. A table without sleepers is detached.
    fn table(&self) -> Option<(&'static BlameTable, u64)> {
        let (table, asked) = self.requests.load();
        let sleepers = table?.sleepers_of(self.address());
        if sleepers == 0 {
            self.requests.replace((table, asked), (None, asked));
        }
        table.zip(Some(sleepers).filter(|sleepers| *sleepers > 0))
    }

    /// Tells the live view who holds the lock. It is enough to do so when a thread goes to sleep and
    /// when one ends its wait, because after any release one of those follows while there are sleepers.
    pub(super) fn publish_holder(&self) {
        if let (Some(table), _) = self.requests.load()
            && table.sleepers_of(self.address()) > 0
        {
            let (site, thread) = self.holder();
            table.holder.site.store(site);
            table.holder.thread.store(thread, Relaxed);
        }
    }

    /// Notes the calling thread as the holder. Returns the time, or zero if the hold need not be timed.
    #[inline(always)]
    pub(super) fn enter(&self, site: CallSite, after_wait: bool) -> Nanos {
        if site.mode != Mode::Read
            || !matches!(self.mode_held(), Some(Mode::Read | Mode::Upgradable))
        {
            self.holder.store(Some(site));
            self.holder_thread.store(thread::id(), Relaxed);
        }
        if !self.requests.is_clear() || TIMING_HOLDS.load(Relaxed) != 0 {
            self.start_timing(after_wait)
        } else {
            0
        }
    }

    /// Ends a hold that began at `since`. Returns whether it left work in [`AFTER_RELEASE`].
    #[inline(always)]
    pub(super) fn leave(
        &self,
        location: Option<&'static Location<'static>>,
        mode: Mode,
        since: Nanos,
    ) -> bool {
        if matches!(mode, Mode::Read | Mode::Upgradable)
            && self.holder_thread.load(Relaxed) == thread::id_if_known()
            && self.holder.mode() == mode
        {
            self.holder_thread.store(0, Relaxed);
        }
        (since != 0 || !self.requests.is_clear()) && self.stop_timing(location, mode, since)
    }

    /// Returns the time at which the hold begins.
    #[cold]
    extern "C" fn start_timing(&self, after_wait: bool) -> Nanos {
        if after_wait {
            self.publish_holder();
        }
        os::now()
    }

    /// Ends the timing. Most short holds are not sampled, and need nothing more. `since` is zero if the hold was not timed,
    /// because it began before anybody waited.
    #[cold]
    extern "C" fn stop_timing(
        &self,
        location: Option<&'static Location<'static>>,
        mode: Mode,
        since: Nanos,
    ) -> bool {
        let now = os::now();
        (short_holds::is_charged(since, now)
            || self.requests.load().1 != 0
            || TIMING_HOLDS.load(Relaxed) != 0)
            && self.record_hold(location, mode, since, now)
    }

    /// Charges the hold to its line. Work that can wait until the lock is free is left in
    /// [`AFTER_RELEASE`], and the result says whether there is any.
    #[inline(never)]
    extern "C" fn record_hold(
        &self,
        location: Option<&'static Location<'static>>,
        mode: Mode,
        since: Nanos,
        now: Nanos,
    ) -> bool {
        let mut after_release = AfterRelease::default();
        if since != 0 && TIMING_HOLDS.load(Relaxed) != 0 {
            after_release.held = now.saturating_sub(since).max(1);
        }
        if let (table, asked @ 1..) = self.requests.load()
            && self.requests.replace((table, asked), (table, 0))
        {
            let delay = if asked & WANTS_SAMPLE != 0 { sampler::period(now) } else { 1 };
            after_release.blamed = Weight { count: 1, delay };
        }
        // A release that does not know where it acquired is charged to the lock's latest holder.
        if let Some(site) =
            location.map(|location| CallSite { location, mode }).or_else(|| self.holder.load())
            && let Some(weight) = self.charge(site, since, now)
        {
            after_release.blamed = Weight {
                count: after_release.blamed.count + weight.count,
                delay: after_release.blamed.delay + weight.delay,
            };
        }
        AFTER_RELEASE.set(after_release);
        after_release.held != 0 || after_release.blamed.delay != 0
    }

    /// Adds the hold to the blame table if it kept a thread asleep, and then returns the weight for the
    /// holder's stack.
    #[inline]
    fn charge(&self, site: CallSite, since: Nanos, now: Nanos) -> Option<Weight> {
        let sampled = (now.saturating_sub(since) < SHORT_HOLD)
            .then(|| short_holds::sampled_length(since, now));
        if sampled == Some(0) {
            return None;
        }
        let (table, sleepers) = self.table()?;
        // A reader delays only writers. If there is an upgradable reader too, that one gets the blame.
        if site.mode == Mode::Read
            && (!table.has_writers() || self.mode_held() == Some(Mode::Upgradable))
        {
            return None;
        }
        let charged = if let Some(sampled) = sampled {
            table.add(site, sampled);
            sampled
        } else {
            table.charge(site, since, now)
        };
        if site.mode == Mode::Read {
            self.publish_holder();
        }
        Some(sampler::weigh(now, charged, charged.saturating_mul(sleepers)))
    }
}

/// The work that a releasing thread puts off until the lock is free.
#[derive(Clone, Copy, Default)]
pub(super) struct AfterRelease {
    /// The length of the hold, or zero unless a recording times all holds.
    pub(super) held: Nanos,
    /// The weight with which the holder's stack is to be recorded.
    pub(super) blamed: Weight,
}

thread_local! {
    pub(super) static AFTER_RELEASE: Cell<AfterRelease> =
        const { Cell::new(AfterRelease { held: 0, blamed: Weight { count: 0, delay: 0 } }) };
}
