//! Helpers for tests that run under a recording.

use std::thread::{self, JoinHandle};

use gomutex::trace::{Profile, View, blocked_now};

use crate::threads::wait_until;

/// Starts a thread, and returns once the live view has one more sleeper on the lock `name`.
#[track_caller]
pub fn queue<T: Send + 'static>(
    name: &str,
    part: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    let sleepers = || blocked_now().unwrap().iter().filter(|wait| wait.lock == name).count();
    let before = sleepers();
    let thread = thread::spawn(part);
    wait_until("the thread sleeps", || sleepers() > before);
    thread
}

/// The folded lines of one view, as paths and nanoseconds.
pub fn folded(profile: &Profile, view: View) -> Vec<(String, u128)> {
    let mut text = Vec::new();
    profile.write_folded(view, &mut text).unwrap();
    let parse = |line: &str| {
        line.rsplit_once(' ')
            .map(|(path, nanos)| (path.to_owned(), nanos.parse().unwrap()))
            .unwrap()
    };
    String::from_utf8(text).unwrap().lines().map(parse).collect()
}
