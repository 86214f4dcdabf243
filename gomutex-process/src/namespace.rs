//! The two numbers of a thread in a container: the one that it knows itself by, and the one seen from here.

use std::collections::HashMap;
use std::fs;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

/// An unknown number makes the threads be listed again, but not more often than this.
const RELIST_AFTER: Duration = Duration::from_millis(20);
/// No thread's number has this bit.
const ENDED: u32 = 1 << 30;

/// Translates the numbers of one process's threads. The default is for a process in our own pid namespace.
#[derive(Debug, Default)]
pub struct ThreadNumbers(Option<Mutex<Listing>>);

#[derive(Debug)]
struct Listing {
    pid: u32,
    made: Instant,
    outer_by_inner: HashMap<u32, u32>,
}

/// The last of a thread's numbers, if it has several.
fn innermost(pid: u32, thread: u32) -> Option<u32> {
    let status = fs::read(format!("/proc/{pid}/task/{thread}/status")).ok()?;
    let status = String::from_utf8_lossy(&status);
    let numbers = status.lines().find_map(|line| line.strip_prefix("NSpid:"))?;
    numbers.split_whitespace().skip(1).last()?.parse().ok()
}

impl Listing {
    fn of(pid: u32) -> Self {
        let entries = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
        let outer = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let outer_by_inner =
            outer.filter_map(|outer| Some((innermost(pid, outer)?, outer))).collect();
        Self { pid, made: Instant::now(), outer_by_inner }
    }
}

impl ThreadNumbers {
    /// Those of the process that is known here as `pid`.
    pub fn of(pid: u32) -> Self {
        Self(innermost(pid, pid).map(|_| Mutex::new(Listing::of(pid))))
    }

    /// Our number for the thread that calls itself `inner`. If that has ended, it is a number that no thread has.
    pub fn outer(&self, inner: u32) -> u32 {
        let Some(listing) = self.0.as_ref().filter(|_| inner != 0) else { return inner };
        let mut listing = listing.lock().unwrap_or_else(PoisonError::into_inner);
        if !listing.outer_by_inner.contains_key(&inner) && listing.made.elapsed() >= RELIST_AFTER {
            *listing = Listing::of(listing.pid);
        }
        listing.outer_by_inner.get(&inner).copied().unwrap_or(inner | ENDED)
    }
}
