//! Random sequences of operations, against a model that only counts guards.

use std::time::Duration;

use gomutex::policy::{Adaptive, Barging, Go, Handoff, Policy};
use gomutex::{
    MutexGuard, MutexWith, RwLockReadGuard, RwLockUpgradableReadGuard as Upgradable, RwLockWith,
    RwLockWriteGuard,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// This timeout is long enough for a thread to spin, sleep and leave the queue.
const TIMEOUT: Duration = Duration::from_micros(40);

#[derive(Clone, Copy, Debug)]
enum Op {
    Read,
    Upgradable,
    Write,
    Upgrade,
    Downgrade,
    DropRead,
    DropOther,
}

/// Each operation comes with a choice: timed or immediate, fair or plain, and so on.
fn ops() -> impl Strategy<Value = Vec<(Op, bool)>> {
    let all = [
        Op::Read,
        Op::Upgradable,
        Op::Write,
        Op::Upgrade,
        Op::Downgrade,
        Op::DropRead,
        Op::DropOther,
    ];
    prop::collection::vec((prop::sample::select(all.to_vec()), any::<bool>()), 0..40)
}

fn run_rwlock<P: Policy>(ops: &[(Op, bool)]) {
    let lock = RwLockWith::<(), P>::new(());
    let (mut reads, mut upgradable, mut write) = (Vec::new(), None, None);
    for &(op, choice) in ops {
        let (no_readers, no_other) = (reads.is_empty(), upgradable.is_none() && write.is_none());
        match op {
            Op::Read => {
                let guard = if choice { lock.try_read_for(TIMEOUT) } else { lock.try_read() };
                assert_eq!(guard.is_some(), write.is_none());
                reads.extend(guard);
            }
            Op::Upgradable => {
                let guard = if choice {
                    lock.try_upgradable_read_for(TIMEOUT)
                } else {
                    lock.try_upgradable_read()
                };
                assert_eq!(guard.is_some(), no_other);
                upgradable = upgradable.or(guard);
            }
            Op::Write => {
                let guard = if choice { lock.try_write_for(TIMEOUT) } else { lock.try_write() };
                assert_eq!(guard.is_some(), no_readers && no_other);
                write = write.or(guard);
            }
            Op::Upgrade => {
                let Some(guard) = upgradable.take() else { continue };
                let result = if choice {
                    Upgradable::try_upgrade_for(guard, TIMEOUT)
                } else {
                    Upgradable::try_upgrade(guard)
                };
                assert_eq!(result.is_ok(), no_readers);
                result.map_or_else(|guard| upgradable = Some(guard), |guard| write = Some(guard));
            }
            Op::Downgrade => match write.take() {
                Some(guard) if choice => {
                    upgradable = Some(RwLockWriteGuard::downgrade_to_upgradable(guard))
                }
                Some(guard) => reads.push(RwLockWriteGuard::downgrade(guard)),
                None => reads.extend(upgradable.take().map(Upgradable::downgrade)),
            },
            Op::DropRead => {
                reads.pop().filter(|_| choice).into_iter().for_each(RwLockReadGuard::unlock_fair)
            }
            Op::DropOther => {
                upgradable.take().filter(|_| choice).into_iter().for_each(Upgradable::unlock_fair);
                write.take().filter(|_| choice).into_iter().for_each(RwLockWriteGuard::unlock_fair);
            }
        }
        assert_eq!(lock.is_locked_exclusive(), write.is_some());
        assert_eq!(lock.is_locked(), !reads.is_empty() || upgradable.is_some() || write.is_some());
    }
}

fn run_mutex<P: Policy>(ops: &[(Op, bool)]) {
    let lock = MutexWith::<(), P>::new(());
    let mut held = None;
    for &(op, choice) in ops {
        match op {
            Op::Read | Op::Upgradable | Op::Write => {
                let guard = if choice { lock.try_lock_for(TIMEOUT) } else { lock.try_lock() };
                assert_eq!(guard.is_some(), held.is_none());
                held = held.or(guard);
            }
            Op::Upgrade => held.iter_mut().for_each(MutexGuard::bump),
            Op::Downgrade => held
                .iter_mut()
                .for_each(|guard| MutexGuard::unlocked(guard, || assert!(!lock.is_locked()))),
            Op::DropRead | Op::DropOther => {
                held.take().filter(|_| choice).into_iter().for_each(MutexGuard::unlock_fair)
            }
        }
        assert_eq!(lock.is_locked(), held.is_some());
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(19), failure_persistence: None, ..Default::default() })]

    #[test]
    fn the_rwlock_follows_the_model(ops in ops()) {
        run_rwlock::<Adaptive>(&ops);
        run_rwlock::<Handoff>(&ops);
    }

    #[test]
    fn the_mutex_follows_the_model(ops in ops()) {
        run_mutex::<Adaptive>(&ops);
        run_mutex::<Go>(&ops);
        run_mutex::<Barging>(&ops);
        run_mutex::<Handoff>(&ops);
    }
}
