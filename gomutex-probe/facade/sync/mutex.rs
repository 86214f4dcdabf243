//! `Mutex`.

use real::fmt;
use real::sync::{LockResult, TryLockError, TryLockResult};

use super::results::{guard, lock};

lock!(Mutex, MutexGuard);
guard!(MutexGuard of Mutex, LOCK, lock, try_lock, lock_contended);
