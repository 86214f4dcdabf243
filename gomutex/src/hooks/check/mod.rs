//! Run-time checks, as hooks.
//!
//! They allocate only to describe a finding, so the global allocator's lock can be checked too.

mod callers;
mod deadlock;
mod held;
mod lock_state;
mod order;
mod report;
mod who;

use std::ops::Range;
use std::panic::Location;
use std::time::Duration;

use held::Held;
use lock_state::{Checked, LockState};
use report::{Call, Finding};
use who::{Site, Who};

use super::{Attempt, Hooks, Labelled, Mode};

/// Catches deadlocks and misuse while the program runs. Part of the default with the feature `check`.
///
/// | Finding | What happens |
/// |---|---|
/// | a thread waits for a lock that it holds itself | panic |
/// | threads wait for each other in a circle | panic, in the thread whose wait completes the circle |
/// | two locks are taken in opposite orders, or more locks in a cycle | report |
/// | a thread locks a second key of a [`Sharded`](crate::Sharded) while it holds one | report |
/// | a thread has slept for a lock for 3 s | a notice of who holds what; never a panic |
/// | a thread reads a lock that it reads already | report; panic if a writer is waiting |
/// | a thread unlocks what another locked | report |
/// | a lock was moved or copied while held | report |
/// | a guard is released twice | report |
///
/// A report goes to stderr, once for each line. With `GOMUTEX_CHECK=panic` in the environment it is a
/// panic instead, every time.
///
/// The check of lock order treats all locks of one name as one lock, and each unnamed lock as a
/// lock of its own. It does not report a cycle that cannot deadlock: one that is always taken under
/// a common outer lock, one that needs a read to wait for a read of a lock that nobody has written,
/// or one that includes an attempt that can give up.
///
/// Bare locks made with `for_handover` are not checked. A guard that is forgotten counts as held
/// for the rest of its thread's life.
#[derive(Clone, Copy, Debug)]
pub struct Checker;

/// Identifies the acquisition that a guard belongs to, and the line that made it. The default value
/// belongs to no acquisition.
#[derive(Debug, Default)]
pub struct Ticket(u64, Option<Site>);

impl Hooks for Checker {
    type Label = Labelled;
    type PerLock = LockState;
    type PerAcquisition = Ticket;
    type PerWait = deadlock::Waiting;
    const NEW_LOCK: LockState = LockState::new();
    const STUCK_AFTER: Option<Duration> = Some(Duration::from_secs(3));

    #[inline(always)]
    #[track_caller]
    fn acquiring(event: &Checked<'_>) {
        if event.lock().allows_handover() {
            return;
        }
        if event.state().has_moved_to(event.address()) {
            moved(&event.map(|state| state));
        }
        if event.attempt() == Attempt::Blocking && !held::is_empty() {
            before_nested_wait(&event.map(|state| state));
        }
        if event.mode() == Mode::Write && event.attempt() != Attempt::Immediate {
            order::note_writer(&Held::new(event));
        }
    }

    fn wait_began(event: &Checked<'_>, _: &mut deadlock::Waiting) {
        // The thread's list of held locks has a limit, so a double lock may have been missed. The
        // lock's own record of its holder shows it in any case.
        if let Some(owner) =
            event.state().exclusive_owner().filter(|owner| owner.thread == held::thread())
            && event.attempt() == Attempt::Blocking
            && !event.lock().allows_handover()
        {
            Finding::LockedTwice { first: owner.site }.panic_after_wait(&event.into());
        }
    }

    fn parked(event: &Checked<'_>, waiting: &mut deadlock::Waiting) {
        if event.attempt() == Attempt::Blocking && !event.lock().allows_handover() {
            waiting.before_sleep(event);
        }
    }

    fn stuck(event: &Checked<'_>, _: &mut deadlock::Waiting) {
        // This never panics, because the holder may only be slow.
        if event.attempt() == Attempt::Blocking && !event.lock().allows_handover() {
            Finding::Stuck { holder: event.state().owner() }.print(&event.into());
        }
    }

