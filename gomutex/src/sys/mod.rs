//! All that the state machines need from the platform: atomics, a clock, and a way to sleep.
//!
//! | Build | Clock and processors | [`Latch`] and [`Parker`] |
//! |---|---|---|
//! | Linux | `linux` | `futex`, on `linux`'s system calls |
//! | elsewhere, or `--cfg gomutex_portable` | `portable` | `portable` |
//! | `--cfg gomutex_loom` | `model` | `futex`, on `model`'s imitation of the system calls |

mod processors;
mod thread_id;
mod time;

pub(crate) use processors::{count_processors, is_multiprocessor, recount_if_due};
pub(crate) use thread_id::thread_id;
pub(crate) use time::{Deadline, EarlyWake, Nanos, Timeout};

cfg_select! {
    all(test, gomutex_loom) => {
        mod futex;
        pub(crate) mod model;
        use model as os;
        pub(crate) use futex::{Latch, Parker};
        pub(crate) use loom::cell::Cell;
        pub(crate) use model::AtomicU32;
    }
    all(target_os = "linux", not(gomutex_portable)) => {
        mod futex;
        mod linux;
        use linux as os;
        pub(crate) use futex::{Latch, Parker};
        pub(crate) use std::{cell::Cell, sync::atomic::AtomicU32};
    }
    _ => {
        mod portable;
        use portable as os;
        pub(crate) use portable::{Latch, Parker};
        pub(crate) use std::{cell::Cell, sync::atomic::AtomicU32};
    }
}

cfg_select! {
    all(test, not(gomutex_loom)) => {
        mod staged;
        pub(crate) use staged::{YIELDS, now, with_frozen_clock, yield_now};
    }
    _ => {
        pub(crate) use os::now;
        pub(crate) use std::thread::yield_now;
    }
}

#[cfg(feature = "check")]
pub(crate) use os::thread_name;

/// Belongs in every loop of timed sleeps. In a model those sleeps end at once, so loom has to be
/// told to run the other threads.
#[inline(always)]
pub(crate) fn model_time_passing() {
    #[cfg(all(test, gomutex_loom))]
    loom::thread::yield_now();
}

/// A plain store. Loom may put one between a swap and the value that the swap read, which Rust's
/// memory model forbids, so the models use a swap of the same ordering.
#[inline(always)]
pub(crate) fn store_among_swaps(word: &AtomicU32, value: u32, order: std::sync::atomic::Ordering) {
    if cfg!(all(test, gomutex_loom)) {
        word.swap(value, order);
    } else {
        word.store(value, order);
    }
}
