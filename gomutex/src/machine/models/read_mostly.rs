use super::*;
use crate::machine::Access::{Read, ReadIn, Write};
use crate::machine::ReadMostlyMachine;
use crate::sys::Timeout::Never;

type Lock = Guarded<ReadMostlyMachine>;

/// One read, as the raw lock makes it, except that opening always pays.
fn read(lock: &Lock, slot: u8) -> u32 {
    let entered = lock.machine.enter(slot);
    if !entered {
        assert!(lock.acquire(Read, Never));
        lock.machine.open(slot);
    }
    lock.data.get();
    lock.machine.release(if entered { ReadIn(slot) } else { Read });
    0
}

fn read_twice(lock: &'static Lock, slot: u8) -> loom::thread::JoinHandle<u32> {
    loom::thread::spawn(move || read(lock, slot) + read(lock, slot))
}

/// Runs `scenario`, which returns how often it wrote, with slot 0 open.
fn with_an_open_slot(scenario: fn(&'static Lock) -> u32) -> Steps {
    explore(FROZEN, 2, move |steps| {
        let lock = Guarded::new(steps, ReadMostlyMachine::is_idle);
        lock.machine.open(0);
        assert_eq!(scenario(lock), lock.data.get());
        assert!(lock.machine.is_idle());
    })
}

#[test]
fn the_last_reader_of_a_closed_slot_wakes_the_writer() {
    let steps = with_an_open_slot(|lock| {
        let reader = loom::thread::spawn(|| read(lock, 0));
        let writer = lock.spawn_visit(Write, Never);
        read(lock, 0) + joined([reader, writer])
    });
    assert!(steps.has(Step::Woken));
}

#[test]
fn a_slot_that_opens_between_two_writes_sees_the_first_and_holds_up_the_second() {
    with_an_open_slot(|lock| {
        let readers = [read_twice(lock, 1)];
        lock.visit(Write, Never) + lock.visit(Write, Never) + joined(readers)
    });
}

#[test]
fn a_writer_that_gives_up_leaves_slots_that_drain_and_open_again() {
    with_an_open_slot(|lock| {
        let others = [read_twice(lock, 0), lock.spawn_visit(Write, TIMEOUT)];
        let tried = lock.machine.try_acquire(Write);
        if tried {
            lock.increment();
            lock.machine.release(Write);
        }
        u32::from(tried) + joined(others)
    });
}
