//! The parts of parking_lot's interface that need no schedule.

use std::cell::Cell;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use gomutex::{Mutex, MutexGuard, ReentrantMutex, RwLock, RwLockReadGuard};

use crate::actors::{Actor, StagedMutex, StagedRwLock};
use crate::threads::{join, leak, panic_message, within_deadline};

#[test]
fn timeouts_are_never_early() {
    let (mutex, rwlock) = (leak(Mutex::new(())), leak(RwLock::new(())));
    let _held = (mutex.lock(), rwlock.write());
    within_deadline(|| {
        for timeout in [Duration::ZERO, Duration::from_micros(3), Duration::from_millis(3)] {
            let attempts: [&dyn Fn() -> bool; 5] = [
                &|| mutex.try_lock_for(timeout).is_some(),
                &|| mutex.try_lock_until(Instant::now() + timeout).is_some(),
                &|| rwlock.try_read_for(timeout).is_some(),
                &|| rwlock.try_write_for(timeout).is_some(),
                &|| rwlock.try_upgradable_read_for(timeout).is_some(),
            ];
            for attempt in attempts {
                let start = Instant::now();
                assert!(!attempt() && start.elapsed() >= timeout);
            }
        }
    });
}

#[test]
fn a_zero_timeout_takes_a_free_lock() {
    assert!(Mutex::new(()).try_lock_for(Duration::ZERO).is_some());
    assert!(RwLock::new(()).try_write_until(Instant::now()).is_some());
}

#[test]
fn the_longest_timeout_waits_for_the_lock() {
    let mutex = leak(StagedMutex::<_, gomutex::policy::Adaptive>::new(()));
    let rwlock = leak(StagedRwLock::<_, gomutex::policy::Adaptive>::new(()));
    let held = (mutex.lock(), rwlock.write());
    let waiters = [
        Actor::new().queue(|| assert!(mutex.try_lock_for(Duration::MAX).is_some())),
        Actor::new().queue(|| assert!(rwlock.try_read_for(Duration::MAX).is_some())),
        Actor::new()
            .queue(|| assert!(rwlock.try_write_for(Duration::from_secs(1 << 33)).is_some())),
    ];
    drop(held);
    _ = waiters.map(Actor::finish);
}

#[test]
fn a_panic_in_the_critical_section_releases_the_lock() {
    let (mutex, rwlock) = (Mutex::new(1), RwLock::new(2));
    panic_message(|| {
        let _held = (mutex.lock(), rwlock.write());
        panic!("halfway");
    });
    assert_eq!((*mutex.try_lock().unwrap(), *rwlock.try_read().unwrap()), (1, 2));
}

#[test]
fn debug_does_not_block() {
    let (mutex, rwlock) = (Mutex::new(1), RwLock::new(2));
    assert_eq!(format!("{mutex:?} {rwlock:?}"), "Mutex { data: 1 } RwLock { data: 2 }");
    let _held = (mutex.lock(), rwlock.write());
    assert_eq!(
        format!("{mutex:?} {rwlock:?}"),
        "Mutex { data: <locked> } RwLock { data: <locked> }"
    );
}

#[test]
fn contents_may_be_unsized_and_guards_mapped() {
    let slice: Arc<Mutex<[u8]>> = Arc::new(Mutex::new([1, 2, 3]));
    *MutexGuard::map(slice.lock(), |slice| &mut slice[1]) = 7;
    assert_eq!(*slice.lock(), [1, 7, 3]);
    let object: &RwLock<dyn ToString> = &RwLock::new(5);
    assert_eq!(RwLockReadGuard::map(object.read(), |object| object).to_string(), "5");
}

#[test]
fn a_reentrant_mutex_is_released_by_its_last_guard() {
    let lock = leak(ReentrantMutex::new(Cell::new(0)));
    let is_free_elsewhere = || join(thread::spawn(|| lock.try_lock_for(Duration::ZERO).is_some()));
    let (outer, inner) = (lock.lock(), lock.lock());
    drop(outer);
    assert!(lock.is_owned_by_current_thread() && !is_free_elsewhere());
    drop(inner);
    assert!(is_free_elsewhere());
}

#[test]
#[cfg(feature = "arc_lock")]
fn arc_guards_keep_their_lock_alive() {
    let lock: Arc<Mutex<[String]>> = Arc::new(Mutex::new(["kept".to_owned()]));
    let guard: gomutex::ArcMutexGuard<gomutex::RawMutex, _> = lock.lock_arc();
    assert!(lock.try_lock_arc().is_none());
    assert_eq!(Arc::strong_count(&lock), 2);
    let weak = Arc::downgrade(&lock);
    drop(lock);
    assert_eq!(guard[0], "kept");
    drop(guard);
    assert_eq!(weak.strong_count(), 0);

    let read = Arc::new(RwLock::new(1)).read_arc();
    assert_eq!(*read + *Arc::new(ReentrantMutex::new(2)).lock_arc(), 3);
}
