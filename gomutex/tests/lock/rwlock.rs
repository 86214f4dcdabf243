//! The rules of the reader-writer lock.

use std::time::Duration;

use gomutex::policy::{Adaptive, Go, Policy};
use gomutex::{RwLock, RwLockUpgradableReadGuard as Upgradable, RwLockWriteGuard};

use crate::actors::{Actor, StagedRwLock};
use crate::threads::{leak, panic_message, within_deadline};

fn lock<P: Policy>() -> &'static StagedRwLock<u32, P> {
    leak(StagedRwLock::new(0))
}

#[test]
fn a_waiting_writer_turns_new_readers_away() {
    let lock = lock::<Adaptive>();
    let inside = lock.read();
    let writer = Actor::new().queue(|| *lock.write() += 1);
    assert!(lock.try_read().is_none() && lock.is_locked() && !lock.is_locked_exclusive());
    let late = Actor::new().queue(|| assert_eq!(*lock.read(), 1));
    drop(inside);
    _ = [writer, late].map(Actor::finish);
    assert!(!lock.is_locked());
}

#[test]
fn readers_that_waited_go_before_the_next_writer() {
    fn scenario<P: Policy>() {
        let lock = lock::<P>();
        let guard = lock.write();
        let writer = Actor::new().queue(|| *lock.write() += 1);
        let readers = [(); 3].map(|()| Actor::new().queue(|| assert_eq!(*lock.read(), 0)));
        drop(guard);
        _ = readers.map(Actor::finish);
        writer.finish();
        assert_eq!(*lock.read(), 1);
    }
    scenario::<Go>();
    scenario::<Adaptive>();
}

#[test]
fn a_reader_loses_at_most_eight_races() {
    let lock = lock::<Adaptive>();
    // An admission starts a pause, in which the next reader may be woken to compete.
    let guard = lock.write();
    let crowd: Vec<_> = (0..200).map(|_| Actor::new().queue(|| drop(lock.read()))).collect();
    drop(guard);
    crowd.iter().for_each(|reader| _ = reader.finish());

    let mut guard = lock.write();
    let reader = Actor::new().queue(|| drop(lock.read()));
    for races in 1.. {
        reader.stop_at("woken");
        drop(guard);
        reader.reaches("woken", races);
        let overtaken = lock.try_write();
        reader.go_on();
        let Some(overtaken) = overtaken else { break };
        assert!(races <= 8);
        reader.reaches("parked", races + 1);
        guard = overtaken;
    }
    reader.finish();
}

#[test]
fn readers_behind_a_writer_that_gives_up_go_on() {
    let lock = lock::<Adaptive>();
    let inside = lock.read();
    let writer = Actor::new()
        .stop_at("wait_began")
        .start(|| assert!(lock.try_write_for(Duration::ZERO).is_none()));
    writer.reaches("wait_began", 1);
    let late = Actor::new().queue(|| drop(lock.read()));
    writer.go_on();
    _ = [writer, late].map(Actor::finish);
    drop(inside);
    assert!(lock.try_write().is_some());
}

#[test]
fn a_downgrade_admits_readers_and_no_writer() {
    let lock = lock::<Adaptive>();
    let mut guard = lock.write();
    let writer = Actor::new().queue(|| *lock.write() = 2);
    let reader = Actor::new().queue(|| assert_eq!(*lock.read(), 1));
    *guard = 1;
    let guard = RwLockWriteGuard::downgrade(guard);
    reader.finish();
    assert_eq!(*guard, 1);
    drop(guard);
    writer.finish();
}

#[test]
fn an_upgrade_waits_for_readers_and_goes_before_writers() {
    let lock = lock::<Adaptive>();
    let inside = lock.read();
    let upgrader = Actor::new().queue(|| *Upgradable::upgrade(lock.upgradable_read()) += 1);
    let writer = Actor::new().queue(|| *lock.write() *= 10);
    drop(inside);
    _ = [upgrader, writer].map(Actor::finish);
    assert_eq!(*lock.read(), 10);
}

#[test]
fn a_failed_upgrade_keeps_the_upgradable_read() {
    let lock = leak(RwLock::new(0));
    let upgradable = lock.upgradable_read();
    let reader = lock.try_read().unwrap();
    let upgradable = Upgradable::try_upgrade(upgradable).unwrap_err();
    let mut upgradable =
        Upgradable::try_upgrade_for(upgradable, Duration::from_millis(1)).unwrap_err();
    assert!(within_deadline(|| lock.try_upgradable_read().is_none() && lock.try_read().is_some()));
    drop(reader);
    upgradable.with_upgraded(|value| *value = 1);
    assert_eq!(*Upgradable::downgrade(upgradable), 1);
    assert!(!lock.is_locked());
}

#[test]
fn a_hook_that_panics_in_a_conversion_leaves_the_lock_free() {
    for point in ["releasing", "acquiring", "acquired"] {
        let lock = lock::<Adaptive>();
        let actor = Actor::new();
        actor.start(move || {
            let guard = lock.upgradable_read();
            actor.panic_at(point);
            panic_message(|| Upgradable::upgrade(guard));
            let guard = lock.write();
            actor.panic_at(point);
            panic_message(|| drop((RwLockWriteGuard::downgrade(guard), lock.try_read())));
        });
        actor.finish();
        assert!(lock.try_write().is_some(), "{point}");
    }
}
