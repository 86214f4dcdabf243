//! Storage that hooks can use: fixed in size, never freed, and free of locks.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::UnsafeCell;
use std::hash::{BuildHasher, Hash};
use std::mem::MaybeUninit;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::tagged::AtomicTagged;

/// Memory for a fixed number of values. Each cell is handed out once, and unused pages cost nothing.
struct Arena<T: 'static> {
    cells: &'static [UnsafeCell<MaybeUninit<T>>],
    used: AtomicUsize,
}

// SAFETY: each cell is written by the one thread that drew its index, and only shared afterwards.
unsafe impl<T: Send + Sync> Sync for Arena<T> {}
// SAFETY: as above.
unsafe impl<T: Send + Sync> Send for Arena<T> {}

impl<T> Arena<T> {
    /// If the memory cannot be allocated, the arena is full from the start.
    fn new(capacity: usize) -> Self {
        let layout = Layout::array::<T>(capacity).ok().filter(|layout| layout.size() > 0);
        // `System` is used because the global allocator's own lock may be among those profiled.
        // SAFETY: the layout is not empty.
        let start =
            layout.map(|layout| unsafe { System.alloc(layout) }).filter(|start| !start.is_null());
        // SAFETY: the memory has this layout, is never freed, and `MaybeUninit` needs no value.
        let cells = start
            .map_or(&[][..], |start| unsafe { std::slice::from_raw_parts(start.cast(), capacity) });
        Self { cells, used: AtomicUsize::new(0) }
    }

    fn push(&self, value: impl FnOnce() -> T) -> Option<&'static T> {
        let drawn = |used| (used < self.cells.len()).then_some(used + 1);
        let cell = &self.cells[self.used.fetch_update(Relaxed, Relaxed, drawn).ok()?];
        // SAFETY: no other thread has drawn this index, and none will.
        Some(unsafe { (*cell.get()).write(value()) })
    }
}

/// Allocates `len` default values for good. The slice is empty if there is no memory.
pub(super) fn leak_slice<T: Default>(len: usize) -> &'static [T] {
    let arena = Arena::<T>::new(len);
    while arena.push(T::default).is_some() {}
    // SAFETY: every cell is initialised now, and both wrappers are transparent.
    unsafe { std::slice::from_raw_parts(arena.cells.as_ptr().cast(), arena.cells.len()) }
}

pub(crate) struct Entry<K: 'static, V: 'static> {
    pub(crate) key: K,
    pub(crate) value: V,
}

/// A hash map that only grows, up to a limit. Its values are atomics.
pub(crate) struct Table<K: 'static, V: 'static> {
    /// The index uses open addressing, and is never more than half full.
    index: &'static [AtomicTagged<Entry<K, V>>],
    entries: Arena<Entry<K, V>>,
}

impl<K: Copy + Eq + Hash + Sync, V: Default + Sync> Table<K, V> {
    /// `capacity` must be a power of two.
    pub(super) fn new(capacity: usize) -> Self {
        Self { index: leak_slice(2 * capacity), entries: Arena::new(capacity) }
    }

    /// The entry for `key`, or `None` if it is new and the table is full.
    #[inline]
    pub(super) fn entry(&self, key: &K) -> Option<&'static Entry<K, V>> {
        let hash = foldhash::fast::FixedState::default().hash_one(key) as usize;
        let mut made = None;
        for step in 0..self.index.len() {
            let slot = &self.index[hash.wrapping_add(step) & (self.index.len() - 1)];
            if slot.is_clear() {
                // If another thread adds the same key first, this entry is wasted.
                made = Some(made.or_else(|| self.make(key))?);
                slot.replace((None, 0), (made, 0));
            }
            if let (Some(entry), _) = slot.load()
                && entry.key == *key
            {
                return Some(entry);
            }
        }
        None
    }

    #[cold]
    fn make(&self, key: &K) -> Option<&'static Entry<K, V>> {
        self.entries.push(|| Entry { key: *key, value: V::default() })
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &'static Entry<K, V>> {
        self.index.iter().filter_map(|slot| slot.load().0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn racing_threads_share_entries() {
        let table = Table::<u64, AtomicUsize>::new(1024);
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    (0..200)
                        .for_each(|key| _ = table.entry(&key).unwrap().value.fetch_add(1, Relaxed))
                });
            }
        });
        assert_eq!(
            table.iter().map(|entry| entry.value.load(Relaxed)).collect::<Vec<_>>(),
            [4; 200]
        );
    }

    #[test]
    fn a_full_table_keeps_its_keys_and_refuses_new_ones() {
        let table = Table::<u64, AtomicUsize>::new(8);
        assert_eq!((0..20).filter(|key| table.entry(key).is_some()).count(), 8);
        assert!(table.entry(&7).is_some());
    }
}
