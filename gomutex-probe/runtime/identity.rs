//! Telling locks apart in a build for checking.
//!
//! An address will not do, since locks move and their memory is used again. So each lock has a field in
//! which it gets a number at its first use. In other builds that field takes no room.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::layout::{Region, class, untagged};

/// Whether this is a build for checking.
pub const CHECKING: bool = cfg!(check);

#[cfg(check)]
type Field = [AtomicU64; 1];
#[cfg(not(check))]
type Field = [u8; 0];

/// A lock's field for its number.
///
/// It must be at the address by which the probe knows the lock. For the families that are known by an
/// atomic word, it must be eight bytes further on.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Identity(Field);

impl Identity {
    /// That of a lock which has not been used.
    pub const fn new() -> Self {
        #[cfg(check)]
        return Self([AtomicU64::new(0)]);
        #[cfg(not(check))]
        Self([])
    }
}

/// A copy is another lock.
impl Clone for Identity {
    fn clone(&self) -> Self {
        Self::new()
    }
}

/// It has no bearing on whether two values are equal.
impl PartialEq for Identity {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Identity {}

/// `lock` must be the tagged address of a lock that the caller has borrowed, in a build for checking.
fn field<'a>(lock: u64) -> &'a AtomicU64 {
    let (address, class) = untagged(lock);
    let is_word = matches!(class & class::FAMILY, class::SPIN | class::FUTURES | class::ASYNC_LOCK);
    // SAFETY: only the facade and the marks call the probe, and in such a build they give every lock an
    // `Identity` at this place. A crate in which that mark does not fit gets none of the others.
    unsafe { &*((address + if is_word { 8 } else { 0 }) as *const AtomicU64) }
}

/// The number of a lock that the caller has borrowed. It is never zero.
pub fn number(region: &Region, lock: u64) -> u32 {
    static LAST: AtomicU32 = AtomicU32::new(0);
    let field = field(lock);
    if field.load(Relaxed) == 0 {
        let fresh = LAST.fetch_add(1, Relaxed).wrapping_add(1).max(1);
        if field.compare_exchange(0, fresh.into(), Relaxed, Relaxed).is_ok() {
            region.checks.locks.fetch_add(1, Relaxed);
        }
    }
    field.load(Relaxed) as u32
}

/// Makes `lock` count as the same lock as `original`.
pub fn adopt(region: &Region, lock: u64, original: u64) {
    let (field, number) = (field(lock), number(region, original).into());
    if field.load(Relaxed) != number {
        field.store(number, Relaxed);
    }
}
