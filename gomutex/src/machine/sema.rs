//! A lock's state word and, beside it, its sleep queue.
//!
//! The queue is a ring of nodes on the sleepers' stacks, so it needs no allocation and no table. A
//! small lock of its own, the [`Latch`], protects it.
//!
//! Go's semaphore counts releases, because a goroutine announces itself in the state word some time
//! before it joins the queue. Here a thread does both under the latch. A release therefore always
//! finds the node of the thread that it is meant for, and the node's parker keeps the signal if the
//! thread is not asleep yet. This is what makes timeouts simple: a thread that gives up either
//! finds its node still queued, or knows that a signal is on its way.
//!
//! # Invariants
//!
//! 1. `head`, and the cells of every queued node, are accessed only under the latch.
//! 2. A node is live from when it is queued until its owner unlinks it or receives its signal.
//! 3. A node that another thread unlinks belongs to that thread's [`Released`], which signals it
//!    exactly once and does not touch it afterwards.
//!
//! The latch orders all accesses to queued nodes. The parker's release and acquire order the
//! signaller's last accesses before the owner's next.
#![allow(unsafe_code)]

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;
use std::time::Duration;

use super::spin::Spinner;
use crate::policy::rules::Spin;
use crate::sys::{AtomicU32, Cell, Deadline, EarlyWake, Latch, Nanos, Parker, Timeout};

pub(super) struct Sema {
    /// The owning machine's state. It lives here to fill the padding beside the latch.
    pub(super) word: AtomicU32,
    latch: Latch,
    head: std::cell::Cell<*const Node>,
}

// SAFETY: `head` is accessed only under the latch (1).
unsafe impl Sync for Sema {}
// SAFETY: nodes are queued only while their threads borrow the `Sema`, so one that moves is empty.
unsafe impl Send for Sema {}
// Nothing unwinds while the ring is half changed.
impl std::panic::RefUnwindSafe for Sema {}
impl std::panic::UnwindSafe for Sema {}

/// How a thread wants to sleep.
#[derive(Clone, Copy)]
pub(super) struct ParkOptions {
    pub(super) end: QueueEnd,
    pub(super) kind: Kind,
    /// Whether to spin for the signal before sleeping, because it is likely to come soon.
    pub(super) spin: Spin,
    /// If the thread is returning to the front, this is when it first got there. Otherwise it is
    /// zero.
    pub(super) front_since: Nanos,
    /// How long the thread sleeps before it reports [`ParkStage::Stuck`].
    pub(super) stuck_after: Option<Duration>,
    /// Whether the sleep may end in [`Outcome::TimedOut`] before its deadline.
    pub(super) early_wake: EarlyWake,
}

impl ParkOptions {
    /// An ordinary thread joins the back of the queue, and sleeps at once.
    pub(super) const PLAIN: Self = Self {
        end: QueueEnd::Back,
        kind: Kind::Ordinary,
        spin: Spin::Never,
        front_since: 0,
        stuck_after: None,
        early_wake: EarlyWake::SleepAgain,
    };
}

/// The moments at which a queued thread is asked for its deadline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ParkStage {
    Starting,
    Stuck,
}

/// Where a thread joins the queue.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum QueueEnd {
    /// The thread goes ahead of all sleepers, except those that reached the front before it first
    /// did.
    Front,
    Back,
}

/// What a releaser may know about a sleeper.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Ordinary,
    /// A reader that has lost too many races, and must be admitted.
    Overdue,
    /// The writer that waits for readers to leave.
    Writer,
}

/// What a releaser tells a sleeper.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Signal {
    /// The sleeper is to compete for the lock again.
    Wake,
    /// The sleeper is to compete as a newcomer would, without being given a mutex's `WOKEN`.
    WakeExtra,
    /// The sleeper now holds the lock.
    Handoff,
}

pub(super) enum Outcome {
    /// The callback `enter` refused, so the thread was never queued.
    Refused,
    TimedOut,
    /// Another thread ended the sleep. `front_since` is when this thread reached the front of the
    /// queue, or zero if nobody recorded that.
    Signalled {
        signal: Signal,
        front_since: Nanos,
    },
}

