//! Making a thread wait for a lock, for certain, in any build.

use std::sync::atomic::{AtomicI32, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

use crate::threads::{leak, wait_until};

/// Starts a thread, and returns once it is asleep. The first thing that can put `part` to sleep must
/// be the wait in question.
#[track_caller]
pub fn spawn_until_asleep<T: Send + 'static>(
    part: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    let id = leak(AtomicI32::new(0));
    let thread = thread::spawn(move || {
        id.store(thread_id(), SeqCst);
        part()
    });
    wait_until("the thread sleeps", || is_asleep(id.load(SeqCst)));
    thread
}

/// The kernel's number for the calling thread.
#[allow(unsafe_code)]
pub fn thread_id() -> i32 {
    // SAFETY: the call has no arguments and cannot fail.
    unsafe { libc::gettid() }
}

/// Whether a thread of this process is in an interruptible sleep.
pub fn is_asleep(id: i32) -> bool {
    std::fs::read_to_string(format!("/proc/self/task/{id}/stat"))
        .is_ok_and(|stat| stat.contains(") S "))
}
