//! `RwLock`.

use real::fmt;
use real::sync::{LockResult, TryLockError, TryLockResult};

use super::results::{guard, lock};

lock!(RwLock, RwLockWriteGuard);
guard!(RwLockReadGuard of RwLock, READ, read, try_read, read_contended);
guard!(RwLockWriteGuard of RwLock, WRITE, write, try_write, write_contended);

#[cfg(not(before = "1.92"))]
#[allow(clippy::incompatible_msrv)]
impl<'a, T: ?Sized> RwLockWriteGuard<'a, T> {
    #[inline]
    pub fn downgrade(guard: Self) -> RwLockReadGuard<'a, T> {
        probe::changed(probe::address::<T>(&guard), probe::STD + probe::READ);
        RwLockReadGuard(real::sync::RwLockWriteGuard::downgrade(Self::into_real(guard)))
    }
}
