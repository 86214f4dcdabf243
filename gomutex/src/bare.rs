//! Go's locks as Go has them: no data, no guard, and any thread may unlock.
//!
//! They suit code that is ported from Go, and locks that guard something outside the program.
//! `cargo gomutex lint` and the feature `check` catch the mistakes that guards would have prevented.
//!
//! ```
//! use gomutex::bare::Mutex;
//!
//! static PRINTER: Mutex = Mutex::named("printer");
//!
//! PRINTER.lock();
//! assert!(!PRINTER.try_lock());
//! PRINTER.unlock();
//! ```
#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::fmt;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release as ReleaseOrder};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::{Duration, Instant};

use crate::hooks::{DefaultHooks, Hooked, Hooks, LockId, Release, Request, Token};
use crate::machine::{Access, Machine, MutexMachine, RwMachine};
use crate::policy::Adaptive;
use crate::sys::Timeout;

/// Go's `sync.Mutex`.
pub struct Mutex(Guardless<MutexMachine<Adaptive>>);

/// Go's `sync.RWMutex`. A second read on one thread can deadlock behind a waiting writer.
pub struct RwLock(Guardless<RwMachine<Adaptive>>);

/// A lock without guards. It stores the hooks' state for its holder, which a guard would otherwise
/// carry.
///
/// An unlock first claims an acquisition, by clearing `held` or lowering `readers`. So misuse is
/// caught before the machine is touched, even if two threads unlock at once.
struct Guardless<M: Machine> {
    lock: Hooked<M, DefaultHooks>,
    /// Whether `token` holds the exclusive holder's state.
    held: AtomicBool,
    readers: AtomicU32,
    token: UnsafeCell<Option<<DefaultHooks as Hooks>::PerAcquisition>>,
}

// SAFETY: `token` is written by the exclusive holder before it sets `held`, and taken by the one
// thread that clears `held`, before that thread lets the next holder in.
unsafe impl<M: Machine + Sync> Sync for Guardless<M> {}
impl<M: Machine> std::panic::RefUnwindSafe for Guardless<M> {}

impl<M: Machine> Drop for Guardless<M> {
    fn drop(&mut self) {
        if *self.readers.get_mut() > 0 {
            self.lock.abandon(request(Access::Read));
        } else if *self.held.get_mut() {
            self.lock.abandon(request(Access::Write));
        }
    }
}

#[inline]
#[track_caller]
fn request(access: Access) -> Request {
    Request { bare: true, ..Request::new(access) }
}

impl<M: Machine> Guardless<M> {
    const fn new(id: LockId) -> Self {
        Self {
            lock: Hooked::new(id),
            held: AtomicBool::new(false),
            readers: AtomicU32::new(0),
            token: UnsafeCell::new(None),
        }
    }

    #[inline]
    fn keep(&self, access: Access, token: Option<Token<DefaultHooks>>) -> bool {
        let Some(token) = token else { return false };
        if access == Access::Read {
            self.readers.fetch_add(1, ReleaseOrder);
        } else {
            #[allow(clippy::unit_arg, reason = "the state is `()` only without hooks")]
            let state = Some(token.0);
            // SAFETY: we hold the lock exclusively and `held` is clear, so the cell is ours.
            unsafe { *self.token.get() = state };
            self.held.store(true, ReleaseOrder);
        }
        true
    }

    #[inline]
    #[track_caller]
    fn unlock(&self, access: Access, misuse: &'static str) {
        let token = if access == Access::Read {
            let claimed = self.readers.fetch_update(Acquire, Relaxed, |n| n.checked_sub(1));
            claimed.ok().map(|_| Token::default())
        } else if self.held.swap(false, Acquire) {
            // SAFETY: we cleared `held`, and the lock stays locked until the call below.
            unsafe { (*self.token.get()).take() }.map(Token::new)
        } else {
            None
        };
        match token {
            Some(token) => self.lock.unlock(request(access), token, Release::Plain),
            None => std::panic::panic_any(misuse),
        }
    }
}

/// Writes the constructors and the traits of `$lock`.
macro_rules! constructors {
    ($lock:ident) => {
        impl $lock {
            /// Creates an unlocked lock. Profiles know it by the line that called this.
            #[track_caller]
            pub const fn new() -> Self {
                Self(Guardless::new(LockId::here()))
            }

            /// Creates an unlocked lock with a name.
            pub const fn named(name: &'static str) -> Self {
                Self(Guardless::new(LockId::named(name)))
            }

            /// Creates a named lock that one thread is meant to lock and another to unlock. The
            /// feature `check` leaves such a lock alone.
            pub const fn for_handover(name: &'static str) -> Self {
                Self(Guardless::new(LockId::named(name).with_handover()))
            }
        }

        impl Default for $lock {
            #[track_caller]
            fn default() -> Self {
                Self(Guardless::new(LockId::derived_here()))
            }
        }

        impl fmt::Debug for $lock {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let locked = self.0.lock.machine.is_locked();
                f.debug_struct(stringify!($lock)).field("locked", &locked).finish()
            }
        }
    };
}

/// Writes the methods of `$lock` for one kind of access.
macro_rules! access {
    ($lock:ident, $access:expr, $what:literal, $misuse:literal:
     $acquire:ident, $try:ident, $try_for:ident, $try_until:ident, $unlock:ident) => {
        impl $lock {
            #[doc = concat!("Waits for ", $what, ".")]
            #[inline]
            #[track_caller]
            pub fn $acquire(&self) {
                self.0.keep($access, Some(self.0.lock.lock(request($access))));
            }

            #[doc = concat!("Takes ", $what, " if that needs no wait, and says whether it did.")]
            #[inline]
            #[must_use = "the caller has to unlock if this succeeded"]
            #[track_caller]
            pub fn $try(&self) -> bool {
                self.0.keep($access, self.0.lock.try_lock(request($access)))
            }

            #[doc = concat!("Waits for ", $what, " for at most `timeout`, and says whether it came.")]
            #[must_use = "the caller has to unlock if this succeeded"]
            #[track_caller]
            pub fn $try_for(&self, timeout: Duration) -> bool {
                self.0.keep($access, self.0.lock.lock_within(request($access), Timeout::For(timeout)))
            }

            #[doc = concat!("Waits for ", $what, " until `deadline`, and says whether it came.")]
            #[must_use = "the caller has to unlock if this succeeded"]
            #[track_caller]
            pub fn $try_until(&self, deadline: Instant) -> bool {
                self.0.keep($access, self.0.lock.lock_within(request($access), Timeout::Until(deadline)))
            }

            #[doc = concat!("Releases ", $what, ", whichever thread took it.")]
            ///
            /// # Panics
            ///
            #[doc = concat!("With `", $misuse, "` if it is not held. The lock stays as it was.")]
            #[inline]
            #[track_caller]
            pub fn $unlock(&self) {
                self.0.unlock($access, $misuse);
            }
        }
    };
}

constructors!(Mutex);
constructors!(RwLock);
access!(Mutex, Access::Write, "the mutex", "unlock of unlocked mutex":
    lock, try_lock, try_lock_for, try_lock_until, unlock);
access!(RwLock, Access::Write, "exclusive access", "unlock of unlocked RwLock":
    lock, try_lock, try_lock_for, try_lock_until, unlock);
access!(RwLock, Access::Read, "shared access", "read unlock of unlocked RwLock":
    read_lock, try_read_lock, try_read_lock_for, try_read_lock_until, read_unlock);
