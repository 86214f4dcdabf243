//! The recorder's state in each thread. None of it has a destructor, so it works during thread exit.

use std::cell::Cell;

use crate::os;

thread_local! {
    static ID: Cell<u32> = const { Cell::new(0) };
    static MUTED: Cell<bool> = const { Cell::new(false) };
    static RANDOM: Cell<u64> = const { Cell::new(0) };
}

/// Returns the calling thread's number, which is never zero.
#[inline]
pub(super) fn id() -> u32 {
    #[cold]
    extern "C" fn first_id() -> u32 {
        ID.set(os::thread_id());
        ID.get()
    }
    match ID.get() {
        0 => first_id(),
        id => id,
    }
}

/// Returns the calling thread's number, or zero if the thread has not called [`id`] yet.
#[inline]
pub(super) fn id_if_known() -> u32 {
    ID.get()
}

pub(super) fn forget_id() {
    ID.set(0);
}

/// Keeps the waits of one of the profiler's own threads out of profiles and logs.
pub(crate) fn mute_this_thread() {
    MUTED.set(true);
}

#[inline]
pub(super) fn is_muted() -> bool {
    MUTED.get()
}

/// Returns a random number below `bound`. It mixes a Weyl sequence with the thread's number.
#[inline]
pub(super) fn random_below(bound: u64) -> u64 {
    let state = RANDOM.get().wrapping_add(0x9e37_79b9_7f4a_7c15);
    RANDOM.set(state);
    let mixed = u128::from(state) * u128::from(state.rotate_left(29) ^ u64::from(id()));
    ((u128::from((mixed >> 64) as u64 ^ mixed as u64) * u128::from(bound)) >> 64) as u64
}
