//! Threads whose every hook point a test can see, stop at, or panic in.

use std::cell::Cell;
use std::sync::Mutex;
use std::thread::{self, JoinHandle};

use gomutex::hooks::{Event, Hooks, Labelled};

use crate::threads::{join, leak, wait_until};

pub type Point = &'static str;

/// The hooks of a lock that actors use.
pub struct Staged;

pub type StagedMutex<T, P> = gomutex::MutexWith<T, P, Staged>;
pub type StagedRwLock<T, P> = gomutex::RwLockWith<T, P, Staged>;

#[derive(Default)]
pub struct Actor {
    passed: Mutex<Vec<Point>>,
    stop_at: Mutex<Option<Point>>,
    panic_at: Mutex<Option<Point>>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

thread_local!(static CURRENT: Cell<Option<&'static Actor>> = const { Cell::new(None) });

impl Actor {
    pub fn new() -> &'static Self {
        leak(Self::default())
    }

    pub fn stop_at(&'static self, point: Point) -> &'static Self {
        *self.stop_at.lock().unwrap() = Some(point);
        self
    }

    pub fn panic_at(&'static self, point: Point) -> &'static Self {
        *self.panic_at.lock().unwrap() = Some(point);
        self
    }

    pub fn go_on(&self) {
        *self.stop_at.lock().unwrap() = None;
    }

    pub fn start(&'static self, part: impl FnOnce() + Send + 'static) -> &'static Self {
        *self.thread.lock().unwrap() = Some(thread::spawn(move || {
            CURRENT.set(Some(self));
            part();
        }));
        self
    }

    /// Starts `part`, and waits until it is in a lock's queue.
    #[track_caller]
    pub fn queue(&'static self, part: impl FnOnce() + Send + 'static) -> &'static Self {
        self.start(part).reaches("parked", 1)
    }

    #[track_caller]
    pub fn reaches(&'static self, point: Point, times: usize) -> &'static Self {
        wait_until(point, || self.count(point) >= times);
        self
    }

    pub fn count(&self, point: Point) -> usize {
        self.passed.lock().unwrap().iter().filter(|passed| **passed == point).count()
    }

    /// Waits for the actor to end, and returns the points that it passed.
    #[track_caller]
    pub fn finish(&self) -> String {
        let thread = self.thread.lock().unwrap().take();
        join(thread.expect("the actor was started"));
        self.passed.lock().unwrap().join(" ")
    }
}

fn pass(point: Point) {
    let Some(actor) = CURRENT.get() else { return };
    actor.passed.lock().unwrap().push(point);
    wait_until("the test lets the actor go on", || *actor.stop_at.lock().unwrap() != Some(point));
    let is_fatal = actor.panic_at.lock().unwrap().take_if(|fatal| *fatal == point).is_some();
    assert!(!is_fatal, "hook failed");
}

macro_rules! points {
    ($($point:ident($($state:ty),*))*) => {$(
        fn $point(_: &Event<'_, ()>, $(_: &mut $state),*) {
            pass(stringify!($point));
        }
    )*};
}

impl Hooks for Staged {
    type Label = Labelled;
    type PerLock = ();
    type PerAcquisition = ();
    type PerWait = ();
    const NEW_LOCK: () = ();

    points! {
        acquiring() wait_began(()) parked(()) woken(()) starvation_entered(()) starvation_left(())
        handed_off(()) wait_ended((), ()) timed_out(()) acquired(()) releasing(()) released(())
    }
}
