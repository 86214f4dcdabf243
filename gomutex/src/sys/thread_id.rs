//! A number for the calling thread. Where the system has one, it is the same in a program and its
//! plugins, which have thread-locals of their own.
#![allow(unsafe_code)]

use std::num::NonZeroUsize;

/// No two live threads have the same.
#[inline]
pub(crate) fn thread_id() -> NonZeroUsize {
    let id = cfg_select! {
        any(target_os = "linux", target_os = "android", target_os = "freebsd", target_vendor = "apple") => {{
            // SAFETY: this is its signature. On these systems a `pthread_t` is an address.
            unsafe extern "C" {
                safe fn pthread_self() -> usize;
            }
            pthread_self()
        }}
        windows => {{
            // SAFETY: this is its signature.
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
