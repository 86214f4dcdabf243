//! Turns the steps of a wait into hook calls.
//!
//! A machine cannot be unwound in the middle of a wait. So a hook's panic is caught here, makes the
//! wait give up as a timeout would, and is resumed when the machine has returned.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

use super::{Event, Hooks};
use crate::machine::{Step, Watch};
use crate::sys::Deadline;

/// The message of a panic that has not been shown yet.
struct Postponed(String);

/// Gives up the wait from inside a hook, and then panics at the program's own line.
#[cfg(feature = "check")]
pub(super) fn panic_after_wait(message: String) -> ! {
    if cfg!(panic = "abort") {
        panic!("{message}");
    }
    resume_unwind(Box::new(Postponed(message)))
}

pub(super) struct Watcher<'a, H: Hooks> {
    event: Event<'a, H::PerLock>,
    wait: Option<H::PerWait>,
    panic: Option<Box<dyn Any + Send>>,
}

impl<'a, H: Hooks> Watcher<'a, H> {
    pub(super) fn new(event: Event<'a, H::PerLock>) -> Self {
        Self { event, wait: None, panic: None }
    }

    /// Ends the wait, if there was one. `acquisition` is `None` if the thread gave up.
    #[track_caller]
    pub(super) fn finish(&mut self, acquisition: Option<&mut H::PerAcquisition>) {
        if let Some(panic) = self.panic.take() {
            match panic.downcast::<Postponed>() {
                Ok(postponed) => panic!("{}", postponed.0),
                Err(panic) => resume_unwind(panic),
            }
        }
        match (&mut self.wait, acquisition) {
            (Some(wait), Some(acquisition)) => H::wait_ended(&self.event, wait, acquisition),
            (Some(wait), None) => H::timed_out(&self.event, wait),
            (None, _) => {}
        }
        self.wait = None;
    }
}

impl<H: Hooks> Watch for Watcher<'_, H> {
    const STUCK_AFTER: Option<Duration> = H::STUCK_AFTER;

    #[inline]
    fn step(&mut self, step: Step) {
        if self.panic.is_some() || (step == Step::Blocked && self.wait.is_some()) {
            return;
        }
        let hook = match step {
            Step::Blocked => H::wait_began,
            Step::Yielding => H::yielding,
            Step::Parked => H::parked,
            Step::Stuck => H::stuck,
            Step::Woken => H::woken,
            Step::StarvationEntered => H::starvation_entered,
            Step::StarvationLeft => H::starvation_left,
            Step::HandedOff => H::handed_off,
        };
        let call = || hook(&self.event, self.wait.get_or_insert_default());
        self.panic = catch_unwind(AssertUnwindSafe(call)).err();
    }

    #[inline]
    fn limit(&self, deadline: Deadline) -> Deadline {
        if self.panic.is_some() { Deadline::PASSED } else { deadline }
    }
}
