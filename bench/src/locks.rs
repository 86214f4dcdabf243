//! Every lock behind one interface, and the loads on that interface.

use std::thread;
use std::time::Duration;

use gomutex::hooks::Hooks;
use gomutex::policy::Policy;

use crate::harness::{self, Alone, Load, Measurement, Worker};

/// A lock around a counter. A mutex reads as it writes.
pub trait Lock: Sync {
    fn new() -> Self;

    fn write<R>(&self, section: impl FnOnce(&mut u64) -> R) -> R;

    #[inline]
    fn read<R>(&self, section: impl FnOnce(&u64) -> R) -> R {
        self.write(|count| section(count))
    }
}

/// `$lock` is the receiver in the expressions that give the guards.
macro_rules! lock {
    ($(for<$($param:ident: $bound:ident),*>)? type $type:ty, |$lock:ident| $write:expr $(, $read:expr)?) => {
        impl$(<$($param: $bound),*>)? Lock for $type {
            fn new() -> Self {
                Self::new(0)
            }

            #[inline(always)]
            fn write<R>(&self, section: impl FnOnce(&mut u64) -> R) -> R {
                let $lock = self;
                section(&mut $write)
            }

            $(#[inline(always)]
            fn read<R>(&self, section: impl FnOnce(&u64) -> R) -> R {
                let $lock = self;
                section(&$read)
            })?
        }
    };
}

lock!(for<P: Policy, H: Hooks> type gomutex::MutexWith<u64, P, H>, |lock| lock.lock());
lock!(for<P: Policy, H: Hooks> type gomutex::RwLockWith<u64, P, H>, |lock| lock.write(), lock.read());
lock!(type std::sync::Mutex<u64>, |lock| lock.lock().unwrap());
lock!(type std::sync::RwLock<u64>, |lock| lock.write().unwrap(), lock.read().unwrap());
lock!(type parking_lot::Mutex<u64>, |lock| lock.lock());
lock!(type parking_lot::RwLock<u64>, |lock| lock.write(), lock.read());
lock!(type parking_lot_012::Mutex<u64>, |lock| lock.lock());
lock!(type parking_lot_012::RwLock<u64>, |lock| lock.write(), lock.read());
lock!(type usync::Mutex<u64>, |lock| lock.lock());
lock!(type usync::RwLock<u64>, |lock| lock.write(), lock.read());
#[cfg(feature = "hooks")]
lock!(type tracing_mutex::stdsync::tracing::Mutex<u64>, |lock| lock.lock().unwrap());

/// Runs `load` on locks of one type, and checks that no update was lost.
pub fn measure<L: Lock>(load: Load) -> Measurement {
    let locks: Vec<_> = (0..load.locks).map(|_| Alone(L::new())).collect();
    let first = &locks[0].0;
    let update = |lock: &L, worker: &mut Worker| {
        lock.write(|count| {
            worker.entered();
            worker.work(load.work.inside);
            *count += 1;
        });
        worker.updates += 1;
    };
    let stall = || first.write(|_| thread::sleep(Duration::from_millis(5)));
    let (measurement, updates) = if (load.locks, load.writes) == (1, 100) {
        harness::run(load, |worker| update(first, worker), stall)
    } else {
        let mixed = |worker: &mut Worker| {
            let lock = &locks[worker.random(load.locks as u64) as usize].0;
            if worker.random(100) < load.writes {
                return update(lock, worker);
            }
            lock.read(|count| {
                worker.entered();
                worker.work(load.work.inside);
                std::hint::black_box(*count);
            });
        };
        harness::run(load, mixed, stall)
    };
    assert_eq!(
        locks.iter().map(|lock| lock.0.read(|count| *count)).sum::<u64>(),
        updates,
        "an update was lost"
    );
    measurement
}
