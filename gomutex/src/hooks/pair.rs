//! Two sets of hooks on one lock.

use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use super::label::sealed::Storage;
use super::{Event, Hooks};

/// Forwards each named hook to `A`, then to `B`, with their halves of the named states.
macro_rules! both {
    ($($hook:ident($($state:ident: $kind:ident),*);)*) => {$(
        #[inline(always)]
        fn $hook(event: &Event<'_, Self::PerLock>, $($state: &mut Self::$kind),*) {
            A::$hook(&event.map(|state| &state.0), $(&mut $state.0),*);
            B::$hook(&event.map(|state| &state.1), $(&mut $state.1),*);
        }
    )*};
}

/// Runs `A`, then `B`, at every hook point.
impl<A: Hooks, B: Hooks> Hooks for (A, B) {
    type Label = <A::Label as Storage>::Or<B::Label>;
    type PerLock = (A::PerLock, B::PerLock);
    type PerAcquisition = (A::PerAcquisition, B::PerAcquisition);
    type PerWait = (A::PerWait, B::PerWait);
    const NEW_LOCK: Self::PerLock = (A::NEW_LOCK, B::NEW_LOCK);
    const STUCK_AFTER: Option<Duration> = match (A::STUCK_AFTER, B::STUCK_AFTER) {
        (Some(a), Some(b)) if b.as_nanos() < a.as_nanos() => Some(b),
        (None, b) => b,
        (a, _) => a,
    };

    both! {
        acquiring();
        wait_began(wait: PerWait);
        yielding(wait: PerWait);
        parked(wait: PerWait);
        stuck(wait: PerWait);
        woken(wait: PerWait);
        starvation_entered(wait: PerWait);
        starvation_left(wait: PerWait);
        handed_off(wait: PerWait);
        wait_ended(wait: PerWait, acquisition: PerAcquisition);
        timed_out(wait: PerWait);
        released(acquisition: PerAcquisition);
        abandoned();
    }

    #[inline(always)]
    fn acquired(event: &Event<'_, Self::PerLock>, (a, b): &mut Self::PerAcquisition) {
        A::acquired(&event.map(|state| &state.0), a);
        let if_unwound = Releasing::<A>(event.map(|state| &state.0), a);
        B::acquired(&event.map(|state| &state.1), b);
        mem::forget(if_unwound);
    }

    #[inline(always)]
    fn releasing(event: &Event<'_, Self::PerLock>, (a, b): &mut Self::PerAcquisition) {
        let if_unwound = Releasing::<B>(event.map(|state| &state.1), b);
        A::releasing(&event.map(|state| &state.0), a);
        mem::forget(if_unwound);
        B::releasing(&event.map(|state| &state.1), b);
    }
}

/// If one hook of a pair panics, the lock is released. Dropping this tells the other hook of that
/// release.
struct Releasing<'a, H: Hooks>(Event<'a, H::PerLock>, &'a mut H::PerAcquisition);

impl<H: Hooks> Drop for Releasing<'_, H> {
    #[cold]
    fn drop(&mut self) {
        let _ = catch_unwind(AssertUnwindSafe(|| H::releasing(&self.0, self.1)));
    }
}
