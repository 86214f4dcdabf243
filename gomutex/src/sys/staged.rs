//! The system as the unit tests see it. A thread can stop its clock, as libfaketime or a simulator
//! does, and count its yields.

use std::cell::Cell;

use super::{Nanos, os};

thread_local! {
    static FROZEN_AT: Cell<Option<Nanos>> = const { Cell::new(None) };
    pub(crate) static YIELDS: Cell<u32> = const { Cell::new(0) };
}

pub(crate) fn yield_now() {
    YIELDS.set(YIELDS.get() + 1);
    // On a busy machine, a thousand real yields could lose a thousand time slices.
    if FROZEN_AT.get().is_none() {
        std::thread::yield_now();
    }
}

pub(crate) fn now() -> Nanos {
    FROZEN_AT.get().unwrap_or_else(os::now)
}

/// Runs `body` on a new thread whose clock stands still, and fails the test if it does not return.
pub(crate) fn with_frozen_clock<R: Send + 'static>(body: impl FnOnce() -> R + Send + 'static) -> R {
    let (tell, told) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        FROZEN_AT.set(Some(os::now()));
        let _ = tell.send(body());
    });
    let limit = std::time::Duration::from_secs(20);
    told.recv_timeout(limit).expect("the thread with the frozen clock finishes")
}
