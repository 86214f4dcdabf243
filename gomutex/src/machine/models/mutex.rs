use super::*;
use crate::machine::Access::Write;
use crate::machine::MutexMachine;
use crate::policy::{Adaptive, Barging, Go, Handoff, Policy};
use crate::sys::Timeout::Never;

fn mutex<P: Policy>(steps: &Steps) -> &'static Guarded<MutexMachine<P>> {
    Guarded::new(steps, MutexMachine::is_idle)
}

/// The first thread holds the lock, releases it and takes it again, against two others.
fn three_threads<P: Policy>(tick: Duration, timeouts: [Timeout; 2]) -> Steps {
    three_threads_and::<P>(tick, timeouts, |_| {})
}

/// Like `three_threads`, and runs `between` after the first thread's release.
fn three_threads_and<P: Policy>(
    tick: Duration,
    timeouts: [Timeout; 2],
    between: fn(&MutexMachine<P>),
) -> Steps {
    explore(tick, 2, move |steps| {
        let lock = mutex::<P>(steps);
        assert!(lock.acquire(Write, Never));
        let others = timeouts.map(|timeout| lock.spawn_visit(Write, timeout));
        lock.increment();
        lock.machine.release(Write);
        between(&lock.machine);
        let visits = 1 + lock.visit(Write, Never) + joined(others);
        assert_eq!(lock.data.get(), visits);
        assert!(lock.machine.is_idle());
    })
}

#[test]
fn excludes_and_loses_no_wake_up() {
    assert!(three_threads::<Adaptive>(FROZEN, [Never; 2]).has(Step::Woken));
    assert!(!three_threads::<Go>(FROZEN, [Never; 2]).has(Step::StarvationEntered));
    assert!(!three_threads::<Barging>(RACING, [Never; 2]).has(Step::HandedOff));
    assert!(three_threads::<Handoff>(FROZEN, [Never; 2]).has(Step::HandedOff));
}

#[test]
fn a_try_lock_sees_the_last_holders_changes() {
    explore(FROZEN, 2, |steps| {
        let lock = mutex::<Adaptive>(steps);
        let other = lock.spawn_visit(Write, Never);
        let acquired = lock.machine.try_acquire(Write);
        if acquired {
            lock.increment();
            lock.machine.release(Write);
        }
        assert_eq!(u32::from(acquired) + joined([other]), lock.data.get());
        assert!(lock.machine.is_idle());
    });
}

#[test]
fn enters_and_leaves_starvation() {
    for steps in
        [three_threads::<Adaptive>(RACING, [Never; 2]), three_threads::<Go>(RACING, [Never; 2])]
    {
        assert!(
            [Step::StarvationEntered, Step::HandedOff, Step::StarvationLeft]
                .iter()
                .all(|step| steps.has(*step))
        );
    }
}

#[test]
fn a_timeout_races_a_wake_up_and_a_handoff() {
    three_threads::<Adaptive>(RACING, [TIMEOUT, Never]);
    three_threads::<Go>(RACING, [TIMEOUT, Never]);
    three_threads::<Handoff>(FROZEN, [TIMEOUT, Never]);
    three_threads::<Handoff>(FROZEN, [TIMEOUT; 2]);
}

#[test]
fn a_woken_waiter_that_is_out_of_time_passes_the_duty_on() {
    // The deadline falls after each reading of the clock in turn.
    for readings in 1..8 {
        let timeout = Timeout::For(RACING * readings + RACING / 2);
        three_threads::<Adaptive>(RACING, [timeout, Never]);
    }
}

/// Once a waiter has declared starvation, no acquisition that starts later gets in before it.
fn handoff_beats_a_newcomer<P: Policy>() {
    let steps = explore(RACING, 3, |all| {
        let lock = mutex::<P>(all);
        let own = Steps::default();
        assert!(lock.acquire(Write, Never));
        let mut watch = own.clone();
        let waiter = loom::thread::spawn(move || {
            assert!(lock.acquire_watched(Write, Never, &mut watch));
            lock.increment();
            lock.machine.release(Write);
        });
        for _ in 0..2 {
            let was_starving = own.has(Step::StarvationEntered);
            lock.machine.release(Write);
            assert!(lock.machine.try_acquire(Write) || lock.acquire(Write, Never));
            assert!(!was_starving || lock.data.get() == 1);
        }
        lock.machine.release(Write);
        waiter.join().unwrap();
        all.0.fetch_or(own.0.load(Relaxed), Relaxed);
        assert!(lock.machine.is_idle());
    });
    assert!(steps.has(Step::StarvationEntered));
}

