//! The condition variable.

use std::collections::VecDeque;
use std::thread;
use std::time::{Duration, Instant};

use gomutex::{Condvar, FairMutex, Mutex, lock_api};

use crate::threads::{join, leak, on_threads, wait_until, within_deadline};

#[test]
fn notifications_are_counted_and_go_to_the_longest_waiter() {
    let (lock, condvar) = (leak(Mutex::new((0, Vec::new()))), leak(Condvar::new()));
    assert!(!condvar.notify_one() && condvar.notify_all() == 0);
    let waiters = [0, 1, 2, 3].map(|index| {
        let waiter = thread::spawn(move || {
            let mut guard = lock.lock();
            guard.0 += 1;
            condvar.wait(&mut guard);
            guard.1.push(index);
        });
        wait_until("the thread waits", || lock.lock().0 > index);
        waiter
    });
    assert!(condvar.notify_one());
    wait_until("one thread is back", || !lock.lock().1.is_empty());
    assert_eq!(lock.lock().1, [0]);
    assert_eq!(condvar.notify_all(), 3);
    _ = waiters.map(join);
}

#[test]
fn a_timeout_is_never_early_and_returns_with_the_lock() {
    let (lock, condvar) = (FairMutex::new(()), Condvar::new());
    let mut guard = lock.lock();
    let deadline = Instant::now() + Duration::from_millis(5);
    assert!(condvar.wait_until(&mut guard, deadline).timed_out());
    assert!(Instant::now() >= deadline && lock.is_locked() && !condvar.notify_one());
    assert!(condvar.wait_for(&mut guard, Duration::ZERO).timed_out());
}

#[test]
fn a_condition_that_ends_at_the_timeout_is_no_timeout() {
    let (lock, condvar) = (Mutex::new(0), Condvar::new());
    let first_time_only = |looks: &mut u32| std::mem::replace(looks, 1) == 0;
    assert!(
        !condvar
            .wait_while_for(&mut lock.lock(), first_time_only, Duration::from_millis(1))
            .timed_out()
    );
    assert!(condvar.wait_while_until(&mut lock.lock(), |_| true, Instant::now()).timed_out());
}

#[test]
fn the_longest_timeout_waits_for_its_notification() {
    let (lock, condvar) = (leak(Mutex::new(())), leak(Condvar::new()));
    let waiter = thread::spawn(|| condvar.wait_for(&mut lock.lock(), Duration::MAX).timed_out());
    wait_until("a waiter is notified", || condvar.notify_one());
    assert!(!join(waiter));
}

#[test]
fn a_bounded_queue_delivers_everything() {
    let (queue, has_room, has_items) =
        (leak(Mutex::new(VecDeque::new())), leak(Condvar::new()), leak(Condvar::new()));
    let step = move |index: usize, item: usize| {
        let mut queue = queue.lock();
        if index.is_multiple_of(2) {
            has_room.wait_while(&mut queue, |queue| queue.len() == 2);
            queue.push_back(item);
            has_items.notify_one();
            0
        } else {
            has_items.wait_while(&mut queue, |queue| queue.is_empty());
            has_room.notify_one();
            queue.pop_front().unwrap()
        }
    };
    let sums = on_threads(8, move |index| (1..=1000).map(|item| step(index, item)).sum::<usize>());
    assert_eq!(sums.iter().sum::<usize>(), 4 * 500_500);
}

#[test]
fn the_raw_types_work_in_lock_apis_own_wrappers() {
    within_deadline(|| {
        let lock = lock_api::Mutex::<gomutex::RawMutex, _>::new(false);
        let condvar = lock_api::Condvar::<gomutex::RawCondvar>::new();
        thread::scope(|scope| {
            let mut guard = lock.lock();
            assert!(condvar.wait_for(&mut guard, Duration::ZERO).timed_out());
            scope.spawn(|| (*lock.lock() = true, condvar.notify_all()));
            condvar.wait_while(&mut guard, |ready| !*ready);
        });
    });
}
