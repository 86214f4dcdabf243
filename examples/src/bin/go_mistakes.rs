//! Go's two classic mistakes, caught while the program runs. Without the comments that allow them,
//! `cargo gomutex lint` finds both before it runs.
//!
//! `cargo run --features check --bin go_mistakes`

use std::thread;

use gomutex::bare::Mutex;

/// One thread unlocks what another locked, and both then believe that they own it.
fn unlock_on_another_thread() {
    static LEDGER: Mutex = Mutex::named("ledger");
    LEDGER.lock();
    // gomutex-allow: cross_thread_unlock
    let helper = thread::Builder::new().name("helper".into()).spawn(|| LEDGER.unlock());
    helper.expect("a thread starts").join().expect("it does not panic");
}

struct Counter {
    lock: Mutex,
}

/// A locked mutex goes to a new address, where nobody will unlock it.
fn copy_while_locked() {
    let counter = Counter { lock: Mutex::named("counter") };
    counter.lock.lock();
    // gomutex-allow: copied_guard
    let copy = Box::new(counter);
    println!("the copy is free: {}", copy.lock.try_lock());
}

fn main() {
    unlock_on_another_thread();
    copy_while_locked();
}
