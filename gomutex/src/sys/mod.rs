//! All that the state machines need from the platform: atomics, a clock, and a way to sleep.
//!
//! | Build | Clock and processors | [`Latch`] and [`Parker`] |
//! |---|---|---|
//! | Linux | `linux` | `futex`, on `linux`'s system calls |
//! | elsewhere, or `--cfg gomutex_portable` | `portable` | `portable` |
//! | `--cfg gomutex_loom` | `model` | `futex`, on `model`'s imitation of the system calls |

mod time;

pub(crate) use time::{Deadline, Nanos, Timeout};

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

pub(crate) use os::now;
#[cfg(feature = "check")]
pub(crate) use os::thread_name;

/// Whether another processor could release a lock while this one spins.
#[inline]
pub(crate) fn is_multiprocessor() -> bool {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    static PROCESSORS: AtomicUsize = AtomicUsize::new(0);
    if PROCESSORS.load(Relaxed) == 0 {
        // Counting may allocate, and the allocator may lock: let that call find an answer.
        PROCESSORS.store(1, Relaxed);
        PROCESSORS.store(os::processors(), Relaxed);
    }
    PROCESSORS.load(Relaxed) > 1
}
