//! Carries the caller's line through lock_api's reentrant mutex, which lacks `#[track_caller]` inside.

use std::cell::Cell;
use std::panic::Location;

use super::Hooks;
use super::label::sealed::Storage;

thread_local! {
    static SITE: Cell<Option<&'static Location<'static>>> = const { Cell::new(None) };
}

struct Restore(Option<&'static Location<'static>>);

impl Drop for Restore {
    #[inline]
    fn drop(&mut self) {
        SITE.set(self.0);
    }
}

/// Runs `call`, in which the events of a reentrant mutex name the caller of this function.
#[inline]
#[track_caller]
pub(crate) fn with_site<H: Hooks, R>(call: impl FnOnce() -> R) -> R {
    if !H::Label::IS_WATCHED {
        return call();
    }
    let _restore = Restore(SITE.replace(Some(Location::caller())));
    call()
}

#[inline]
pub(super) fn site() -> Option<&'static Location<'static>> {
    SITE.get()
}
