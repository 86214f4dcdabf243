//! The poisoning locks, with std's own as the reference.

/// Runs one program with the locks of the given module, and returns what it saw.
macro_rules! transcript {
    ($($module:ident)::+) => {{
        use std::time::Duration;

        use $($module)::+::{Condvar, Mutex, RwLock, RwLockWriteGuard, TryLockError};

        use crate::threads::{join, leak, panic_message};

        struct LocksWhenDropped<'a>(&'a Mutex<u8>);
        impl Drop for LocksWhenDropped<'_> {
            fn drop(&mut self) {
                *self.0.lock().unwrap() += 1;
            }
        }

        let mut seen = Vec::new();
        let mut mutex = Mutex::new(1);
        panic_message(|| {
            let _locks = LocksWhenDropped(&mutex);
            panic!("unrelated");
        });
        seen.push(format!("{mutex:?}"));
        panic_message(|| {
            let _guard = mutex.lock();
            panic!("poisons");
        });
        seen.push(format!("{mutex:?} {}", mutex.lock().unwrap_err()));
        seen.push(format!("{}", matches!(mutex.try_lock(), Err(TryLockError::Poisoned(_)))));
        seen.push(format!("{}", mutex.get_mut().is_err()));
        let (guard, result) = Condvar::new().wait_timeout(mutex.lock().unwrap_err().into_inner(), Duration::ZERO).unwrap_err().into_inner();
        seen.push(format!("{guard} {} {:?}", result.timed_out(), mutex.try_lock()));
        seen.push(format!("{}", Condvar::new().wait_timeout_while(guard, Duration::ZERO, |_| false).is_ok()));
        mutex.clear_poison();
        seen.push(format!("{:?}", mutex.into_inner()));

        let rwlock = RwLock::new(1);
        panic_message(|| {
            let _guard = RwLockWriteGuard::downgrade(rwlock.write().unwrap());
            panic!("a reader does not poison");
        });
        seen.push(format!("{rwlock:?}"));
        panic_message(|| {
            let _guard = rwlock.write();
            panic!("poisons");
        });
        seen.push(format!("{} {}", rwlock.read().is_err(), rwlock.is_poisoned()));

        let (mutex, condvar) = (leak(Mutex::new(())), leak(Condvar::new()));
        let guard = mutex.lock().unwrap();
        let poisoner = std::thread::spawn(|| {
            panic_message(|| {
                let _guard = mutex.lock();
                condvar.notify_all();
                panic!("poisons");
            })
        });
        seen.push(format!("{}", condvar.wait_timeout_while(guard, crate::threads::DEADLINE, |()| true).is_err()));
        join(poisoner);
        // std puts quotes around a mutex's `<locked>`, and not around an `RwLock`'s.
        seen.join("\n").replace('"', "")
    }};
}

#[test]
fn behaves_as_std_does() {
    assert_eq!(transcript!(gomutex::poison), transcript!(std::sync));
}
