//! A number for the calling thread. It comes from the system where possible, so that a program and
//! its plugins, which have separate thread-locals, agree on it.
#![allow(unsafe_code)]

use std::num::NonZeroUsize;

/// Returns a number that no other live thread has.
#[inline]
pub(crate) fn thread_id() -> NonZeroUsize {
    let id = cfg_select! {
        any(target_os = "linux", target_os = "android", target_os = "freebsd", target_vendor = "apple") => {{
            // SAFETY: the declaration matches the C function, because on these systems a
            // `pthread_t` is an address.
            unsafe extern "C" {
                safe fn pthread_self() -> usize;
            }
            pthread_self()
        }}
        windows => {{
            // SAFETY: the declaration matches the function in kernel32.
            #[link(name = "kernel32")]
            unsafe extern "system" {
                safe fn GetCurrentThreadId() -> u32;
            }
            GetCurrentThreadId() as usize
        }}
        _ => {{
            thread_local!(static ANCHOR: std::cell::Cell<u8> = const { std::cell::Cell::new(0) });
            ANCHOR.with(|anchor| std::ptr::from_ref(anchor).addr())
        }}
    };
    NonZeroUsize::new(id).unwrap_or(NonZeroUsize::MAX)
}
