//! Threads and lines, as findings name them.

use std::fmt;
use std::panic::Location;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

pub(super) type Site = &'static Location<'static>;

const NAMED_THREADS: usize = 1024;

/// The first 16 bytes of the names of the latest threads, by their number.
static NAMES: [(AtomicU32, [AtomicU64; 2]); NAMED_THREADS] =
    [const { (AtomicU32::new(0), [const { AtomicU64::new(0) }; 2]) }; NAMED_THREADS];

/// Notes the calling thread's name. `std::thread::current` is of no use here: it may allocate.
pub(super) fn remember_name(thread: u32) {
    let (number, name) = &NAMES[thread as usize % NAMED_THREADS];
    let bytes = crate::sys::thread_name();
    name.iter()
        .zip(bytes.as_chunks().0)
        .for_each(|(word, bytes)| word.store(u64::from_ne_bytes(*bytes), Relaxed));
    number.store(thread, Relaxed);
}

/// A thread at a line.
#[derive(Clone, Copy)]
pub(super) struct Who {
    pub(super) thread: u32,
    pub(super) site: Site,
}

impl fmt::Display for Who {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "thread {}", self.thread)?;
        let (number, name) = &NAMES[self.thread as usize % NAMED_THREADS];
        let name: Vec<u8> = name
            .iter()
            .flat_map(|word| word.load(Relaxed).to_ne_bytes())
            .take_while(|byte| *byte != 0)
            .collect();
        if number.load(Relaxed) == self.thread && !name.is_empty() {
            write!(f, " {:?}", String::from_utf8_lossy(&name))?;
        }
        write!(f, " at {}", self.site)
    }
}
