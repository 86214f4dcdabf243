use super::*;
use crate::machine::Access::{Read, Write};
use crate::machine::{ReadMostlyMachine, ReaderFlag};
use crate::sys::Timeout::Never;

type Lock = Guarded<ReadMostlyMachine>;

/// Makes one read as the raw lock does, except that a closed slot is opened without a sample. The
/// models have two slots: even flags are in one, and odd flags in the other.
fn read(lock: &Lock, flag: usize) -> u32 {
    let flag = ReaderFlag::numbered(flag);
    let entered = lock.machine.enter_if_open(flag);
    if !entered {
        assert!(lock.acquire(Read, Never));
        lock.machine.open(flag);
    }
    lock.data.get();
    if entered {
        lock.machine.leave(flag)
    } else {
        lock.machine.release(Read)
    }
    0
}

fn read_twice(lock: &'static Lock, flag: usize) -> loom::thread::JoinHandle<u32> {
    loom::thread::spawn(move || read(lock, flag) + read(lock, flag))
}

/// Opens the even flags' slot and runs `scenario`, which returns how often it wrote.
fn with_an_open_slot(
    scenario: impl Fn(&'static Lock) -> u32 + Send + Sync + Copy + 'static,
) -> Steps {
    explore(FROZEN, 2, move |steps| {
        let lock = Guarded::new(steps, ReadMostlyMachine::is_idle);
        assert!(lock.machine.open(ReaderFlag::numbered(0)));
        assert_eq!(scenario(lock), lock.data.get());
        assert!(lock.machine.is_idle());
    })
}

#[test]
fn a_writer_waits_for_a_flag_that_two_threads_share_and_for_any_flag_of_a_slot() {
    for flags in [&[0, 0][..], &[2]] {
        let steps = with_an_open_slot(move |lock| {
            let readers: Vec<_> =
                flags.iter().map(|&flag| loom::thread::spawn(move || read(lock, flag))).collect();
            lock.visit(Write, Never) + joined(readers)
        });
        assert!(steps.has(Step::Woken));
    }
}

#[test]
fn a_slot_that_opens_between_two_writes_sees_the_first_and_holds_up_the_second() {
    with_an_open_slot(|lock| {
        let readers = [read_twice(lock, 1)];
        lock.visit(Write, Never) + lock.visit(Write, Never) + joined(readers)
    });
}

/// In the models, every second write resets the slots.
#[test]
fn a_reader_that_races_a_reset_is_seen_by_the_next_writer() {
    with_an_open_slot(|lock| {
        let first = lock.visit(Write, Never);
        let readers = [read_twice(lock, 0)];
        first + lock.visit(Write, Never) + lock.visit(Write, Never) + joined(readers)
    });
}

#[test]
fn a_writer_that_queued_behind_another_closes_the_slots_again() {
    with_an_open_slot(|lock| {
        let others = [loom::thread::spawn(|| read(lock, 0)), lock.spawn_visit(Write, Never)];
        lock.visit(Write, Never) + joined(others)
    });
}

#[test]
fn writers_that_give_up_leave_the_slots_open() {
    with_an_open_slot(|lock| {
        let others = [read_twice(lock, 0), lock.spawn_visit(Write, BRIEF_TIMEOUT)];
        let tried = lock.machine.try_acquire(Write);
        if tried {
            lock.increment();
            lock.machine.release(Write);
        }
        u32::from(tried) + joined(others)
    });
}

/// This timeout passes during the writer's first sleep for the readers' flags.
const BRIEF_TIMEOUT: Timeout = Timeout::For(Duration::from_micros(500));
