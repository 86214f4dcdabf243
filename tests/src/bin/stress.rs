//! Random operations on every lock, from up to 1000 threads: `cargo xtask stress [SECONDS]`.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::thread;
use std::time::Duration;

use gomutex::policy::{Adaptive, Barging, Go, Handoff, Policy, Spinning};
use gomutex::{
    Condvar, MutexGuard, MutexWith, ReadMostly, RwLockUpgradableReadGuard as Upgradable,
    RwLockWith, RwLockWriteGuard,
};
use gomutex_tests::threads::{join, leak};

const THREADS: [usize; 5] = [2, 5, 32, 200, 1000];

struct Locks<P: Policy> {
    mutex: MutexWith<u64, P>,
    condvar: Condvar,
    rwlock: RwLockWith<u64, P>,
    /// Readers inside `rwlock`, or -1 for a writer.
    inside: AtomicI64,
    /// Two counts that a writer raises one after the other.
    read_mostly: ReadMostly<[u64; 2]>,
    go: AtomicBool,
    stop: AtomicBool,
}

struct Worker<P: Policy> {
    locks: &'static Locks<P>,
    state: u64,
    mutex_updates: u64,
    rwlock_updates: u64,
    read_mostly_updates: u64,
}

impl<P: Policy> Worker<P> {
    fn random(&mut self, bound: u64) -> u64 {
        self.state = self.state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.state >> 33) % bound
    }

    /// From nothing to past the threshold of starvation.
    fn timeout(&mut self) -> Duration {
        Duration::from_micros(1 << self.random(13)) - Duration::from_micros(1)
    }

    fn keep_a_while(&mut self) {
        match self.random(2000) {
            0 => thread::sleep(Duration::from_micros(1200)),
            1..20 => thread::yield_now(),
            spins => (0..spins % 8).for_each(|_| std::hint::spin_loop()),
        }
    }

    fn use_mutex(&mut self) {
        let Locks { mutex, condvar, .. } = self.locks;
        let guard = match self.random(4) {
            0 => mutex.try_lock(),
            1 => mutex.try_lock_for(self.timeout()),
            _ => Some(mutex.lock()),
        };
        let Some(mut guard) = guard else { return };
        let before = *guard;
        self.keep_a_while();
        *guard = before + 1;
        self.mutex_updates += 1;
        match self.random(64) {
            0 => MutexGuard::unlock_fair(guard),
            1 => MutexGuard::bump(&mut guard),
            2 => _ = condvar.wait_for(&mut guard, self.timeout()),
            3 => _ = condvar.notify_one(),
            4 => _ = condvar.notify_all(),
            _ => {}
        }
    }

    fn read<G>(&mut self, _guard: &G) {
        assert!(self.locks.inside.fetch_add(1, Relaxed) >= 0, "a reader met a writer");
        self.keep_a_while();
        self.locks.inside.fetch_sub(1, Relaxed);
    }

    fn write(&mut self, mut guard: RwLockWriteGuard<'_, u64, P>) {
        assert_eq!(self.locks.inside.swap(-1, Relaxed), 0, "a writer was not alone");
        self.keep_a_while();
        *guard += 1;
        self.rwlock_updates += 1;
        self.locks.inside.store(0, Relaxed);
        match self.random(16) {
            0 => self.read(&RwLockWriteGuard::downgrade(guard)),
            1 => self.read(&RwLockWriteGuard::downgrade_to_upgradable(guard)),
            2 => RwLockWriteGuard::unlock_fair(guard),
            3 => RwLockWriteGuard::bump(&mut guard),
            _ => {}
        }
    }

    fn use_read_mostly(&mut self) {
        let lock = &self.locks.read_mostly;
        // Enough reads, at times, to open this thread's slot.
        for _ in 0..self.random(300) {
            let counts = lock.read();
            let first = counts[0];
            self.keep_a_while();
            assert_eq!(*std::hint::black_box(&*counts), [first; 2], "a reader met a writer");
        }
        let writer = match self.random(6) {
            0 => lock.try_write(),
            1 => lock.try_write_for(self.timeout()),
            2 => Some(lock.write()),
            _ => None,
        };
        let Some(mut counts) = writer else { return };
        counts[0] += 1;
        self.keep_a_while();
        counts[1] += 1;
        self.read_mostly_updates += 1;
    }

    fn use_rwlock(&mut self) {
        let rwlock = &self.locks.rwlock;
        let writer = match self.random(10) {
            0 => rwlock.try_write(),
            1 => rwlock.try_write_for(self.timeout()),
            2 => Some(rwlock.write()),
            3 => Some(Upgradable::upgrade(rwlock.upgradable_read())),
            4 => Upgradable::try_upgrade_for(rwlock.upgradable_read(), self.timeout()).ok(),
            5 => {
                return rwlock
                    .try_read_for(self.timeout())
                    .iter()
                    .for_each(|guard| self.read(guard));
            }
            _ => return self.read(&rwlock.read()),
        };
        writer.into_iter().for_each(|guard| self.write(guard));
    }
}

