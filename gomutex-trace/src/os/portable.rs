//! The same functions for systems other than Linux. They report no processor time, and take no
//! precautions against `fork`, signals or the unloading of a library.

use std::ffi::CStr;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Instant;

use super::Nanos;

pub(crate) fn now() -> Nanos {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    // The clock starts above zero, because the recorder uses zero to mean "never".
    EPOCH.elapsed().as_nanos() as Nanos + 1_000_000_000
}

pub(crate) fn calibrate_clock() {}

pub(crate) fn thread_id() -> u32 {
    static LAST: AtomicU32 = AtomicU32::new(0);
    LAST.fetch_add(1, Relaxed).wrapping_add(1).max(1)
}

pub(crate) fn process_time() -> Nanos {
    0
}

pub(crate) fn thread_time() -> Nanos {
    0
}

pub(crate) fn without_signals<R>(call: impl FnOnce() -> R) -> R {
    call()
}

pub(crate) fn spawn(&(name, run): &'static (&'static CStr, fn())) -> bool {
    without_signals(|| {
        std::thread::Builder::new().name(name.to_string_lossy().into()).spawn(run).is_ok()
    })
}

pub(crate) fn at_fork(_: extern "C" fn()) {}

pub(super) fn around_fork(_: extern "C" fn(), _: extern "C" fn()) {}

pub(crate) fn stay_loaded() {}

#[cfg(feature = "http")]
pub(crate) fn close_in_children(_: &std::net::TcpListener) -> impl Send + use<> {}