struct Node {
    parker: Parker,
    kind: Kind,
    /// This is null once the node has left the ring.
    previous: Cell<*const Node>,
    /// The next node in the ring, or in the list of a `Released`.
    next: Cell<*const Node>,
    signal: Cell<Signal>,
    front_since: Cell<Nanos>,
}

impl Node {
    fn signalled(&self) -> Outcome {
        Outcome::Signalled { signal: self.signal.get(), front_since: self.front_since.get() }
    }
}

impl Sema {
    pub(super) const fn new() -> Self {
        Self {
            word: AtomicU32::new(0),
            latch: Latch::new(),
            head: std::cell::Cell::new(ptr::null()),
        }
    }

    /// Joins the queue and sleeps. Aborts the process if a callback unwinds.
    ///
    /// - `enter` runs under the latch, records the sleeper in the state word, and may refuse.
    /// - `queued` runs once the thread is in the queue, and returns the deadline of the sleep. It
    ///   runs again if the sleep lasts for `options.stuck_after`.
    /// - `leave` runs under the latch if the thread takes itself out of the queue.
    pub(super) fn acquire(
        &self,
        options: ParkOptions,
        enter: impl FnOnce() -> bool,
        mut queued: impl FnMut(ParkStage) -> Deadline,
        leave: impl FnOnce(),
    ) -> Outcome {
        crate::sys::recount_if_due();
        let node = Node {
            parker: Parker::new(),
            kind: options.kind,
            previous: Cell::new(ptr::null()),
            next: Cell::new(ptr::null()),
            signal: Cell::new(Signal::Wake),
            front_since: Cell::new(options.front_since),
        };
        abort_on_unwind(|| {
            {
                let mut queue = self.queue();
                if !enter() {
                    return Outcome::Refused;
                }
                // SAFETY: every way out of this closure first unlinks the node or receives
                // its signal, and unwinding aborts (2).
                unsafe { queue.link(&node, options.end) };
            }
            let mut deadline = queued(ParkStage::Starting);

            let mut spinner = Spinner::new(options.spin);
            while !node.parker.is_signalled() && spinner.has_budget() && !deadline.has_passed() {
                spinner.pause_until(|| node.parker.is_signalled());
            }
            if let Some(alarm) = options.stuck_after.map(|after| Timeout::For(after).start())
                && alarm < deadline
            {
                if node.parker.park(alarm, EarlyWake::SleepAgain) {
                    return node.signalled();
                }
                deadline = queued(ParkStage::Stuck);
            }
            while !node.parker.park(deadline, options.early_wake) {
                let mut queue = self.queue();
                if !node.previous.get().is_null() {
                    // SAFETY: the node is in this ring, as `previous` shows under the latch.
                    unsafe { queue.unlink(&node) };
                    leave();
                    return Outcome::TimedOut;
                }
                // A releaser has unlinked the node and will write to it (3), so this thread must
                // wait for the signal.
                deadline = Deadline::NEVER;
            }
            node.signalled()
        })
    }

    /// Lets `choose` take sleepers off the queue, under the latch. They wake when the returned
    /// [`Released`] is dropped.
    pub(super) fn release(&self, choose: impl FnOnce(&mut Queue<'_>)) -> Released {
        let mut queue = self.queue();
        choose(&mut queue);
        std::mem::replace(&mut queue.released, Released::NONE)
    }

    fn queue(&self) -> Queue<'_> {
        self.latch.lock();
        Queue { sema: self, released: Released::NONE }
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.queue().front().is_none()
    }
}

/// The queue, with its latch held.
pub(super) struct Queue<'a> {
    sema: &'a Sema,
    released: Released,
}

