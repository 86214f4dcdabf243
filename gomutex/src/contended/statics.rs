//! Building sharded locks at compile time.
#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::sync::LazyLock;

use crate::hooks::LockId;
use crate::sharded::{MAX_AUTO_SHARDS, Shard};
use crate::{MAX_SHARDS, Mutex, RwLock, Sharded, auto_shards};

/// How many shards a static with `shards = auto` has room for.
pub const AUTO_CAPACITY: usize = MAX_AUTO_SHARDS;

/// Fails the build if a count given as a constant expression is out of range.
#[track_caller]
pub const fn checked_count(count: usize) -> usize {
    assert!(count >= 1 && count <= MAX_SHARDS, "`shards` must be from 1 to 4096");
    count
}

/// Writes a function that builds the shards of one type of lock. It is a macro because a constant
/// can call neither `array::map` nor a trait's method.
macro_rules! shards_of {
    ($function:ident, $lock:ident) => {
        /// Puts each value in a numbered lock.
        pub const fn $function<T, const N: usize>(
            name: &'static str,
            values: [T; N],
        ) -> [Shard<$lock<T>>; N] {
            let mut shards = [const { MaybeUninit::uninit() }; N];
            let mut index = 0;
            while index < N {
                // SAFETY: each value is read once, and the array is forgotten below.
                let value = unsafe { std::ptr::read(&values[index]) };
                shards[index].write(Shard($lock::with_id(
                    LockId::named(name).with_shard(index as u16),
                    value,
                )));
                index += 1;
            }
            std::mem::forget(values);
            // SAFETY: every element is initialised, and `MaybeUninit` is transparent.
            unsafe { shards.as_ptr().cast::<[Shard<$lock<T>>; N]>().read() }
        }
    };
}

shards_of!(mutex_shards, Mutex);
shards_of!(rwlock_shards, RwLock);

/// The shards that a static with `shards = auto` uses on this machine.
#[inline]
pub fn auto_prefix<L>(shards: &[Shard<L>]) -> &[Shard<L>] {
    // The count is taken only once, because a key must stay in its shard.
    static COUNT: LazyLock<usize> = LazyLock::new(auto_shards);
    &shards[..*COUNT]
}

/// The lock over the static shards that `shards` returns.
pub const fn from_static<L>(shards: fn(&Sharded<L>) -> &[Shard<L>]) -> Sharded<L> {
    Sharded::from_static(shards)
}
