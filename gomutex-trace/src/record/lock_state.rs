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

use super::blame_table::{Ledger, Ledgers, Membership};
use super::sampler::{self, Weight};
use super::short_holds::{self, BRIEF};
use super::site::{AtomicSite, CallSite, LockName};
use super::store::{self, RECORDINGS, TIMING_HOLDS};
use super::tagged::AtomicTagged;
use super::thread;
use crate::Mode;
use crate::os::{self, Nanos};

/// A spinner's request for the holder's stack: none yet exists for this pair of lines.
pub(super) const WANTS_FIRST_STACK: usize = 1;
/// The same, as a sample that stands for one period.
pub(super) const WANTS_SAMPLE: usize = 2;

/// The recorder's state inside one lock.
#[derive(Debug, Default)]
pub struct LockState {
    /// The sleepers' ledger and the spinners' request. While it is clear a holder has nothing to do.
    attention: AtomicTagged<Ledger>,
    /// The latest holder. Among readers it is the first, until that one leaves.
    holder: AtomicSite,
    /// Zero once a reader or upgradable reader in `holder` has left. Exclusive holders do not spend
    /// a store on that.
    holder_thread: AtomicU32,
}

impl LockState {
    /// The state of a new lock.
    pub const fn new() -> Self {
        Self {
            attention: AtomicTagged::new(),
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
        let (ledger, asked) = self.attention.load();
        self.attention.replace((ledger, asked), (ledger, asked | request));
    }

    /// Joins the lock's ledger, or gives it one.
    pub(super) fn join_ledger(&self, pool: &Ledgers, now: Nanos) -> Option<Membership> {
        loop {
            let (old, asked) = self.attention.load();
            if let Some(membership) = old.and_then(|ledger| ledger.join(self.address())) {
                return Some(membership);
            }
            let membership = pool.open(self.address(), now)?;
            if self.attention.replace((old, asked), (Some(membership.ledger), asked)) {
                return Some(membership);
            }
        }
    }

    /// The ledger and how many sleep on it. Removes one that they have all left.
    fn ledger(&self) -> Option<(&'static Ledger, u64)> {
        let (ledger, asked) = self.attention.load();
        let sleepers = ledger?.sleepers_of(self.address());
        if sleepers == 0 {
            self.attention.replace((ledger, asked), (None, asked));
        }
        ledger.zip(Some(sleepers).filter(|sleepers| *sleepers > 0))
    }

    /// Tells the live view who holds the lock. It is enough to do so when a thread goes to sleep and
    /// when one ends its wait, because after any release one of those follows while there are sleepers.
    pub(super) fn show_holder(&self) {
        if let (Some(ledger), _) = self.attention.load()
            && ledger.sleepers_of(self.address()) > 0
        {
            let (site, thread) = self.holder();
            ledger.holder.site.store(site);
            ledger.holder.thread.store(thread, Relaxed);
        }
    }

    /// Notes the calling thread as the holder. Returns the time, or zero if nobody wants to know it.
    #[inline(always)]
    pub(super) fn enter(&self, site: CallSite, after_wait: bool) -> Nanos {
        if site.mode != Mode::Read
            || !matches!(self.mode_held(), Some(Mode::Read | Mode::Upgradable))
        {
            self.holder.store(Some(site));
            self.holder_thread.store(thread::id(), Relaxed);
        }
        if !self.attention.is_clear() || TIMING_HOLDS.load(Relaxed) != 0 {
            self.clock_in(after_wait)
        } else {
            0
        }
    }

    /// Ends a hold that began at `since`. Returns whether it left work in [`ENDING`].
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
        (since != 0 || !self.attention.is_clear()) && self.clock_out(location, mode, since)
    }

    /// Returns the time at which the hold begins.
    #[cold]
    extern "C" fn clock_in(&self, after_wait: bool) -> Nanos {
        if after_wait {
            self.show_holder();
        }
        os::now()
    }

    /// Ends the timing. Most brief holds need nothing more. `since` is zero if the hold was not timed,
    /// because it began before anybody waited.
    #[cold]
    extern "C" fn clock_out(
        &self,
        location: Option<&'static Location<'static>>,
        mode: Mode,
        since: Nanos,
    ) -> bool {
        let now = os::now();
        (short_holds::is_charged(since, now)
            || self.attention.load().1 != 0
            || TIMING_HOLDS.load(Relaxed) != 0)
            && self.write_down(location, mode, since, now)
    }

    /// Charges the hold, and leaves for after the release what need not be done before it. Returns
    /// whether there is any such work.
    #[inline(never)]
    extern "C" fn write_down(
        &self,
        location: Option<&'static Location<'static>>,
        mode: Mode,
        since: Nanos,
        now: Nanos,
    ) -> bool {
        let mut ending = Ending::default();
        if since != 0 && TIMING_HOLDS.load(Relaxed) != 0 {
            ending.held = now.saturating_sub(since).max(1);
        }
        if let (ledger, asked @ 1..) = self.attention.load()
            && self.attention.replace((ledger, asked), (ledger, 0))
        {
            let delay = if asked & WANTS_SAMPLE != 0 { sampler::period(now) } else { 1 };
            ending.blamed = Weight { count: 1, delay };
        }
        // A release without its acquisition's state is taken for the known holder's.
        if let Some(site) =
            location.map(|location| CallSite { location, mode }).or_else(|| self.holder.load())
            && let Some(weight) = self.charge(site, since, now)
        {
            ending.blamed = Weight {
                count: ending.blamed.count + weight.count,
                delay: ending.blamed.delay + weight.delay,
            };
        }
        ENDING.set(ending);
        ending.held != 0 || ending.blamed.delay != 0
    }

    /// Returns the weight for the holder's stack, if the hold made anybody sleep.
    #[inline]
    fn charge(&self, site: CallSite, since: Nanos, now: Nanos) -> Option<Weight> {
        let share = (now.saturating_sub(since) < BRIEF).then(|| short_holds::share(since, now));
        if share == Some(0) {
            return None;
        }
        let (ledger, sleepers) = self.ledger()?;
        // A reader is in the way of writers only, and less so than an upgradable reader.
        if site.mode == Mode::Read
            && (!ledger.has_writers() || self.mode_held() == Some(Mode::Upgradable))
        {
            return None;
        }
        let charged = if let Some(share) = share {
            ledger.add(site, share);
            share
        } else {
            ledger.charge(site, since, now)
        };
        if site.mode == Mode::Read {
            self.show_holder();
        }
        Some(sampler::weigh(now, charged, charged.saturating_mul(sleepers)))
    }
}

/// What a release that is under way has left for afterwards.
#[derive(Clone, Copy, Default)]
pub(super) struct Ending {
    /// Zero unless hold times are on.
    pub(super) held: Nanos,
    pub(super) blamed: Weight,
}

thread_local! {
    pub(super) static ENDING: Cell<Ending> = const { Cell::new(Ending { held: 0, blamed: Weight { count: 0, delay: 0 } }) };
}
