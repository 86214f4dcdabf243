//! The guards of several shards.

use std::hash::Hash;
use std::ops::{Deref, DerefMut};

use super::key::shard_of;

/// Holds several shards of a [`Sharded`](super::Sharded) until dropped.
#[derive(Debug)]
#[must_use = "the shards are released at once if this is not kept"]
#[clippy::has_significant_drop]
pub struct ShardGuards<G> {
    shard_count: usize,
    /// Ascending by shard.
    guards: Vec<(usize, G)>,
}

impl<G: Deref> ShardGuards<G> {
    pub(super) fn new(shard_count: usize) -> Self {
        Self { shard_count, guards: Vec::new() }
    }

    pub(super) fn push(&mut self, index: usize, guard: G) {
        self.guards.push((index, guard));
    }

    fn position(&self, key: impl Hash) -> Option<usize> {
        self.guards.binary_search_by_key(&shard_of(key, self.shard_count), |held| held.0).ok()
    }

    /// The data in the shard of `key`, or `None` if that shard is not among those held.
    pub fn get(&self, key: impl Hash) -> Option<&G::Target> {
        self.position(key).map(|position| &*self.guards[position].1)
    }

    /// The data of each shard that is held, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &G::Target> {
        self.guards.iter().map(|held| &*held.1)
    }
}

impl<G: DerefMut> ShardGuards<G> {
    /// The data in the shard of `key`, or `None` if that shard is not among those held.
    pub fn get_mut(&mut self, key: impl Hash) -> Option<&mut G::Target> {
        self.position(key).map(|position| &mut *self.guards[position].1)
    }

    /// The data of each shard that is held, in order.
    pub fn iter_mut(&mut self) -> impl ExactSizeIterator<Item = &mut G::Target> {
        self.guards.iter_mut().map(|held| &mut *held.1)
    }
}
