//! Free-running threads, on the loads that Go tests its own locks with.

use std::sync::Barrier;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32};
use std::thread;
use std::time::Duration;

use gomutex::policy::{Adaptive, Barging, Go, Handoff, Policy, Spinning};
use gomutex::{MutexWith, RwLock, RwLockWith};

use crate::threads::{join, leak, on_threads, wait_until, within_deadline};

#[test]
fn ten_threads_with_a_try_lock_every_third_time() {
    fn scenario<P: Policy>() {
        let lock = leak(MutexWith::<usize, P>::new(0));
        let attempt = |round: usize| {
            if round.is_multiple_of(3) { lock.try_lock() } else { Some(lock.lock()) }
        };
        let counts = on_threads(10, move |_| {
            (0..1000).filter_map(attempt).map(|mut count| *count += 1).count()
        });
        assert_eq!(*lock.try_lock().unwrap(), counts.iter().sum::<usize>());
    }
    scenario::<Adaptive>();
    scenario::<Spinning>();
    scenario::<Go>();
    scenario::<Barging>();
    scenario::<Handoff>();
}

#[test]
fn readers_are_inside_together() {
    for readers in [1, 3, 10] {
        let (lock, all_inside) = (leak(RwLock::new(())), leak(Barrier::new(readers)));
        let leaders = on_threads(readers, |_| (lock.read(), all_inside.wait().is_leader()).1);
        assert_eq!(leaders.iter().filter(|leader| **leader).count(), 1);
    }
}

#[test]
fn two_writers_against_one_to_ten_readers() {
    fn scenario<P: Policy>(readers: usize) {
        const WRITER: i32 = 1000;
        let (lock, inside) = (leak(RwLockWith::<u32, P>::new(0)), leak(AtomicI32::new(0)));
        let visit = |weight, most_others| {
            assert!(inside.fetch_add(weight, Relaxed) <= most_others);
            (0..50).for_each(|_| std::hint::spin_loop());
            inside.fetch_sub(weight, Relaxed);
        };
        on_threads(2 + readers, move |index| {
            for _ in 0..1000 {
                if index < 2 {
                    let mut guard = lock.write();
                    visit(WRITER, 0);
                    *guard += 1;
                } else {
                    let _guard = lock.read();
                    visit(1, WRITER - 1);
                }
            }
        });
        assert_eq!(*lock.try_write().unwrap(), 2000);
    }
    for readers in [1, 3, 10] {
        scenario::<Adaptive>(readers);
        scenario::<Spinning>(readers);
        scenario::<Go>(readers);
    }
}

/// A hog takes the lock again the moment it has let go. The other thread must get its turns
/// before the deadline.
fn against_a_hog<G: 'static, H: 'static>(
    hog: impl Fn() -> G + Send + 'static,
    modest: impl Fn() -> H + Send + 'static,
) {
    let (started, stop) = (leak(AtomicBool::new(false)), leak(AtomicBool::new(false)));
    let hog = thread::spawn(move || {
        while !stop.load(Relaxed) {
            let _guard = hog();
            started.store(true, Relaxed);
            thread::sleep(Duration::from_micros(100));
        }
    });
    wait_until("the hog runs", || started.load(Relaxed));
    within_deadline(move || {
        for _ in 0..50 {
            thread::sleep(Duration::from_micros(100));
            drop(modest());
        }
    });
    stop.store(true, Relaxed);
    join(hog);
}

#[test]
fn a_hog_starves_nobody() {
    let (adaptive, go) =
        (leak(MutexWith::<(), Adaptive>::new(())), leak(MutexWith::<(), Go>::new(())));
    against_a_hog(|| adaptive.lock(), || adaptive.lock());
    against_a_hog(|| go.lock(), || go.lock());
    let rwlock = leak(RwLock::new(()));
    against_a_hog(|| rwlock.write(), || rwlock.read());
    against_a_hog(|| rwlock.read(), || rwlock.write());
    against_a_hog(|| rwlock.write(), || rwlock.write());
}
