//! `tracing` events for slow waits and starvation.
//!
//! The waiter only queues an event with its current span. A thread of the profiler's calls the
//! subscriber, because the waiter may be inside the subscriber or the allocator, or hold a lock that
//! they need. For the same reason the waiter asks for its span only if the subscriber is built on
//! tracing-subscriber's registry, which is known to answer without taking a lock.

use std::cell::Cell;
use std::collections::VecDeque;
use std::ffi::CStr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use tracing::level_filters::LevelFilter;
use tracing::subscriber::NoSubscriber;
use tracing::{Dispatch, Span};
use tracing_subscriber::Registry;

use super::site::Acquirer;
use super::{names, thread};
use crate::os::{self, Nanos};
use crate::text::printable;

/// How many events may be queued. Further ones are dropped, but the profile still counts their waits.
const BACKLOG: usize = 1024;
/// A busy lock may starve someone every millisecond, so each line logs that at most this often.
const STARVATION_INTERVAL: Nanos = 1_000_000_000;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

static SLOW_WAIT: AtomicU64 = AtomicU64::new(10_000_000);
static QUEUE: Mutex<Queue> = Mutex::new(Queue { events: VecDeque::new(), emitting: false });
static CHANGED: Condvar = Condvar::new();
static HAS_EMITTER: AtomicBool = AtomicBool::new(false);
/// Set in a child that was forked while some thread had `QUEUE` locked.
static IS_STUCK: AtomicBool = AtomicBool::new(false);

struct Queue {
    events: VecDeque<Event>,
    emitting: bool,
}

struct Event {
    acquirer: Acquirer,
    delay: Nanos,
    starved: bool,
    thread: u32,
    span: Span,
    dispatch: Dispatch,
}

/// Sets how long a wait must be to make a `tracing` event. The default is 10 ms.
///
/// While a recording runs, each such wait is logged as `slow lock wait` at level `WARN`, under the
/// target `gomutex` and inside the waiter's span. A waiter that put its lock in starvation mode is
/// logged as `lock starvation` at `INFO`, at most once a second for each line. Both have the fields
/// `lock`, `mode`, `file`, `line`, `delay_ns` and `thread`.
///
/// Events follow the release of the lock, and come from a background thread. They have a span
/// only if the subscriber is built on tracing-subscriber's `Registry`, as nearly all are.
pub fn set_slow_wait(threshold: Duration) {
    SLOW_WAIT.store(threshold.as_nanos().clamp(1, Nanos::MAX.into()) as Nanos, Relaxed);
}

#[inline]
pub(super) fn is_slow(delay: Nanos) -> bool {
    delay >= SLOW_WAIT.load(Relaxed) && LevelFilter::current() >= LevelFilter::WARN
}

pub(super) fn starvation_is_due(last: &AtomicU64, now: Nanos) -> bool {
    let renewed = |last: Nanos| (now.saturating_sub(last) >= STARVATION_INTERVAL).then_some(now);
    LevelFilter::current() >= LevelFilter::INFO
        && last.fetch_update(Relaxed, Relaxed, renewed).is_ok()
}

/// Allocates the whole queue, so that `log` need not allocate.
pub(crate) fn prepare() {
    if !IS_STUCK.load(Relaxed) {
        let room = VecDeque::with_capacity(BACKLOG);
        os::lock(&QUEUE).events = room;
    }
}

pub(super) fn log(acquirer: Acquirer, delay: Nanos, starved: bool) {
    thread_local!(static LOGGING: Cell<bool> = const { Cell::new(false) });
    if !(starved || is_slow(delay)) || IS_STUCK.load(Relaxed) || LOGGING.replace(true) {
        return;
    }
    let _ = std::panic::catch_unwind(|| {
        let dispatch = tracing::dispatcher::get_default(Dispatch::clone);
        let span = if dispatch.is::<Registry>() { Span::current() } else { Span::none() };
        let event = Event { acquirer, delay, starved, thread: thread::id(), span, dispatch };
        let mut queue = os::lock(&QUEUE);
        if queue.events.len() < queue.events.capacity() {
            queue.events.push_back(event);
            CHANGED.notify_all();
        }
        drop(queue);
        static EMITTER: (&CStr, fn()) = (c"gomutex-events", emit_forever);
        if !HAS_EMITTER.swap(true, Relaxed) {
            HAS_EMITTER.store(os::spawn(&EMITTER), Relaxed);
        }
    });
    LOGGING.set(false);
}

/// Waits, for at most `FLUSH_TIMEOUT`, until the subscriber has got the events that are queued.
pub(crate) fn flush() {
    if HAS_EMITTER.load(Relaxed) {
        let is_busy = |queue: &mut Queue| queue.emitting || !queue.events.is_empty();
        drop(CHANGED.wait_timeout_while(os::lock(&QUEUE), FLUSH_TIMEOUT, is_busy));
    }
}

pub(super) fn after_fork() {
    HAS_EMITTER.store(false, Relaxed);
    match QUEUE.try_lock() {
        // The parent logs these events. They are leaked, because dropping them would call the subscriber.
        Ok(mut queue) => queue.events.drain(..).for_each(std::mem::forget),
        Err(_) => IS_STUCK.store(true, Relaxed),
    }
}

fn emit_forever() {
    thread::mute_this_thread();
    loop {
        let mut queue = os::lock(&QUEUE);
        queue.emitting = false;
        CHANGED.notify_all();
        queue = CHANGED
            .wait_while(queue, |queue| queue.events.is_empty())
            .unwrap_or_else(PoisonError::into_inner);
        queue.emitting = true;
        let event = queue.events.pop_front();
        drop(queue);
        let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            os::between_forks(|| event.map(Event::emit))
        }));
    }
}

impl Event {
    fn emit(self) {
        // If the waiter was inside its subscriber, tracing may have given it `NoSubscriber`. The event
        // must not go there, because tracing would then remember that nobody wants these events.
        let candidates = [self.dispatch, tracing::dispatcher::get_default(Dispatch::clone)];
        let Some(dispatch) = candidates.iter().find(|one| !one.is::<NoSubscriber>()) else {
            return;
        };
        let (name, site) = (names::lock(self.acquirer.lock), names::site(self.acquirer.site));
        macro_rules! emit {
            ($level:ident, $message:literal) => {
                tracing::$level!(
                    target: "gomutex",
                    lock = &*printable(&name),
                    mode = site.mode.as_str(),
                    file = &*printable(&site.file),
                    line = site.line,
                    delay_ns = self.delay,
                    thread = self.thread,
                    $message
                )
            };
        }
        tracing::dispatcher::with_default(dispatch, || {
            // The span is entered, because some subscribers ignore an event's explicit parent.
            let _span = self.span.entered();
            if self.starved {
                emit!(info, "lock starvation");
            }
            if is_slow(self.delay) {
                emit!(warn, "slow lock wait");
            }
        });
    }
}
