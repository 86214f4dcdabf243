//! Threads, signals and `fork` on Linux. Nothing here that a lock's hook can reach uses Rust's global
//! allocator.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_void};
use std::{mem, ptr};

/// The number that `top` and debuggers show for this thread. It is never zero.
pub(crate) fn thread_id() -> u32 {
    // SAFETY: the call has no arguments and cannot fail.
    unsafe { libc::syscall(libc::SYS_gettid) as u32 }
}

/// Runs `call` with signals blocked, so that threads which it starts never receive the program's signals.
pub(crate) fn without_signals<R>(call: impl FnOnce() -> R) -> R {
    struct Restore(libc::sigset_t);

    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: the set was filled in by `pthread_sigmask`.
            unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.0, ptr::null_mut()) };
        }
    }

    // SAFETY: zeros are a valid set, and the calls write only to the sets.
    let _restore = unsafe {
        let (mut all, mut before) = (mem::zeroed(), mem::zeroed());
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut before);
        Restore(before)
    };
    call()
}

/// Starts a detached thread, and says whether that worked. A hook may call this while its thread
/// holds the lock of the global allocator, which rules out `std::thread`.
pub(crate) fn spawn(job: &'static (&'static CStr, fn())) -> bool {
    extern "C" fn start(job: *mut c_void) -> *mut c_void {
        // SAFETY: this is `spawn`'s `'static` argument. Its name ends with a zero.
        let run = unsafe {
            let (name, run) = *job.cast::<(&CStr, fn())>();
            libc::prctl(libc::PR_SET_NAME, name.as_ptr());
            run
        };
        let _ = std::panic::catch_unwind(run);
        ptr::null_mut()
    }

    // SAFETY: the attributes are initialised before use and destroyed after, and `start` gets the
    // argument that it expects.
    without_signals(|| unsafe {
        let (mut thread, mut attributes) = (mem::zeroed(), mem::zeroed());
        libc::pthread_attr_init(&mut attributes);
        libc::pthread_attr_setdetachstate(&mut attributes, libc::PTHREAD_CREATE_DETACHED);
        // musl's default stack is too small for reading debug information.
        libc::pthread_attr_setstacksize(&mut attributes, 4 << 20);
        let job = ptr::from_ref(job).cast_mut().cast();
        let error = libc::pthread_create(&mut thread, &attributes, start, job);
        libc::pthread_attr_destroy(&mut attributes);
        error == 0
    })
}

/// Has `handler` called in the child after each `fork`. It must not lock or allocate.
pub(crate) fn at_fork(handler: extern "C" fn()) {
    // SAFETY: the handler is a safe function, and `stay_loaded` keeps its code mapped.
    unsafe { libc::pthread_atfork(None, None, Some(handler)) };
}

/// Has `before` called before each `fork`, and `after` in the parent after it.
pub(super) fn around_fork(before: extern "C" fn(), after: extern "C" fn()) {
    // SAFETY: as above.
    unsafe { libc::pthread_atfork(Some(before), Some(after), None) };
}

/// If this code is in a shared library, keeps `dlclose` from unmapping it under our threads.
pub(crate) fn stay_loaded() {
    // SAFETY: `dladdr` fills in `info`, whose name is valid while the library is loaded. With
    // RTLD_NOLOAD nothing new is loaded or run.
    unsafe {
        let mut info: libc::Dl_info = mem::zeroed();
        if libc::dladdr(stay_loaded as *const c_void, &mut info) != 0 && !info.dli_fname.is_null() {
            let flags = libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE;
            if libc::dlopen(info.dli_fname, flags).is_null() {
                // This code is in the main program. The error is cleared, so that the program's next
                // `dlerror` does not see it.
                libc::dlerror();
            }
        }
    }
}
