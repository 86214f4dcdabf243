//! Tests each rule of the mutex, on a schedule that hooks control.

use std::thread::sleep;
use std::time::Duration;

use gomutex::policy::{Adaptive, Barging, Go, Handoff, Policy, Spinning};
use gomutex::{MutexGuard, MutexWith};

use crate::actors::{Actor, Staged, StagedMutex};
use crate::threads::leak;

/// The lock's data is the order in which the actors got it.
type Lock<P> = &'static StagedMutex<String, P>;
type Guard<P> = MutexGuard<'static, String, P, Staged>;

fn held<P: Policy>() -> (Lock<P>, Guard<P>) {
    let lock = leak(MutexWith::new(String::new()));
    (lock, lock.lock())
}

fn queue<P: Policy>(lock: Lock<P>, name: char) -> &'static Actor {
    Actor::new().queue(move || lock.lock().push(name))
}

/// Lets every waiter's time pass the threshold of starvation.
fn age_the_waiters() {
    sleep(Duration::from_millis(2));
}

/// Wakes `front`, takes the lock again before it can, and waits until it is back in the queue.
fn overtake<P: Policy>(lock: Lock<P>, guard: Guard<P>, front: &'static Actor) -> Guard<P> {
    let (parked, woken) = (front.count("parked"), front.count("woken"));
    front.stop_at("woken");
    drop(guard);
    front.reaches("woken", woken + 1);
    let guard = lock.try_lock().expect("a newcomer may overtake a woken waiter");
    front.go_on();
    front.reaches("parked", parked + 1);
    guard
}

fn starve<P: Policy>(lock: Lock<P>, guard: Guard<P>, front: &'static Actor) -> Guard<P> {
    age_the_waiters();
    let guard = overtake(lock, guard, front);
    assert_eq!(front.count("starvation_entered"), 1);
    guard
}

#[test]
fn a_free_lock_is_taken_without_a_wait() {
    let lock = leak(StagedMutex::<(), Go>::new(()));
    assert_eq!(
        Actor::new().start(|| drop(lock.lock())).finish(),
        "acquiring acquired releasing released"
    );
}

#[test]
fn a_waiter_sleeps_until_the_unlock_wakes_it() {
    let (lock, guard) = held::<Adaptive>();
    let waiter = queue(lock, 'a');
    drop(guard);
    assert_eq!(
        waiter.finish(),
        "acquiring wait_began parked woken wait_ended acquired releasing released"
    );
}

#[test]
fn a_waiter_that_lost_a_race_is_next_in_line() {
    let (lock, guard) = held::<Barging>();
    let actors = ['a', 'b', 'c'].map(|name| queue(lock, name));
    drop(overtake(lock, guard, actors[0]));
    actors.iter().for_each(|actor| _ = actor.finish());
    assert_eq!(*lock.lock(), "abc");
}

#[test]
fn nobody_else_is_woken_while_one_waiter_is_awake() {
    let (lock, guard) = held::<Go>();
    let (first, second) = (queue(lock, 'a').stop_at("woken"), queue(lock, 'b'));
    drop(guard);
    first.reaches("woken", 1);
    (0..100).for_each(|_| drop(lock.lock()));
    // If the second waiter had been woken, it would take the free lock within this time.
    age_the_waiters();
    assert_eq!(second.count("woken"), 0);
    first.go_on();
    second.finish();
    assert_eq!(*lock.lock(), "ab");
}

#[test]
fn a_starving_waiter_is_handed_the_lock_past_a_newcomer() {
    fn scenario<P: Policy>() {
        let (lock, guard) = held::<P>();
        let waiter = queue(lock, 'a');
        let guard = starve(lock, guard, waiter);
        waiter.stop_at("woken");
        drop(guard);
        assert!(lock.try_lock().is_none() && lock.is_locked());
        let newcomer = queue(lock, 'n');
        age_the_waiters();
        waiter.go_on();
        assert!(waiter.finish().contains("starvation_entered parked woken handed_off"));
        newcomer.finish();
        assert_eq!(*lock.lock(), "an");
    }
    scenario::<Go>();
    scenario::<Adaptive>();
    scenario::<Spinning>();
}

#[test]
fn go_hands_off_until_the_last_old_waiter() {
    let (lock, guard) = held::<Go>();
    let actors = ['a', 'b', 'c'].map(|name| queue(lock, name));
    drop(starve(lock, guard, actors[0]));
    let passed = actors.map(Actor::finish);
    assert_eq!(passed.each_ref().map(|passed| passed.contains("handed_off")), [true; 3]);
    assert_eq!(
        passed.each_ref().map(|passed| passed.contains("starvation_left")),
        [false, false, true]
    );
    assert_eq!(*lock.try_lock().unwrap(), "abc");
}

#[test]
fn adaptive_hands_off_once_for_each_episode() {
    let (lock, guard) = held::<Adaptive>();
    let [first, second] = ['a', 'b'].map(|name| queue(lock, name));
    drop(starve(lock, guard, first));
    assert!(first.finish().contains("handed_off starvation_left"));
    assert!(!second.finish().contains("handed_off"));
}

#[test]
fn barging_lets_a_waiter_lose_for_ever() {
    let (lock, mut guard) = held::<Barging>();
    let waiter = queue(lock, 'a');
    for _ in 0..5 {
        age_the_waiters();
        guard = overtake(lock, guard, waiter);
    }
    drop(guard);
    assert!(!waiter.finish().contains("starvation"));
}

#[test]
fn handoff_serves_strictly_in_order() {
    let (lock, guard) = held::<Handoff>();
    let actors: Vec<_> = ('a'..='h').map(|name| queue(lock, name)).collect();
    drop(guard);
    lock.lock().push('!');
    assert!(
        actors.iter().all(|actor| actor.finish().contains("parked woken handed_off wait_ended"))
    );
    assert_eq!(*lock.lock(), "abcdefgh!");
}

#[test]
fn a_fair_unlock_and_a_bump_let_the_sleeper_go_first() {
    let (lock, mut guard) = held::<Barging>();
    queue(lock, 'a');
    MutexGuard::bump(&mut guard);
    assert_eq!(*guard, "a");
    queue(lock, 'b');
    MutexGuard::unlock_fair(guard);
    assert_eq!(*lock.lock(), "ab");
}

#[test]
fn starvation_ends_when_its_last_waiter_gives_up() {
    let (lock, guard) = held::<Go>();
    // A panicking hook makes the wait give up at a chosen point, by the path that a timeout takes.
    let waiter = Actor::new().panic_at("starvation_entered");
    waiter.queue(|| _ = crate::threads::panic_message(|| lock.lock())).stop_at("woken");
    age_the_waiters();
    drop(guard);
    waiter.reaches("woken", 1);
    let guard = lock.lock();
    waiter.go_on();
    assert!(waiter.finish().ends_with("starvation_entered"));
    drop(guard);
    assert!(lock.try_lock().is_some());
}

#[test]
fn a_waiter_that_times_out_leaves_the_others_in_line() {
    let (lock, guard) = held::<Handoff>();
    let first = queue(lock, 'a');
    let quitter =
        Actor::new().start(|| assert!(lock.try_lock_for(Duration::from_millis(20)).is_none()));
    let last = queue(lock, 'c');
    assert!(quitter.finish().ends_with("timed_out"));
    drop(guard);
    _ = [first, last].map(Actor::finish);
    assert_eq!(*lock.try_lock().unwrap(), "ac");
}