    #[inline(always)]
    fn acquired(event: &Checked<'_>, ticket: &mut Ticket) {
        if !event.lock().allows_handover() {
            *ticket = Ticket(held::push(event), Some(event.site()));
            event
                .state()
                .acquired(event, Who { thread: (ticket.0 >> 32) as u32, site: event.site() });
        }
    }

    fn abandoned(event: &Checked<'_>) {
        if let Some(owner) = event.state().owner() {
            held::released_elsewhere(owner.thread, event.state().instance());
        }
    }

    #[inline(always)]
    #[track_caller]
    fn releasing(event: &Checked<'_>, ticket: &mut Ticket) {
        // A guard borrows its lock, which therefore cannot have moved.
        if !event.is_bare() && held::pop(ticket.0) {
            event.state().released(event.mode());
        } else if !event.lock().allows_handover() {
            unusual_release(&event.map(|state| state), Ticket(ticket.0, ticket.1));
        }
    }
}

#[cold]
#[track_caller]
fn unusual_release(event: &Checked<'_>, ticket: Ticket) {
    let state = event.state();
    let finding = if held::remove(state.instance(), event.mode(), ticket.0) {
        state.has_moved_to(event.address()).then(|| Finding::Moved { locked: state.owner() })
    } else {
        released_but_not_listed(event, &ticket)
    };
    state.released(event.mode());
    if let Some(finding) = finding {
        finding.report(&event.into());
    }
}

#[cold]
#[track_caller]
fn moved(event: &Checked<'_>) {
    let owner = event.state().owner();
    let finding = Finding::Moved { locked: owner };
    // A copy of a held lock stays held for ever, unless it is a bare one that someone unlocks.
    if event.attempt() == Attempt::Blocking
        && !event.is_bare()
        && event.state().exclusive_owner().is_some()
    {
        finding.panic(&event.into());
    }
    finding.report(&event.into());
}

/// Checks a thread that is about to wait while it holds locks, which may include this one.
#[track_caller]
fn before_nested_wait(event: &Checked<'_>) {
    let wanted = Held::new(event);
    for held in held::iter() {
        if held.instance != wanted.instance {
            // An upgrade would close a cycle with the very hold that it converts.
            if !event.is_upgrade() {
                order::note(&held, &wanted);
            }
            continue;
        }
        match (held.mode, wanted.mode) {
            // Writers wait behind an upgradable read without turning readers away.
            (Mode::Upgradable, Mode::Read) => {}
            (Mode::Read, Mode::Read | Mode::Upgradable) => {
                Finding::ReadTwice { first: held.site }.report(&event.into())
            }
            _ => Finding::LockedTwice { first: held.site }.panic(&event.into()),
        }
    }
}

/// Checks a thread that is about to wait for some shards of a `Sharded`. `all` is the range of
/// addresses of all its shards, and `wanted` that of the shards that the thread asks for.
#[track_caller]
pub(crate) fn before_keyed_wait(all: Range<usize>, wanted: Range<usize>) {
    let mut shards = held::iter().filter(|held| all.contains(&held.address));
    // If the two keys do share a shard, the check for a lock that is taken twice reports that.
    if let Some(first) = shards.next()
        && !shards.chain([first]).any(|held| wanted.contains(&held.address))
    {
        let call = Call { site: Location::caller(), ..first.into() };
        Finding::TwoKeys { first: first.site }.report(&call);
    }
}

/// Explains the release of an acquisition that is not on this thread's list of held locks.
#[cold]
fn released_but_not_listed(event: &Checked<'_>, ticket: &Ticket) -> Option<Finding> {
    let state = event.state();
    let locker = match held::thread_of(ticket.0) {
        Some(thread) if thread == held::thread() => {
            // Either the list had no room for the acquisition, or it has been released already.
            return (!held::forget_unlisted())
                .then_some(Finding::ReleasedTwice { acquired: ticket.1 });
        }
        Some(thread) => thread,
        None if event.is_bare() && held::forget_unlisted() => return None,
        None => {
            state.owner().map(|owner| owner.thread).filter(|thread| *thread != held::thread())?
        }
    };
    held::released_elsewhere(locker, state.instance());
    let site = ticket.1.or(state.owner().map(|owner| owner.site))?;
    Some(Finding::CrossThreadUnlock { locked: Who { thread: locker, site } })
}
