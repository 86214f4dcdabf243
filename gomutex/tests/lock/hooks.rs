//! What hooks are told, what they cost, and what their panics leave behind.

use std::sync::Mutex as StdMutex;
use std::time::Duration;

use gomutex::hooks::{Event, Hooks, Labelled, NoHooks};
use gomutex::policy::{Adaptive, Handoff};
use gomutex::{Condvar, MutexGuard, MutexWith, RwLockWith, Sharded};

use crate::actors::{Actor, StagedMutex, StagedRwLock};
use crate::threads::{leak, panic_message};

#[test]
fn no_hooks_add_no_bytes() {
    assert!(size_of::<MutexWith<(), Adaptive, NoHooks>>() <= 16);
    assert!(size_of::<MutexWith<(), Adaptive, (NoHooks, NoHooks)>>() <= 16);
    assert!(size_of::<RwLockWith<(), Adaptive, NoHooks>>() <= 40);
    assert_eq!(size_of::<MutexGuard<'_, u8, Adaptive, NoHooks>>(), size_of::<usize>());
    #[cfg(not(any(feature = "trace", feature = "check")))]
    assert!(size_of::<gomutex::Mutex<()>>() <= 16);
}

static LOG: StdMutex<Vec<String>> = StdMutex::new(Vec::new());

struct Logs<const TAG: char>;

impl<const TAG: char> Hooks for Logs<TAG> {
    type Label = Labelled;
    type PerLock = char;
    type PerAcquisition = u32;
    type PerWait = ();
    const NEW_LOCK: char = TAG;

    fn acquired(event: &Event<'_, char>, line: &mut u32) {
        *line = event.site().line();
    }

    fn released(event: &Event<'_, char>, line: &mut u32) {
        LOG.lock().unwrap().push(format!(
            "{} {} {:?} {line}",
            event.state(),
            event.lock(),
            event.mode()
        ));
    }
}

#[test]
fn a_pair_runs_both_with_the_name_and_the_acquiring_line() {
    let first = line!() + 1;
    drop(MutexWith::<_, Adaptive, (NoHooks, (Logs<'a'>, Logs<'b'>))>::named("db\n", ()).lock());
    drop(RwLockWith::<(), Adaptive, Logs<'c'>>::default().read());
    drop(Sharded::<MutexWith<_, Adaptive, Logs<'d'>>>::named("map", 1, || ()).lock("key"));
    let expected = [
        format!("a db\\n Lock {first}"),
        format!("b db\\n Lock {first}"),
        format!("c {}:{line} Read {line}", file!(), line = first + 1),
        format!("d map #0 Lock {}", first + 2),
    ];
    assert_eq!(*LOG.lock().unwrap(), expected);
}

#[test]
fn a_panic_in_any_hook_leaves_the_mutex_usable() {
    let points = [
        "acquiring",
        "wait_began",
        "parked",
        "woken",
        "handed_off",
        "wait_ended",
        "acquired",
        "releasing",
        "released",
    ];
    for point in points {
        let lock = leak(StagedMutex::<u32, Handoff>::new(0));
        let guard = lock.lock();
        let victim = Actor::new()
            .panic_at(point)
            .start(|| assert_eq!(panic_message(|| drop(lock.lock())), "hook failed"));
        victim.reaches(if points[..2].contains(&point) { point } else { "parked" }, 1);
        let next = Actor::new().queue(|| *lock.lock() += 1);
        drop(guard);
        _ = [victim, next].map(Actor::finish);
        assert_eq!(lock.try_lock().as_deref(), Some(&1), "{point}");
    }
}

#[test]
fn a_panic_in_a_waiting_writers_hook_lets_readers_in() {
    let lock = leak(StagedRwLock::<(), Adaptive>::new(()));
    let inside = lock.read();
    Actor::new().panic_at("parked").start(|| _ = panic_message(|| lock.write())).finish();
    assert!(lock.try_read().is_some());
    drop(inside);
    assert!(lock.try_write().is_some());
}

#[test]
fn a_panic_in_a_hook_during_a_condvar_wait_leaves_the_guard_valid() {
    for point in ["releasing", "released", "acquiring", "acquired"] {
        let lock = leak(StagedMutex::<(), Adaptive>::new(()));
        let actor = Actor::new();
        actor.start(move || {
            let mut guard = lock.lock();
            actor.panic_at(point);
            panic_message(|| Condvar::new().wait_for(&mut guard, Duration::from_millis(1)));
            assert!(lock.is_locked());
        });
        actor.finish();
        assert!(!lock.is_locked(), "{point}");
    }
}

#[test]
fn a_panic_in_the_default_of_a_hooks_state_leaves_the_lock_free() {
    thread_local!(static FAILS: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });
    struct Fragile;

    impl Default for Fragile {
        fn default() -> Self {
            assert!(!FAILS.replace(false), "default failed");
            Self
        }
    }

    impl Hooks for Fragile {
        type Label = Labelled;
        type PerLock = ();
        type PerAcquisition = Self;
        type PerWait = ();
        const NEW_LOCK: () = ();
    }

    let lock = RwLockWith::<(), Adaptive, Fragile>::new(());
    let fails = |attempt: &mut dyn FnMut()| {
        FAILS.set(true);
        assert_eq!(panic_message(attempt), "default failed");
        assert!(!lock.is_locked() && !lock.is_locked_exclusive());
    };
    fails(&mut || drop(lock.write()));
    fails(&mut || drop(lock.try_read()));
    let mut upgradable = Some(lock.upgradable_read());
    fails(&mut || drop(upgradable.take().map(gomutex::RwLockUpgradableReadGuard::upgrade)));
}
