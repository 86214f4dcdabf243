//! Every lock behind one interface, and the loads on that interface.

use std::thread;
use std::time::Duration;

use gomutex::hooks::Hooks;
use gomutex::policy::Policy;

use crate::harness::{self, Alone, Load, Measurement, Worker};

/// A lock around some data, usually a counter. A mutex takes the same lock to read as to write.
pub trait Lock<T = u64>: Sync {
    fn new() -> Self;

    fn write<R>(&self, section: impl FnOnce(&mut T) -> R) -> R;

    #[inline]
    fn read<R>(&self, section: impl FnOnce(&T) -> R) -> R {
        self.write(|count| section(count))
    }
}

/// Implements [`Lock`] for a type. `$lock` names the lock in the expressions that return its
/// guards.
macro_rules! lock {
    ($(for<$($param:ident: $bound:ident),*>)? type $type:ty, |$lock:ident| $write:expr $(, $read:expr)?) => {
        impl<T: Default + Send + Sync, $($($param: $bound),*)?> Lock<T> for $type {
            fn new() -> Self {
                Self::new(T::default())
            }

            #[inline(always)]
            fn write<R>(&self, section: impl FnOnce(&mut T) -> R) -> R {
                let $lock = self;
                section(&mut $write)
            }

            $(#[inline(always)]
            fn read<R>(&self, section: impl FnOnce(&T) -> R) -> R {
                let $lock = self;
                section(&$read)
            })?
        }
    };
}

lock!(for<P: Policy, H: Hooks> type gomutex::MutexWith<T, P, H>, |lock| lock.lock());
lock!(for<P: Policy, H: Hooks> type gomutex::RwLockWith<T, P, H>, |lock| lock.write(), lock.read());
lock!(type gomutex::ReadMostly<T>, |lock| lock.write(), lock.read());
lock!(type crossbeam_utils::sync::ShardedLock<T>, |lock| lock.write().unwrap(), lock.read().unwrap());
lock!(type std::sync::Mutex<T>, |lock| lock.lock().unwrap());
lock!(type std::sync::RwLock<T>, |lock| lock.write().unwrap(), lock.read().unwrap());
lock!(type parking_lot::Mutex<T>, |lock| lock.lock());
lock!(type parking_lot::RwLock<T>, |lock| lock.write(), lock.read());
lock!(type parking_lot_012::Mutex<T>, |lock| lock.lock());
lock!(type parking_lot_012::RwLock<T>, |lock| lock.write(), lock.read());
lock!(type usync::Mutex<T>, |lock| lock.lock());
lock!(type usync::RwLock<T>, |lock| lock.write(), lock.read());
#[cfg(feature = "hooks")]
lock!(type tracing_mutex::stdsync::tracing::Mutex<T>, |lock| lock.lock().unwrap());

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
    let (measurement, updates) = if (load.locks, load.writes) == (1, 1000) {
        harness::run(load, |worker| update(first, worker), stall)
    } else {
        let mixed = |worker: &mut Worker| {
            let lock = &locks[worker.random(load.locks as u64) as usize].0;
            if worker.random(1000) < load.writes {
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
