//! The process's one cache of symbols. Only snapshots use it, never a thread that is inside a lock's hook.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use gomutex_process::symbols::OwnSymbols;

use crate::Frame;
use crate::os::{self, ProcessLocal};

static SYMBOLS: ProcessLocal<Mutex<OwnSymbols>> = ProcessLocal::new();
static HAS_READ_SYMBOLS: AtomicBool = AtomicBool::new(false);

/// The frames of each return address, innermost first.
pub(super) type FramesByAddress = HashMap<usize, Arc<[Frame]>>;

/// Whether this process has looked up an address yet. The first look-up is by far the slowest.
pub(crate) fn has_read_symbols() -> bool {
    HAS_READ_SYMBOLS.load(Relaxed)
}

pub(super) fn resolve(return_addresses: impl Iterator<Item = usize>) -> FramesByAddress {
    let mut addresses = return_addresses.peekable();
    if addresses.peek().is_none() {
        // A snapshot without stacks must not wait for another that is reading debug information.
        return HashMap::new();
    }
    let frames = os::lock(SYMBOLS.get()).resolve(addresses);
    HAS_READ_SYMBOLS.store(true, Relaxed);
    frames
}

/// A child goes on with what its parent has read, unless a thread was using that during the fork.
pub(super) fn after_fork() {
    HAS_READ_SYMBOLS.store(false, Relaxed);
    if SYMBOLS.existing().is_some_and(|symbols| symbols.try_lock().is_err()) {
        SYMBOLS.abandon();
    }
}
