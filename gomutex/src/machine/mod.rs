//! The state machines. They know nothing of data, guards, names or hooks.

mod condvar;
mod hog;
mod long_spin;
mod mutex;
mod read_mostly;
mod read_sample;
mod reader_flags;
mod rwlock;
mod sema;
mod spin;
mod uncontended;

#[cfg(all(test, gomutex_loom))]
mod models;

pub(crate) use condvar::CondvarMachine;
pub(crate) use mutex::MutexMachine;
pub(crate) use read_mostly::ReadMostlyMachine;
pub(crate) use reader_flags::ReaderFlag;
pub(crate) use rwlock::RwMachine;

use std::time::Duration;

use crate::sys::Deadline;

/// What a thread asks of a machine. A mutex knows only `Lock`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Lock,
    Read,
    /// A read in this seat of a read-mostly lock.
    FlaggedRead(ReaderFlag),
    Upgradable,
    Write,
    /// From `Upgradable` to `Write`. Releasing it goes back to `Upgradable`.
    Upgrade,
}

/// How far the inlined attempt got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    Acquired,
    /// As 1, this is the mutex's old `LOCKED` bit, which lets x86 use one bit-test instruction.
    Nothing = 1,
    /// A writer has the inner mutex, and has yet to wait for the readers.
    AwaitingReaders,
    /// A read-mostly lock's writer has the inner lock, and has yet to wait for the seats.
    AwaitingFlags,
}

/// The operations that a mutex and a reader-writer lock have in common.
pub(crate) trait Machine {
    const UNLOCKED: Self;
    const EXCLUSIVE: Access;

    /// The uncontended attempt. Unless it acquires, `acquire_slow` must follow.
    fn acquire_fast(&self, access: Access) -> Progress;

    /// Spins and sleeps. Returns `false`, with nothing acquired, if the wait was given up.
    fn acquire_slow(
        &self,
        access: Access,
        progress: Progress,
        deadline: Deadline,
        watch: &mut impl Watch,
    ) -> bool;

    fn try_acquire(&self, access: Access) -> bool;

    fn release(&self, access: Access);

    /// Releases to the sleepers, if there are any, without letting a newcomer overtake them.
    fn release_fair(&self, access: Access);

    /// Whether releasing `access` might let a sleeper in.
    fn has_sleepers(&self, access: Access) -> bool;
}

/// A step in a thread's wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// The lock is not to be had at once. May be reported more than once in a wait.
    Blocked,
    Parked,
    /// One sleep has lasted for the watcher's timeout.
    Stuck,
    Woken,
    StarvationEntered,
    StarvationLeft,
    HandedOff,
}

/// Follows one wait. Its methods must not unwind; they are never called under a queue's latch.
pub(crate) trait Watch {
    const STUCK_AFTER: Option<Duration> = None;

    fn step(&mut self, step: Step);

    /// The deadline from here on. A watcher abandons the wait by returning one that has passed.
    fn limit(&self, deadline: Deadline) -> Deadline;
}

/// The watcher of a lock that has no hooks.
pub(crate) struct Unwatched;

impl Watch for Unwatched {
    #[inline(always)]
    fn step(&mut self, _: Step) {}

    #[inline(always)]
    fn limit(&self, deadline: Deadline) -> Deadline {
        deadline
    }
}
