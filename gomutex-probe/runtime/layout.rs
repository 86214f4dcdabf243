//! The memory that the probe shares with the command. Both compile this file.
//!
//! Everything is an atomic integer, so any content is valid, and all zeros is the empty state.
//! Times are ticks of the clock that [`Header::uses_counter`] names, unless they say otherwise.

#![allow(dead_code)] // Each side uses a part.

use std::sync::atomic::{AtomicU32, AtomicU64};

/// Names the command's socket, after one letter for the clock: [`COUNTER_CLOCK`] or any other.
pub const VARIABLE: &str = "GOMUTEX_PROBE";
pub const COUNTER_CLOCK: u8 = b'c';

pub const WAITS: usize = 1 << 16;
pub const STACKS: usize = 1 << 14;
pub const FRAMES: usize = 1 << 20;
pub const EVENTS: usize = 1 << 17;

/// A wait shorter than this many ticks is taken to have spun throughout.
pub const BRIEF: u64 = 1 << 14;
/// The least [`Header::shift`] other than zero.
pub const FIRST_SHIFT: u32 = 10;

/// A lock's *class* is its family plus a mode. `marks.rs` repeats these numbers.
pub mod class {
    pub const STD: u32 = 0;
    pub const PARKING_LOT: u32 = 4;
    pub const DASHMAP: u32 = 8;
    pub const TOKIO: u32 = 12;

    pub const LOCK: u32 = 0;
    pub const READ: u32 = 1;
    pub const UPGRADABLE: u32 = 2;
    pub const WRITE: u32 = 3;
    pub const MODE: u32 = 3;
}

/// What an [`Event`] tells.
pub mod kind {
    /// A wait from `began` to `ended` got the lock.
    pub const ACQUIRED: u32 = 1;
    /// A wait timed out or was cancelled.
    pub const GAVE_UP: u32 = 2;
    /// At `ended` a holder released a lock that had sleepers.
    pub const RELEASED: u32 = 3;
    /// Long waits used `began` nanoseconds of processor time. An estimate from one sample.
    pub const WAITS_COST: u32 = 4;
    /// Waking took `began` ticks, likewise.
    pub const WAKES_COST: u32 = 5;
}

#[repr(C)]
pub struct Region {
    pub header: Header,
    pub waits: [Wait; WAITS],
    pub stacks: [Stack; STACKS],
    /// Return addresses, innermost first.
    pub frames: [AtomicU64; FRAMES],
    /// A ring.
    pub events: [Event; EVENTS],
}

const _: () = assert!(std::mem::size_of::<Region>() < 21 << 20);

#[repr(C, align(128))]
pub struct Header {
    /// While this is not zero, only those waits and releases are written that pass a multiple of
    /// 2^shift ticks. The probe raises it when events come fast, and the command lowers it.
    pub shift: AtomicU32,
    /// Whether ticks are the processor's counter, and not nanoseconds of the monotonic clock.
    pub uses_counter: AtomicU32,
    pub is_library: AtomicU32,
    /// The address at which the program's or library's file begins.
    pub base: AtomicU64,
    pub started: AtomicU64,
    /// Zero unless the program has exited in good order.
    pub ended: AtomicU64,
    /// Nanoseconds of the process's processor time at those two moments.
    pub cpu: [AtomicU64; 2],
    pub counts: Counts,
}

/// On cache lines of their own, since every wait reads `shift`.
#[repr(C, align(128))]
pub struct Counts {
    /// Positions in the ring. They never wrap.
    pub written: AtomicU64,
    pub read: AtomicU64,
    /// When the rate of events was last looked at.
    pub rate_checked: AtomicU64,
    pub frames_used: AtomicU64,
    pub stacks_used: AtomicU64,
    /// Events that found no room, and the delay of the waits among them.
    pub dropped: AtomicU64,
    pub dropped_delay: AtomicU64,
}

/// A wait that has not ended.
#[repr(C, align(64))]
pub struct Wait {
    /// An address that belongs to this wait alone, or zero if the slot is free.
    pub token: AtomicU64,
    /// Set last and cleared first.
    pub began: AtomicU64,
    pub lock: AtomicU64,
    /// The thread's number, or a number for the task.
    pub waiter: AtomicU64,
    /// The thread's processor time at the beginning, if this wait is a sample of that.
    pub cpu: AtomicU64,
    pub cpu_weight: AtomicU32,
    pub class: AtomicU32,
    pub thread: AtomicU32,
    pub stack: AtomicU32,
    /// Whether `stack` has only the innermost frames.
    pub is_shallow: AtomicU32,
}

/// A stack's number is one more than its index. Zero is no stack.
#[repr(C)]
pub struct Stack {
    pub hash: AtomicU64,
    /// The index of its first frame times 256, plus its length. Zero until the frames are there.
    pub place: AtomicU64,
}

#[repr(C, align(64))]
pub struct Event {
    /// One more than its position, once the rest is written.
    pub sequence: AtomicU64,
    pub lock: AtomicU64,
    pub began: AtomicU64,
    pub ended: AtomicU64,
    pub waiter: AtomicU64,
    pub kind: AtomicU32,
    pub class: AtomicU32,
    pub shift: AtomicU32,
    pub thread: AtomicU32,
    pub stack: AtomicU32,
}
