//! The module that is added to a build's copy of parking_lot, dashmap or tokio. Their slow paths call it.
//!
//! It compiles in any edition from 2018. Where the probe is not linked, as in a build script, a mark
//! leads to a function that does nothing.

use core::task::{Context, Poll};

pub(crate) const PARKING_LOT: u32 = 4;
pub(crate) const DASHMAP: u32 = 8;
const TOKIO: u32 = 12;

pub(crate) const LOCK: u32 = 0;
pub(crate) const READ: u32 = 1;
pub(crate) const UPGRADABLE: u32 = 2;
pub(crate) const WRITE: u32 = 3;

#[repr(u32)]
enum Step {
    Begin,
    Acquired,
    GaveUp,
    Release,
    Woke,
    ReleaseUnawaited,
}

// Weak, so that the probe's takes its place. The instruction is the same on x86-64 and ARM.
#[cfg(not(clippy))]
core::arch::global_asm!(
    ".ifndef __gomutex_mark",
    ".pushsection .text.__gomutex_mark,\"ax\"",
    ".weak __gomutex_mark",
    ".hidden __gomutex_mark",
    ".p2align 2",
    "__gomutex_mark: ret",
    ".popsection",
    ".endif",
);

extern "C" {
    fn __gomutex_mark(step: u32, class: u32, lock: u64, token: u64, task: u64) -> u64;
}

#[inline(never)]
fn mark(step: Step, class: u32, lock: u64, token: u64, task: u64) -> u64 {
    // SAFETY: the probe takes these for numbers, and follows none of them.
    unsafe { __gomutex_mark(step as u32, class, lock, token, task) }
}

#[inline(always)]
fn address<T>(value: &T) -> u64 {
    value as *const T as u64
}

/// After a call, this keeps it from becoming a jump, which would take the caller off the stack.
#[inline(always)]
pub(crate) fn stay_on_stack() {
    // SAFETY: there are no instructions.
    unsafe { core::arch::asm!("", options(nomem, nostack, preserves_flags)) }
}

/// Runs a slow path. `has_lock` tells from its result whether it got the lock.
#[inline(always)]
pub(crate) fn wait<L, R>(
    lock: &L,
    class: u32,
    slow: impl FnOnce() -> R,
    has_lock: fn(&R) -> bool,
) -> R {
    /// Ends the wait even in a panic.
    struct Open(bool);

    impl Drop for Open {
        #[inline(always)]
        fn drop(&mut self) {
            mark(if self.0 { Step::Acquired } else { Step::GaveUp }, 0, 0, address(self), 0);
        }
    }

    let mut open = Open(false);
    mark(Step::Begin, class, address(lock), address(&open), 0);
    let result = slow();
    open.0 = has_lock(&result);
    result
}

/// Runs the part of a release that wakes sleepers.
#[inline(always)]
pub(crate) fn release(lock: u64, class: u32, wake: impl FnOnce()) {
    let ticket = mark(Step::Release, class, lock, 0, 0);
    wake();
    if ticket != 0 {
        mark(Step::Woke, class, lock, ticket, 0);
    }
}

/// One poll of a task that wants permits. Yields for tokio's budget happen outside it.
pub(crate) struct Polling {
    semaphore: u64,
    node: u64,
    was_queued: bool,
}

impl Polling {
    #[inline(always)]
    pub(crate) fn new<S, N>(semaphore: &S, node: &N, was_queued: bool) -> Self {
        Self { semaphore: address(semaphore), node: address(node), was_queued }
    }

    #[inline(always)]
    pub(crate) fn end<E>(self, poll: &Poll<Result<(), E>>, context: &Context<'_>) {
        match (self.was_queued, poll) {
            (false, Poll::Pending) => {
                // SAFETY: a waker is two pointers, and the copy checks that it is no smaller.
                let words: [u64; 2] = unsafe { core::mem::transmute_copy(context.waker()) };
                mark(Step::Begin, TOKIO, self.semaphore, self.node, words[0] ^ words[1]);
            }
            (true, Poll::Ready(result)) => {
                mark(
                    if result.is_ok() { Step::Acquired } else { Step::GaveUp },
                    0,
                    0,
                    self.node,
                    0,
                );
            }
            _ => {}
        }
    }
}

#[inline(always)]
pub(crate) fn cancelled<N>(node: &N) {
    mark(Step::GaveUp, 0, 0, address(node), 0);
}

#[inline(always)]
pub(crate) fn permits_released<S>(semaphore: &S, has_waiters: bool) {
    let step = if has_waiters { Step::Release } else { Step::ReleaseUnawaited };
    mark(step, TOKIO, address(semaphore), 0, 0);
}
