//! A table of checksummed values that evicts the least recently used.

use std::collections::{BTreeMap, HashMap};

/// Values by key.
#[derive(Debug, Default)]
pub struct Table {
    entries: HashMap<String, Entry>,
    by_last_use: BTreeMap<u64, String>,
    clock: u64,
    bytes: usize,
}

#[derive(Debug)]
struct Entry {
    value: Vec<u8>,
    checksum: u64,
    last_use: u64,
}

/// FNV-1a.
fn checksum(value: &[u8]) -> u64 {
    value.iter().fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3)
    })
}

impl Table {
    /// A copy of the value, if there is one and it is intact.
    pub fn get(&mut self, key: &str) -> Option<Vec<u8>> {
        let entry =
            self.entries.get_mut(key).filter(|entry| checksum(&entry.value) == entry.checksum)?;
        self.clock += 1;
        let key = self.by_last_use.remove(&std::mem::replace(&mut entry.last_use, self.clock))?;
        self.by_last_use.insert(self.clock, key);
        Some(entry.value.clone())
    }

    /// Stores a value, and evicts others until the table has at most `capacity` bytes.
    pub fn set(&mut self, key: &str, value: &[u8], capacity: usize) {
        self.remove(key);
        self.clock += 1;
        self.bytes += value.len();
        self.by_last_use.insert(self.clock, key.into());
        self.entries.insert(
            key.into(),
            Entry { value: value.into(), checksum: checksum(value), last_use: self.clock },
        );
        while self.bytes > capacity
            && let Some((_, oldest)) = self.by_last_use.pop_first()
        {
            self.remove(&oldest);
        }
    }

    fn remove(&mut self, key: &str) {
        if let Some(entry) = self.entries.remove(key) {
            self.by_last_use.remove(&entry.last_use);
            self.bytes -= entry.value.len();
        }
    }
}
