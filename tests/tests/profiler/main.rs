//! The profiler. Recordings see the whole process, so each test has lock names of its own.

mod accuracy;
mod builds;
mod formats;
mod http;
mod production;
mod profiled_tests;
mod recordings;

use std::thread::{self, JoinHandle};

use gomutex::Mutex;
use gomutex::trace::{Profile, View, blocked_now};
use gomutex_tests::threads::{join, leak, wait_until};

/// Starts a thread, and returns once the live view has one more sleeper on the lock `name`.
#[track_caller]
fn queue<T: Send + 'static>(
    name: &str,
    part: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    let sleepers = || blocked_now().unwrap().iter().filter(|wait| wait.lock == name).count();
    let before = sleepers();
    let thread = thread::spawn(part);
    wait_until("the thread sleeps", || sleepers() > before);
    thread
}

/// Makes one thread wait for a new lock called `name`.
fn contend(name: &'static str) {
    let lock = leak(Mutex::named(name, ()));
    let guard = lock.lock();
    let waiter = queue(name, || drop(lock.lock()));
    drop(guard);
    join(waiter);
}

/// The folded lines of one view, as paths and nanoseconds.
fn folded(profile: &Profile, view: View) -> Vec<(String, u128)> {
    let mut text = Vec::new();
    profile.write_folded(view, &mut text).unwrap();
    let parse = |line: &str| {
        line.rsplit_once(' ')
            .map(|(path, nanos)| (path.to_owned(), nanos.parse().unwrap()))
            .unwrap()
    };
    String::from_utf8(text).unwrap().lines().map(parse).collect()
}
