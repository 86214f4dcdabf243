//! Run-time checks, as hooks.
//!
//! They allocate only to describe a finding, so the global allocator's lock can be checked too.

mod deadlock;
mod held;
mod lock_state;
mod order;
mod report;
mod who;

use held::Held;
use lock_state::{Checked, LockState};
use report::Finding;
use who::{Site, Who};

use super::{Attempt, Hooks, Labelled, Mode};

/// Catches deadlocks and misuse while the program runs. Part of the default with the feature `check`.
///
/// | Finding | What happens |
/// |---|---|
/// | a thread waits for a lock that it holds itself | panic |
/// | threads wait for each other in a circle | panic, in the thread that closes it |
/// | two lock classes are taken in opposite orders, or more in a cycle | report |
/// | a thread reads a lock that it reads already | report; panic if a writer is waiting |
/// | a thread unlocks what another locked | report |
/// | a lock was moved or copied while held | report |
/// | a guard is released twice | report |
///
/// A report goes to stderr, once for each line. With `GOMUTEX_CHECK=panic` in the environment it is a
/// panic instead, every time.
///
/// A lock's *class* is its name, or else the line that created it. Attempts that can give up are
/// never the closing edge of a cycle. Bare locks made with `for_handover` are not checked. A guard
/// that is forgotten counts as held for the rest of its thread's life.
#[derive(Clone, Copy, Debug)]
pub struct Checker;

/// Which acquisition a guard belongs to, and its line. The default belongs to none.
#[derive(Debug, Default)]
pub struct Ticket(u64, Option<Site>);

impl Hooks for Checker {
    type Label = Labelled;
    type PerLock = LockState;
    type PerAcquisition = Ticket;
    type PerWait = deadlock::Waiting;
    const NEW_LOCK: LockState = LockState::new();

    #[inline(always)]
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
    }

    fn wait_began(event: &Checked<'_>, _: &mut deadlock::Waiting) {
        // The thread's list has a limit, and the lock's own note does not.
        if let Some(owner) =
            event.state().exclusive_owner().filter(|owner| owner.thread == held::thread())
            && event.attempt() == Attempt::Blocking
            && !event.lock().allows_handover()
        {
            locked_twice(event, owner.site);
        }
    }

    fn parked(event: &Checked<'_>, waiting: &mut deadlock::Waiting) {
        if event.attempt() == Attempt::Blocking && !event.lock().allows_handover() {
            waiting.before_sleep(event);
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
fn unusual_release(event: &Checked<'_>, ticket: Ticket) {
    let state = event.state();
    let finding = if held::remove(state.instance(), event.mode(), ticket.0) {
        state.has_moved_to(event.address()).then(|| Finding::Moved { locked: state.owner() })
    } else {
        released_by_stranger(event, &ticket)
    };
    state.released(event.mode());
    if let Some(finding) = finding {
        finding.report(event);
    }
}

#[cold]
fn moved(event: &Checked<'_>) {
    let owner = event.state().owner();
    let finding = Finding::Moved { locked: owner };
    // A copy of a held lock stays held for ever, unless it is a bare one that someone unlocks.
    if event.attempt() == Attempt::Blocking
        && !event.is_bare()
        && event.state().exclusive_owner().is_some()
    {
        finding.panic(event);
    }
    finding.report(event);
}

#[cold]
fn locked_twice(event: &Checked<'_>, first: Site) -> ! {
    Finding::LockedTwice { first }.panic(event)
}

/// The thread holds other locks, or this one, and is about to wait.
fn before_nested_wait(event: &Checked<'_>) {
    let wanted = Held::new(event);
    held::for_each(|held| {
        if held.instance != wanted.instance {
            // An upgrade would close a cycle with the very hold that it converts.
            if !event.is_upgrade() {
                order::note(held, &wanted, event);
            }
            return;
        }
        match (held.mode, wanted.mode) {
            // Writers wait behind an upgradable read without turning readers away.
            (Mode::Upgradable, Mode::Read) => {}
            (Mode::Read, Mode::Read | Mode::Upgradable) => {
                Finding::ReadTwice { first: held.site }.report(event)
            }
            _ => locked_twice(event, held.site),
        }
    });
}

/// The acquisition that is being released is not on this thread's list.
#[cold]
fn released_by_stranger(event: &Checked<'_>, ticket: &Ticket) -> Option<Finding> {
    let state = event.state();
    let locker = match held::thread_of(ticket.0) {
        Some(thread) if thread == held::thread() => {
            // Either the list had no room for it, or it is gone already.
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
