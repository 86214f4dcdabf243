use super::*;
use crate::machine::Access::{Read, Upgradable, Upgrade, Write};
use crate::machine::RwMachine;
use crate::policy::{Adaptive, Go, Policy};
use crate::sys::Timeout::Never;

type Lock<P> = Guarded<RwMachine<P>>;

/// The first thread takes `held`, starts the `others`, and then runs `finish`, which releases it.
fn against<P: Policy>(held: Access, others: [(Access, Timeout); 2], finish: fn(&Lock<P>) -> u32) {
    let steps = explore(FROZEN, 2, move |steps| {
        let lock = Guarded::new(steps, RwMachine::<P>::is_idle);
        assert!(lock.acquire(held, Never));
        let others = others.map(|(access, timeout)| lock.spawn_visit(access, timeout));
        let writes = finish(lock) + joined(others);
        assert_eq!(lock.data.get(), writes);
        assert!(lock.machine.is_idle());
    });
    assert!(steps.has(Step::Woken));
}

fn end_read<P: Policy>(lock: &Lock<P>) -> u32 {
    lock.data.get();
    lock.machine.release(Read);
    0
}

fn end_write<P: Policy>(lock: &Lock<P>) -> u32 {
    lock.increment();
    lock.machine.release(Write);
    1
}

#[test]
fn the_last_reader_wakes_the_writer() {
    against::<Adaptive>(Read, [(Write, Never), (Read, Never)], end_read);
    against::<Go>(Read, [(Write, Never), (Write, Never)], end_read);
}

#[test]
fn a_writer_admits_readers_and_then_the_next_writer() {
    against::<Adaptive>(Write, [(Read, Never), (Write, Never)], end_write);
    against::<Go>(Write, [(Read, Never), (Read, Never)], end_write);
}

#[test]
fn readers_that_are_woken_to_compete_get_in() {
    // The clock stands still, so the pause after the first admission never ends.
    against::<Adaptive>(Write, [(Read, Never); 2], |lock| {
        end_write(lock) + lock.visit(Write, Never)
    });
}

#[test]
fn a_writer_that_gives_up_lets_readers_go_on() {
    against::<Adaptive>(Read, [(Write, TIMEOUT), (Read, Never)], end_read);
    against::<Adaptive>(Read, [(Write, TIMEOUT), (Write, Never)], end_read);
}

#[test]
fn a_reader_that_gives_up_races_its_admission() {
    against::<Adaptive>(Write, [(Read, TIMEOUT), (Write, Never)], end_write);
}

#[test]
fn no_writer_gets_between_an_upgrade_and_its_downgrade() {
    against::<Adaptive>(Upgradable, [(Read, Never), (Write, Never)], |lock| {
        let before = lock.data.get();
        assert!(lock.acquire(Upgrade, Never));
        lock.increment();
        lock.machine.downgrade(Write);
        assert_eq!(lock.data.get(), before + 1);
        1 + end_read(lock)
    });
}

#[test]
fn an_upgrade_that_gives_up_keeps_its_read() {
    against::<Adaptive>(Upgradable, [(Read, Never), (Write, Never)], |lock| {
        let upgraded = lock.acquire(Upgrade, TIMEOUT);
        if upgraded {
            lock.increment();
            lock.machine.release(Upgrade);
        }
        assert_eq!(lock.data.get(), upgraded.into());
        lock.machine.release(Upgradable);
        upgraded.into()
    });
}