fn stress<P: Policy>(name: &str, threads: usize, length: Duration) {
    let (mutex, rwlock) = (MutexWith::named("mutex", 0), RwLockWith::named("rwlock", 0));
    let locks = leak(Locks::<P> {
        mutex,
        rwlock,
        condvar: Condvar::new(),
        inside: 0.into(),
        read_mostly: ReadMostly::named("read_mostly", [0; 2]),
        go: false.into(),
        stop: false.into(),
    });
    let work = move |seed| {
        let mut worker = Worker {
            locks,
            state: seed as u64,
            mutex_updates: 0,
            rwlock_updates: 0,
            read_mostly_updates: 0,
        };
        while !locks.go.load(Relaxed) {
            thread::sleep(Duration::from_millis(5));
        }
        while !locks.stop.load(Relaxed) {
            match worker.random(64) {
                0 => worker.use_read_mostly(),
                1..32 => worker.use_mutex(),
                _ => worker.use_rwlock(),
            }
        }
        (worker.mutex_updates, worker.rwlock_updates, worker.read_mostly_updates)
    };
    let workers: Vec<_> = (0..threads).map(|seed| thread::spawn(move || work(seed))).collect();
    locks.go.store(true, Relaxed);
    thread::sleep(length);
    locks.stop.store(true, Relaxed);
    let updates = workers
        .into_iter()
        .map(join)
        .fold((0, 0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1, sum.2 + one.2));
    assert_eq!(
        (locks.mutex.try_lock().map(|count| *count), locks.rwlock.try_write().map(|count| *count)),
        (Some(updates.0), Some(updates.1))
    );
    assert_eq!(locks.read_mostly.try_write().map(|counts| *counts), Some([updates.2; 2]));
    assert_eq!(locks.condvar.notify_all(), 0);
    println!("{name:<9} {threads:>5} threads: {} updates, none lost", updates.0 + updates.1);
}

fn main() {
    let seconds = std::env::args()
        .nth(1)
        .map_or(60, |text| text.parse().expect("the argument is a whole number of seconds"));
    let length = Duration::from_secs(seconds) / (5 * THREADS.len() as u32);
    #[cfg(feature = "trace")]
    let recording = gomutex::trace::Recording::start_with_holds();
    for threads in THREADS {
        stress::<Adaptive>("Adaptive", threads, length);
        stress::<Spinning>("Spinning", threads, length);
        stress::<Go>("Go", threads, length);
        stress::<Barging>("Barging", threads, length);
        stress::<Handoff>("Handoff", threads, length);
    }
    #[cfg(feature = "trace")]
    {
        let profile = recording.finish();
        assert_eq!(profile.open_waits(), []);
        for lock in profile.locks() {
            assert_eq!(
                lock.waits().histogram().map(|(_, count)| count).sum::<u64>(),
                lock.contentions()
            );
        }
    }
}
