//! A thread's park token belongs to the program: waiting for a lock must not use it up.

use std::thread;
use std::time::Duration;

use gomutex::policy::Adaptive;
use gomutex::{Condvar, Mutex, RwLock};

use crate::actors::{Actor, StagedMutex};
use crate::threads::{leak, within_deadline};

/// This timeout outlasts every spin, so the thread sleeps.
const TIMEOUT: Duration = Duration::from_millis(20);

/// Runs `wait` on a thread that has its token. The `park` after it hangs if the token is gone.
fn keeping_the_token(wait: impl FnOnce()) {
    thread::current().unpark();
    wait();
    thread::park();
}

#[test]
fn a_wait_that_times_out_leaves_the_token() {
    let (mutex, rwlock) = (leak(Mutex::new(())), leak(RwLock::new(())));
    let _held = (mutex.lock(), rwlock.write());
    within_deadline(|| {
        keeping_the_token(|| assert!(mutex.try_lock_for(TIMEOUT).is_none()));
        keeping_the_token(|| assert!(rwlock.try_read_for(TIMEOUT).is_none()));
        let (own, condvar) = (Mutex::new(()), Condvar::new());
        keeping_the_token(|| assert!(condvar.wait_for(&mut own.lock(), TIMEOUT).timed_out()));
    });
}

#[test]
fn a_wait_that_gets_the_lock_leaves_the_token() {
    let lock = leak(StagedMutex::<(), Adaptive>::new(()));
    // The unlock may come before the waiter is asleep, and such a round shows nothing.
    for _ in 0..20 {
        let held = lock.lock();
        let waiter = Actor::new().queue(|| keeping_the_token(|| drop(lock.lock())));
        drop(held);
        waiter.finish();
    }
}
