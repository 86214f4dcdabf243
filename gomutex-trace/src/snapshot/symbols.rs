//! From addresses to functions and lines. Threads that record never come here.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use crate::Frame;
use crate::os::{self, ProcessLocal};

static CACHE: ProcessLocal<Mutex<HashMap<usize, Arc<[Frame]>>>> = ProcessLocal::new();
/// Set while a thread has the symbol library's global lock.
static IS_RESOLVING: AtomicBool = AtomicBool::new(false);
/// Set in a child that was forked at such a moment. It has to do without symbols.
static IS_STUCK: AtomicBool = AtomicBool::new(false);

pub(crate) fn has_read_symbols() -> bool {
    !os::lock(CACHE.get()).is_empty()
}

/// The frames of the instruction before `address`: inlined functions first, then their host.
pub(super) fn resolve(address: usize) -> Arc<[Frame]> {
    let look_up = || {
        let mut frames = Vec::new();
        if address != 0 && !IS_STUCK.load(SeqCst) {
            IS_RESOLVING.store(true, SeqCst);
            backtrace::resolve(std::ptr::without_provenance_mut(address), |symbol| {
                frames.push(Frame::new(
                    symbol.name().map(|name| format!("{name:#}")),
                    symbol.filename().map(|file| file.to_string_lossy().into_owned()),
                    symbol.lineno().filter(|line| *line > 0),
                ));
            });
            if frames.is_empty() {
                let places = os::places_in_deleted_program(address - 1).into_iter();
                frames
                    .extend(places.map(|(function, file, line)| Frame::new(function, file, line)));
            }
            IS_RESOLVING.store(false, SeqCst);
        }
        frames.into()
    };
    os::lock(CACHE.get()).entry(address).or_insert_with(look_up).clone()
}

pub(super) fn after_fork() {
    CACHE.abandon();
    IS_STUCK.store(IS_RESOLVING.load(SeqCst), SeqCst);
}
