//! The profiler. Recordings see the whole process, so each test has lock names of its own.

mod builds;
mod formats;
mod http;
mod production;
mod profiled_tests;
#[path = "../../../gomutex/tests/accuracy/recorded.rs"]
mod recorded;
mod recordings;
mod scrapes;

use gomutex::Mutex;
use gomutex_tests::threads::{self, join, leak};
use recorded::{folded, queue};

/// Makes one thread wait for a new lock called `name`.
fn contend(name: &'static str) {
    let lock = leak(Mutex::named(name, ()));
    let guard = lock.lock();
    let waiter = queue(name, || drop(lock.lock()));
    drop(guard);
    join(waiter);
}
