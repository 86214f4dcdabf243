//! Chooses the shard for a key.

use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::quality::FixedState;

/// The seed is our own, so that a map inside a shard sees no pattern in its keys even if it uses
/// the same hash function.
const HASH: FixedState = FixedState::with_seed(u64::from_le_bytes(*b"gomutex!"));

#[inline]
pub(super) fn shard_of(key: impl Hash, count: usize) -> usize {
    let mut hasher = Widening(HASH.build_hasher());
    key.hash(&mut hasher);
    // Scales the hash to any count, without a division.
    ((u128::from(hasher.finish()) * count as u128) >> 64) as usize
}

/// Hashes every integer as 64 bits. Otherwise `lock(7)`, an `i32`, would miss the shard of `7_u64`.
struct Widening<H>(H);

macro_rules! widen {
    ($($method:ident: $int:ty),*) => {$(
        #[inline]
        fn $method(&mut self, value: $int) {
            self.0.write_u64(value as u64);
        }
    )*};
}

impl<H: Hasher> Hasher for Widening<H> {
    #[inline]
    fn finish(&self) -> u64 {
        self.0.finish()
    }

    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        self.0.write(bytes);
    }

    widen!(write_u8: u8, write_u16: u16, write_u32: u32, write_u64: u64, write_usize: usize);
    widen!(write_i8: i8, write_i16: i16, write_i32: i32, write_i64: i64, write_isize: isize);
}
