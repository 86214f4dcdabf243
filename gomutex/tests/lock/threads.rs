//! Helpers that wait for observed state, and never without a deadline.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// This is long enough for any step of a test on a busy machine.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// Polls until `condition` holds, and fails the test at the deadline.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < DEADLINE, "gave up waiting until {what}");
        thread::sleep(Duration::from_micros(100));
    }
}

/// Joins a thread, and fails the test if it panicked or is stuck.
#[track_caller]
pub fn join<T>(thread: JoinHandle<T>) -> T {
    wait_until("a thread ends", || thread.is_finished());
    thread.join().unwrap_or_else(|panic| resume_unwind(panic))
}

/// Runs `body` on another thread, so that a hang fails the test.
#[track_caller]
pub fn within_deadline<T: Send + 'static>(body: impl FnOnce() -> T + Send + 'static) -> T {
    join(thread::spawn(body))
}

/// Runs `body` on `count` threads, each with its number, and joins them.
#[track_caller]
pub fn on_threads<T: Send + 'static>(
    count: usize,
    body: impl Fn(usize) -> T + Clone + Send + 'static,
) -> Vec<T> {
    let spawn = |index| {
        let body = body.clone();
        thread::spawn(move || body(index))
    };
    (0..count).map(spawn).collect::<Vec<_>>().into_iter().map(join).collect()
}

/// Leaks a value, so that threads can share it without a scope. A scope cannot be given a deadline.
pub fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

/// The message with which `body` panics.
#[track_caller]
pub fn panic_message<T>(body: impl FnOnce() -> T) -> String {
    let Err(panic) = catch_unwind(AssertUnwindSafe(body)) else { panic!("there was no panic") };
    let text = panic
        .downcast_ref::<String>()
        .map(String::as_str)
        .or(panic.downcast_ref::<&str>().copied());
    text.expect("the panic has a message").to_owned()
}
