//! The holder's side: a note of who holds the lock, and more only if somebody waits.

use std::cell::Cell;
use std::panic::Location;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::ledger::{Ledger, Ledgers, Membership};
use super::sampler::{self, Weight};
use super::site::AtomicSite;
use super::store::{self, Acquirer, TIMING_HOLDS};
use super::tagged::AtomicTagged;
use super::wait::Waited;
use super::{CallSite, LockName, thread};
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

    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    #[inline]
    pub(super) fn holder(&self) -> (Option<CallSite>, u32) {
        (self.holder.load(), self.holder_thread.load(Relaxed))
    }

    #[inline]
    fn is_held_as(&self, mode: Mode) -> bool {
        matches!(self.holder(), (Some(site), 1..) if site.mode == mode)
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
                self.show_holder(membership.ledger);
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

    /// Copies the holder to where the live view, which cannot keep the lock alive, may read it.
    fn show_holder(&self, ledger: &Ledger) {
        let (site, thread) = self.holder();
        ledger.holder.store(site);
        ledger.holder_thread.store(thread, Relaxed);
    }

    #[cold]
    fn clock_in(&self, mode: Mode) {
        if let Some((ledger, _)) = self.ledger() {
            if mode != Mode::Read || ledger.is_vacant() {
                ledger.cut(os::now(), None, false);
            }
            self.show_holder(ledger);
        }
    }

    /// Returns the weight for the holder's stack.
    #[cold]
    fn clock_out(&self, location: Option<&'static Location<'static>>, mode: Mode) -> Weight {
        let mut weight = Weight::default();
        // A release without its acquisition's state is taken for the known holder's.
        let Some(site) =
            location.map(|location| CallSite { location, mode }).or(self.holder.load())
        else {
            return weight;
        };
        // While there is an upgradable reader it is the one that writers wait for.
        if let Some((ledger, sleepers)) = self.ledger()
            && !(site.mode == Mode::Read && self.is_held_as(Mode::Upgradable))
        {
            let now = os::now();
            let blocks = site.mode != Mode::Read || ledger.has_writers();
            let held = ledger.cut(now, blocks.then_some(site), site.mode != Mode::Read);
            if site.mode == Mode::Read {
                self.show_holder(ledger);
            }
            if blocks {
                weight = sampler::weigh(now, held, held.saturating_mul(sleepers));
            }
        }
        let (ledger, asked) = self.attention.load();
        if asked != 0 && self.attention.replace((ledger, asked), (ledger, 0)) {
            weight.count += 1;
            weight.delay += if asked & WANTS_SAMPLE != 0 { sampler::period(os::now()) } else { 1 };
        }
        weight
    }
}

/// The recorder's state for one acquisition. The default belongs to none.
///
/// Its cold paths take it by value, so that it can live in registers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hold {
    location: Option<&'static Location<'static>>,
    acquired_at: usize,
    /// Zero unless hold times are on. When the hold began, and after `releasing` how long it was.
    timing: Nanos,
    pub(super) waited: Waited,
    /// The weight of this hold's stack, from `releasing` on.
    blamed: Weight,
}

thread_local! {
    /// The thread's latest reads of locks that have no guards, by the lock's address.
    static STASH: [Cell<Option<(usize, Hold)>>; 8] = const { [const { Cell::new(None) }; 8] };
}

impl Hold {
    /// Call when the thread has got the lock.
    #[inline(always)]
    pub fn acquired(&mut self, lock: &LockState, site: CallSite) {
        self.location = Some(site.location);
        self.acquired_at = sampler::here();
        if site.mode != Mode::Read
            || !(lock.is_held_as(Mode::Read) || lock.is_held_as(Mode::Upgradable))
        {
            lock.holder.store(Some(site));
            lock.holder_thread.store(thread::id(), Relaxed);
        }
        if !lock.attention.is_clear() {
            lock.clock_in(site.mode);
        }
        if TIMING_HOLDS.load(Relaxed) != 0 {
            std::hint::cold_path();
            self.timing = os::now();
        }
    }

    /// Call just before the lock is released.
    #[inline(always)]
    pub fn releasing(&mut self, lock: &LockState, mode: Mode) {
        if matches!(mode, Mode::Read | Mode::Upgradable)
            && lock.is_held_as(mode)
            && lock.holder_thread.load(Relaxed) == thread::id()
        {
            lock.holder_thread.store(0, Relaxed);
        }
        if !lock.attention.is_clear() {
            self.blamed = lock.clock_out(self.location, mode);
        }
        if self.timing != 0 {
            std::hint::cold_path();
            self.timing = os::now().saturating_sub(self.timing).max(1);
        }
    }

    /// Call after the lock has been released. `lock` gives its name, if that is needed.
    #[inline(always)]
    pub fn released(&self, mode: Mode, lock: impl FnOnce() -> LockName) {
        if self.timing | self.waited.bits() | self.blamed.delay != 0 {
            std::hint::cold_path();
            Self { ..*self }.report(lock(), mode);
        }
    }

    #[cold]
    fn report(self, lock: LockName, mode: Mode) {
        let (Some(location), Some(store)) = (self.location, store::existing()) else { return };
        let acquirer = Acquirer { lock, site: CallSite { location, mode } };
        if self.timing != 0 && !thread::is_muted() {
            store.add_hold(acquirer, self.timing);
        }
        self.waited.report(acquirer, self.acquired_at, self.blamed);
    }

    /// Keeps the state of a read that has no guard to keep it in.
    pub fn stash(self, lock: &LockState) {
        STASH.with(|stash| {
            // Once the stash is full of reads that other threads released, the oldest goes.
            let mut entry = Some((lock.address(), self));
            for slot in stash {
                entry = slot.replace(entry);
                if entry.is_none() {
                    break;
                }
            }
        });
    }

    /// Takes back what this thread stashed for `lock`, or else returns the default.
    pub fn unstash(lock: &LockState) -> Self {
        STASH.with(|stash| {
            let slot =
                stash.iter().find(|slot| slot.get().is_some_and(|(key, _)| key == lock.address()));
            slot.and_then(Cell::take).map_or_else(Self::default, |(_, hold)| hold)
        })
    }
}
