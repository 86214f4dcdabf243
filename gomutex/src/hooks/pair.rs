//! Two sets of hooks on one lock.

use super::label::sealed::Storage;
use super::{Event, Hooks};

/// Forwards each named hook to `A`, then to `B`, with their halves of the named states.
macro_rules! both {
    ($($hook:ident($($state:ident: $kind:ident),*);)*) => {$(
        #[inline]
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

    both! {
        acquiring();
        wait_began(wait: PerWait);
        parked(wait: PerWait);
        woken(wait: PerWait);
        starvation_entered(wait: PerWait);
        starvation_left(wait: PerWait);
        handed_off(wait: PerWait);
        wait_ended(wait: PerWait, acquisition: PerAcquisition);
        timed_out(wait: PerWait);
        acquired(acquisition: PerAcquisition);
        releasing(acquisition: PerAcquisition);
        released(acquisition: PerAcquisition);
    }
}
