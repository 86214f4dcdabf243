//! The recorder: what a lock calls in order to appear in profiles.
//!
//! gomutex's `Profiler` hooks are a thin layer over this module. Programs do not need it.
//!
//! No function here blocks or uses the global allocator, so the allocator's own lock can be
//! profiled. Stacks are unwound only in [`Hold::released`] and [`Wait::timed_out`], when the lock is
//! not held.
//!
//! # Who does the accounting
//!
//! The waiter does all of it, so that the two views are sums over the same rows. A wait that ends
//! while spinning is charged to the line that held the lock when the wait began. A waiter that goes to
//! sleep attaches a table to the lock, to which each holder then adds the length of its hold. When
//! the wait is over, the waiter reads from that table which lines held the lock, and for how long.

pub(crate) mod events;
pub(crate) mod names;
pub(crate) mod sample_ring;
pub(crate) mod store;

mod blame_table;
mod counters;
mod finished_wait;
mod hold;
mod lock_state;
mod sampler;
mod short_holds;
mod site;
mod sleepers;
mod table;
mod tagged;
mod thread;
mod wait;

pub use hold::Hold;
pub use lock_state::LockState;
pub(crate) use site::{Acquirer, Blamed};
pub use site::{CallSite, LockName};
pub(crate) use thread::mute_this_thread;
pub use wait::{Release, Wait};

/// Says that the locks of this name are `ReadMostly`s, which get other advice than a `RwLock`.
pub fn note_read_mostly(name: LockName) {
    if let Some(store) = store::existing() {
        store.read_mostly.entry(&name);
    }
}

/// Forgets, in a forked child, what belongs to the parent.
pub(crate) fn after_fork() {
    thread::forget_id();
    finished_wait::after_fork();
    events::after_fork();
    if let Some(store) = store::existing() {
        store.clear();
    }
}
