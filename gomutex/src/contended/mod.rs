//! The types that `#[contended]` gives to fields.
//!
//! Programs seldom name them: a field is built with `.into()` or `Default::default()`, and
//! dereferences to the plain lock.

mod field;
mod function;
#[cfg(feature = "serde")]
mod serde;
mod statics;

pub use field::{AutoShards, Field, FieldName, ShardCount, ShardedField, Shards};

/// What the macros' output calls. Not a public interface.
#[doc(hidden)]
pub mod __private {
    pub use super::function::{FunctionLock, Locks};
    pub use super::statics::{
        AUTO_CAPACITY, auto_prefix, checked_count, from_static, mutex_shards, rwlock_shards,
    };
    pub use crate::sharded::Shard;

    /// The value that a function's lock guards. It has a name because clippy objects to a block
    /// with only `()` in it.
    pub const NOTHING: () = ();
}
