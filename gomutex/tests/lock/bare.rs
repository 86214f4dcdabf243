//! Go's interface, and Go's cases of misuse.

use std::time::Duration;

use gomutex::bare::{Mutex, RwLock};

use crate::threads::{leak, on_threads, panic_message, within_deadline};

#[test]
fn unlocking_an_unlocked_mutex_panics_and_changes_nothing() {
    let lock = Mutex::new();
    for _ in 0..2 {
        // gomutex-allow: unlock_without_lock
        assert_eq!(panic_message(|| lock.unlock()), "unlock of unlocked mutex");
        assert!(lock.try_lock() && !lock.try_lock_for(Duration::ZERO));
        lock.unlock();
    }
}

#[test]
fn unlocking_the_wrong_side_panics_and_changes_nothing() {
    let lock = RwLock::new();
    let refuses_unlock =
        || assert_eq!(panic_message(|| lock.unlock()), "unlock of unlocked RwLock");
    let refuses_read_unlock =
        || assert_eq!(panic_message(|| lock.read_unlock()), "read unlock of unlocked RwLock");
    refuses_unlock();
    refuses_read_unlock();

    lock.read_lock();
    refuses_unlock();
    assert!(!lock.try_lock());
    lock.read_unlock();
    refuses_read_unlock();

    lock.lock();
    refuses_read_unlock();
    assert!(!lock.try_read_lock());
    lock.unlock();
    refuses_unlock();
    assert!(lock.try_lock());
}

#[test]
fn any_thread_may_unlock() {
    let (mutex, rwlock) = (leak(Mutex::for_handover("baton")), leak(RwLock::for_handover("book")));
    mutex.lock();
    rwlock.read_lock();
    within_deadline(|| (mutex.unlock(), rwlock.read_unlock()));
    assert!(mutex.try_lock() && rwlock.try_lock());
}

#[test]
fn of_racing_unlocks_exactly_one_succeeds() {
    let lock = leak(Mutex::for_handover("raced"));
    for _ in 0..20 {
        lock.lock();
        let unlocked = on_threads(3, |_| std::panic::catch_unwind(|| lock.unlock()).is_ok());
        assert_eq!(unlocked.iter().filter(|unlocked| **unlocked).count(), 1);
    }
}