#[test]
fn a_starving_waiter_goes_before_newcomers() {
    handoff_beats_a_newcomer::<Adaptive>();
    handoff_beats_a_newcomer::<Go>();
}

/// A third thread arrives just as the holder unlocks for a starving waiter.
fn newcomer_races_a_handoff<P: Policy>(may_get_in: bool) {
    let steps = explore(RACING, 3, move |all| {
        let lock = mutex::<P>(all);
        let own = Steps::default();
        assert!(lock.acquire(Write, Never));
        let mut watch = own.clone();
        let waiter = loom::thread::spawn(move || {
            assert!(lock.acquire_watched(Write, Never, &mut watch));
            lock.increment();
            lock.machine.release(Write);
            0
        });
        // Loom cannot see `own`, so it has to be told to let the waiter sleep, and then lose a race.
        loom::thread::yield_now();
        lock.machine.release(Write);
        assert!(lock.acquire(Write, Never));
        loom::thread::yield_now();
        let newcomer = own.has(Step::StarvationEntered).then(|| {
            all.clone().step(Step::StarvationEntered);
            loom::thread::spawn(move || {
                assert!(lock.acquire(Write, Never));
                assert!(lock.data.get() == 1 || may_get_in);
                lock.machine.release(Write);
                0
            })
        });
        lock.machine.release(Write);
        joined(newcomer.into_iter().chain([waiter]));
        assert!(lock.machine.is_idle());
    });
    assert!(steps.has(Step::StarvationEntered));
}

#[test]
fn a_handoff_survives_a_racing_newcomer() {
    newcomer_races_a_handoff::<Go>(false);
    // Under `Adaptive` the newcomer may get in first, which is the exception to invariant 5.
    newcomer_races_a_handoff::<Adaptive>(true);
}

#[test]
fn a_fair_unlock_races_a_timeout() {
    let steps = explore(FROZEN, 2, |steps| {
        let lock = mutex::<Adaptive>(steps);
        assert!(lock.acquire(Write, Never));
        let others = [TIMEOUT, Never].map(|timeout| lock.spawn_visit(Write, timeout));
        lock.increment();
        lock.machine.release_fair(Write);
        let visits = 1 + joined(others);
        assert_eq!(lock.data.get(), visits);
        assert!(lock.machine.is_idle());
    });
    assert!(steps.has(Step::HandedOff));
}

/// The first thread wakes one sleeper, and unlocks again before that one has run.
#[test]
fn a_hog_that_hands_off_loses_no_sleeper() {
    let unasked = explore(RACING, 2, |unasked| {
        let steps = Steps::default();
        let lock = mutex::<Adaptive>(&steps);
        assert!(lock.acquire(Write, Never));
        let others = [(); 2].map(|()| lock.spawn_visit(Write, Never));
        lock.machine.release(Write);
        let visits = lock.visit(Write, Never) + joined(others);
        assert_eq!(lock.data.get(), visits);
        assert!(lock.machine.is_idle());
        if steps.has(Step::HandedOff) && !steps.has(Step::StarvationEntered) {
            unasked.clone().step(Step::HandedOff);
        }
    });
    assert!(unasked.has(Step::HandedOff));
}

/// The waiter that gets the lock may be asleep, woken, spinning, on its way to sleep or giving up.
#[test]
fn a_hog_that_hands_off_leaves_the_lock_to_exactly_one_waiter() {
    let late = Timeout::For(RACING * 4);
    for (tick, timeout) in [(FROZEN, Never), (RACING, Never), (FROZEN, TIMEOUT), (RACING, late)] {
        let steps = three_threads_and::<Adaptive>(tick, [Never, timeout], |lock| {
            _ = lock.hand_off_as_hog()
        });
        assert!(steps.has(Step::HandedOff));
    }
}

#[test]
fn a_second_woken_sleeper_takes_on_no_duty_and_leaves_none_undone() {
    for (timeout, preemptions) in [(Never, 2), (TIMEOUT, 1)] {
        // A search with one preemption would miss a sleeper that wrongly owns `WOKEN`. A search
        // with two takes over a minute if threads spin.
        explore_within(RACING, [(false, preemptions), (true, 1)], move |steps| {
            let lock = mutex::<Adaptive>(steps);
            assert!(lock.acquire(Write, Never));
            let others = [Never, timeout].map(|timeout| lock.spawn_visit(Write, timeout));
            lock.machine.release(Write);
            assert!(lock.acquire(Write, Never));
            lock.machine.wake_another();
            lock.machine.release(Write);
            assert_eq!(joined(others), lock.data.get());
            assert!(lock.machine.is_idle());
        });
    }
}
