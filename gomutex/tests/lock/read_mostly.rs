//! The rules of `ReadMostly`.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use gomutex::{ReadMostly, ReadMostlyWith};

use crate::actors::{Actor, Staged};
use crate::threads::{leak, on_threads, wait_until, within_deadline};

/// This many reads are more than it takes to open a slot.
const READS_TO_OPEN_A_SLOT: u32 = 300;

/// A lock in which the calling thread's slot is open.
fn warm() -> &'static ReadMostlyWith<u32, Staged> {
    let lock = leak(ReadMostlyWith::new(0));
    (0..READS_TO_OPEN_A_SLOT).for_each(|_| drop(lock.read()));
    lock
}

#[test]
fn a_writer_waits_for_a_flagged_reader_and_turns_new_readers_away() {
    let lock = warm();
    assert!(!lock.is_locked());
    let inside = lock.read();
    let writer = Actor::new().queue(|| *lock.write() += 1);
    assert!(lock.try_read().is_none() && lock.is_locked());
    let late = Actor::new().queue(|| assert_eq!(*lock.read(), 1));
    drop(inside);
    _ = [writer, late].map(Actor::finish);
    assert!(!lock.is_locked());
}

#[test]
fn a_writer_that_gives_up_leaves_the_lock_usable() {
    let lock = warm();
    let inside = lock.read();
    within_deadline(|| {
        assert!(lock.try_write().is_none());
        assert!(lock.try_write_for(Duration::from_millis(1)).is_none());
        assert!(lock.try_read().is_some());
    });
    drop(inside);
    (0..READS_TO_OPEN_A_SLOT).for_each(|_| drop(lock.read()));
    let writing = lock.try_write().expect("an open slot with nobody in it keeps no writer out");
    assert!(within_deadline(|| lock.try_read_for(Duration::from_millis(1)).is_none()));
    drop(writing);
}

#[test]
fn a_flagged_reader_can_read_again_and_either_read_keeps_writers_out() {
    for kept in 0..2 {
        let lock = warm();
        let mut reads = vec![lock.read(), lock.read()];
        let last = reads.remove(kept);
        drop(reads);
        assert!(lock.try_write().is_none());
        drop(last);
        assert!(lock.try_write().is_some());
    }
}

#[test]
fn more_threads_than_flags_never_see_half_a_write() {
    static PAIR: ReadMostly<(u32, u32)> = ReadMostly::named("pair", (0, 0));
    on_threads(300, |_| {
        for _ in 0..5 {
            for _ in 0..500 {
                let pair = PAIR.read();
                assert_eq!(pair.0, pair.1);
            }
            let mut pair = PAIR.write();
            pair.0 += 1;
            std::thread::yield_now();
            pair.1 += 1;
        }
    });
    assert_eq!(*PAIR.read(), (1500, 1500));
}

#[test]
fn threads_that_poll_for_a_read_do_not_keep_a_writer_out() {
    const POLLERS: u32 = 32;
    let (lock, warm) = (leak(ReadMostly::new(false)), leak(AtomicU32::new(0)));
    on_threads(POLLERS as usize + 1, |index| {
        if index == 0 {
            wait_until("every reader has opened its slot", || warm.load(Relaxed) == POLLERS);
            return *lock.write() = true;
        }
        (0..READS_TO_OPEN_A_SLOT).for_each(|_| drop(lock.read()));
        warm.fetch_add(1, Relaxed);
        while lock.try_read().is_none_or(|is_written| !*is_written) {}
    });
}

#[test]
fn it_works_while_a_thread_exits() {
    static COUNT: ReadMostly<u32> = ReadMostly::new(0);
    struct LastWords;
    impl Drop for LastWords {
        fn drop(&mut self) {
            let sum = (0..READS_TO_OPEN_A_SLOT).map(|_| *COUNT.read() + 1).sum();
            *COUNT.write() = sum;
        }
    }
    thread_local!(static LAST: LastWords = const { LastWords });
    std::thread::spawn(|| LAST.with(|_| drop(COUNT.read()))).join().unwrap();
    assert_eq!(*COUNT.read(), READS_TO_OPEN_A_SLOT);
}

#[test]
#[cfg(all(target_os = "linux", target_pointer_width = "64", not(gomutex_portable)))]
fn its_size_is_the_documented_one() {
    assert_eq!(size_of::<ReadMostlyWith<(), gomutex::hooks::NoHooks>>(), 4216);
}