impl Queue<'_> {
    fn head(&self) -> Option<&Node> {
        // SAFETY: we hold the latch (1), without which a queued node cannot leave (2).
        unsafe { self.sema.head.get().as_ref() }
    }

    pub(super) fn front(&self) -> Option<Kind> {
        self.head().map(|node| node.kind)
    }

    /// Records that the front sleeper, if there is one, has reached the front now.
    pub(super) fn stamp_front(&mut self, now: impl FnOnce() -> Nanos) {
        if let Some(node) = self.head() {
            node.front_since.set(now());
        }
    }

    /// Takes the front sleeper off the queue. Returns whether there was one.
    pub(super) fn pop(&mut self, signal: Signal) -> bool {
        let first = self.sema.head.get();
        if first.is_null() {
            return false;
        }
        // SAFETY: `first` is in the ring. It and `released.last` stay live until signalled (2, 3).
        unsafe {
            self.unlink(first);
            (*first).signal.set(signal);
            (*first).next.set(ptr::null());
            match self.released.last.as_ref() {
                Some(last) => last.next.set(first),
                None => self.released.first = first,
            }
        }
        self.released.last = first;
        true
    }

    /// # Safety
    ///
    /// `node` must be in no ring, and the caller must uphold invariant 2 for it.
    unsafe fn link(&mut self, node: &Node, end: QueueEnd) {
        let Some(first) = self.head() else {
            node.previous.set(node);
            node.next.set(node);
            return self.sema.head.set(node);
        };
        let stays_ahead =
            |other: &Node| (1..node.front_since.get()).contains(&other.front_since.get());
        let mut next = first;
        while end == QueueEnd::Front && stays_ahead(next) {
            // SAFETY: a node's neighbours are in the ring, so they are live (2).
            next = unsafe { &*next.next.get() };
            if ptr::eq(next, first) {
                break;
            }
        }
        let previous = next.previous.replace(node);
        // SAFETY: as above.
        unsafe { (*previous).next.set(node) };
        node.previous.set(previous);
        node.next.set(next);
        if end == QueueEnd::Front && !stays_ahead(first) {
            self.sema.head.set(node);
        }
    }

    /// # Safety
    ///
    /// `node` must be in this ring.
    unsafe fn unlink(&mut self, node: *const Node) {
        // SAFETY: the node and its neighbours are in the ring, so they are live (2).
        let next = unsafe {
            let (previous, next) = ((*node).previous.get(), (*node).next.get());
            (*previous).next.set(next);
            (*next).previous.set(previous);
            (*node).previous.set(ptr::null());
            next
        };
        if self.sema.head.get() == node {
            self.sema.head.set(if next == node { ptr::null() } else { next });
        }
    }
}

impl Drop for Queue<'_> {
    fn drop(&mut self) {
        self.sema.latch.unlock();
    }
}

/// Sleepers that are off the queue. Dropping this wakes them, in order.
pub(super) struct Released {
    first: *const Node,
    last: *const Node,
}

impl Released {
    pub(super) const NONE: Self = Self { first: ptr::null(), last: ptr::null() };
}

impl Drop for Released {
    #[inline]
    fn drop(&mut self) {
        if !self.first.is_null() {
            self.wake();
        }
    }
}

impl Released {
    fn wake(&mut self) {
        while !self.first.is_null() {
            let node = self.first;
            // SAFETY: the node is live until its signal (2), and `next` is read before that (3).
            unsafe {
                self.first = (*node).next.get();
                Parker::unpark(&raw const (*node).parker);
            }
        }
    }
}

/// Runs `body`, and aborts if it panics, because other threads may point into the caller's stack
/// frame.
fn abort_on_unwind<R>(body: impl FnOnce() -> R) -> R {
    catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|_| std::process::abort())
}

#[cfg(all(test, not(gomutex_loom)))]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn sleepers_that_return_to_the_front_keep_their_order() {
        let (sema, timeout) = (&Sema::new(), Duration::from_secs(20));
        let (tell, told) = mpsc::channel();
        let arrivals = [(QueueEnd::Front, 20), (QueueEnd::Front, 40), (QueueEnd::Back, 0)];
        let arrivals = arrivals.into_iter().chain([(QueueEnd::Front, 10), (QueueEnd::Front, 30)]);
        std::thread::scope(|scope| {
            for (end, front_since) in arrivals {
                let tell = tell.clone();
                scope.spawn(move || {
                    let queued = |_| {
                        tell.send(front_since).unwrap();
                        Timeout::For(timeout).start()
                    };
                    let options = ParkOptions { end, front_since, ..ParkOptions::PLAIN };
                    sema.acquire(options, || true, queued, || {});
                    tell.send(front_since).unwrap();
                });
                told.recv_timeout(timeout).unwrap();
            }
            let woken = [(); 5].map(|()| {
                sema.release(|queue| _ = queue.pop(Signal::Wake));
                told.recv_timeout(timeout).unwrap()
            });
            assert_eq!(woken, [10, 20, 30, 40, 0]);
        });
    }
}
