//! Uses every stable method and trait of std's locks, and writes down what they do.

use std::cell::Cell;
use std::fmt::Debug;
use std::panic::{AssertUnwindSafe, RefUnwindSafe, UnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::time::Duration;

use super::locks::{
    Condvar, LockResult, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard,
    TryLockError, TryLockResult, WaitTimeoutResult,
};

static CONSTANT: (Mutex<u8>, RwLock<u8>, Condvar) = (Mutex::new(1), RwLock::new(2), Condvar::new());

fn shortened<'a, 'b>(guard: RwLockReadGuard<'a, &'static str>) -> RwLockReadGuard<'a, &'b str> {
    guard
}

fn bounds() {
    fn shared<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Default + Debug>() {}
    fn guard<T: Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + std::fmt::Display>() {}
    fn plain<T: Copy + Eq + Debug + Send + Sync>() {}
    shared::<(Mutex<Cell<u8>>, RwLock<u8>, Condvar)>();
    guard::<MutexGuard<'_, str>>();
    guard::<RwLockReadGuard<'_, str>>();
    guard::<RwLockWriteGuard<'_, str>>();
    plain::<WaitTimeoutResult>();
}

/// Panics, quietly, while it has the guard.
fn panic_with<G>(take: impl FnOnce() -> G) {
    let _ = catch_unwind(AssertUnwindSafe(|| {
        let _guard = take();
        resume_unwind(Box::new(()))
    }));
}

fn outcome<G: Debug>(result: TryLockResult<G>) -> String {
    match result {
        Ok(guard) => format!("{guard:?}"),
        Err(TryLockError::Poisoned(error)) => format!("poisoned {:?}", error.into_inner()),
        Err(error @ TryLockError::WouldBlock) => error.to_string(),
    }
}

pub fn run() -> Vec<String> {
    let mut seen = Vec::new();
    macro_rules! see {
        ($($value:expr),*) => {$(
            let text = format!("{}: {:?}", stringify!($value), $value);
            // std quotes this for a mutex, and not for a reader-writer lock.
            seen.push(text.replace("\"<locked>\"", "<locked>"));
        )*};
    }
    bounds();
    see!(CONSTANT, *shortened(RwLock::new("short").read().unwrap()));

    let mut mutex = Mutex::from(vec![1]);
    mutex.get_mut().unwrap().push(2);
    let guard: LockResult<MutexGuard<'_, _>> = mutex.lock();
    see!(mutex, guard, outcome(mutex.try_lock()));
    drop(guard);
    see!(serde_json::to_string(&mutex), serde_json::from_str::<Mutex<u8>>("7"));
    panic_with(|| mutex.lock());
    see!(mutex, mutex.is_poisoned(), outcome(mutex.try_lock()), serde_json::to_string(&mutex));
    see!(mutex.get_mut().is_err(), mutex.lock().unwrap_or_else(PoisonError::into_inner));
    mutex.clear_poison();
    see!(mutex.into_inner());

    let mut rw = RwLock::<u8>::default();
    let reader = rw.read().unwrap();
    see!(rw, outcome(rw.try_read()), outcome(rw.try_write()), format!("{reader:>3}"));
    drop(reader);
    let writer = rw.write().unwrap();
    see!(rw, outcome(rw.try_read()), RwLockWriteGuard::downgrade(writer));
    panic_with(|| rw.read());
    see!(rw.is_poisoned(), serde_json::to_string(&rw), serde_json::from_str::<RwLock<u8>>("7"));
    panic_with(|| rw.write());
    see!(rw, outcome(rw.try_read()), outcome(rw.try_write()), serde_json::to_string(&rw));
    see!(rw.get_mut().is_err(), rw.into_inner().map_err(PoisonError::into_inner));

    let without_size: Arc<Mutex<[u8]>> = Arc::new(Mutex::new([1, 2]));
    let behind_a_trait: &RwLock<dyn Debug> = &RwLock::new(3);
    see!(without_size.lock().unwrap().len(), behind_a_trait.read().unwrap());

    let (ready, changed) = (Mutex::new(false), Condvar::new());
    let moment = Duration::from_millis(1);
    see!(changed.wait_timeout_while(ready.lock().unwrap(), moment, |_| true));
    see!(changed.wait_timeout_while(ready.lock().unwrap(), moment, |_| false));
    // std may wake for no reason.
    let timed_out = || changed.wait_timeout(ready.lock().unwrap(), moment).unwrap().1.timed_out();
    see!((0..100).any(|_| timed_out()));
    std::thread::scope(|scope| {
        let guard = ready.lock().unwrap();
        scope.spawn(|| (*ready.lock().unwrap() = true, changed.notify_all()));
        let guard = changed.wait_while(guard, |ready| !*ready).unwrap();
        see!(guard);
        scope.spawn(|| panic_with(|| (ready.lock(), changed.notify_one())));
        let mut woken = changed.wait(guard);
        while let Ok(guard) = woken {
            woken = changed.wait(guard);
        }
        see!(woken.is_err());
    });
    seen
}
