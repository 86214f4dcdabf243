//! The two numbers of a thread in a container: the one that it knows itself by, and the one seen from here.

use std::collections::{HashMap, HashSet};
use std::sync::{Mutex, PoisonError};

use crate::status::{StatusFile, listed_threads};

/// Past this many, the numbers of ended threads are forgotten.
const MAX_ENDED: usize = 1 << 14;
/// No thread's number has this bit.
const ENDED: u32 = 1 << 30;

/// Translates the numbers of one process's threads. The default is for a process in our own pid namespace.
#[derive(Debug, Default)]
pub struct ThreadNumbers(Option<Mutex<Listing>>);

#[derive(Debug, Default)]
struct Listing {
    pid: u32,
    outer_by_inner: HashMap<u32, u32>,
    /// The inner numbers that were asked for, and that a fresh listing lacked.
    ended: HashSet<u32>,
}

/// The last of a thread's numbers, if it has several.
fn innermost(pid: u32, thread: u32) -> Option<u32> {
    StatusFile::of(pid, thread)?.field("NSpid")?.split_whitespace().skip(1).last()?.parse().ok()
}

impl Listing {
    /// Reads the numbers of only those threads that are new.
    fn refresh(&mut self) {
        let known = HashMap::<u32, u32>::from_iter(
            self.outer_by_inner.drain().map(|(inner, outer)| (outer, inner)),
        );
        for outer in listed_threads(self.pid) {
            let inner = known.get(&outer).copied().or_else(|| innermost(self.pid, outer));
            self.outer_by_inner.extend(inner.map(|inner| (inner, outer)));
        }
    }
}

impl ThreadNumbers {
    /// Those of the process that is known here as `pid`.
    pub fn of(pid: u32) -> Self {
        Self(innermost(pid, pid).map(|_| Mutex::new(Listing { pid, ..Listing::default() })))
    }

    /// Our number for the thread that calls itself `inner`. If that has ended, it is a number that no thread has.
    pub fn outer(&self, inner: u32) -> u32 {
        let Some(listing) = self.0.as_ref().filter(|_| inner != 0) else { return inner };
        let mut listing = listing.lock().unwrap_or_else(PoisonError::into_inner);
        if !listing.outer_by_inner.contains_key(&inner) && !listing.ended.contains(&inner) {
            listing.refresh();
            if listing.ended.len() >= MAX_ENDED {
                listing.ended.clear();
            }
            if !listing.outer_by_inner.contains_key(&inner) {
                listing.ended.insert(inner);
            }
        }
        listing.outer_by_inner.get(&inner).copied().unwrap_or(inner | ENDED)
    }
}
