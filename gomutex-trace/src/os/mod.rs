//! What the profiler needs from the operating system.

mod fork_gate;
mod process_local;

use std::io::Write;

pub(crate) use fork_gate::{between_forks, install_fork_gate};
pub(crate) use gomutex_process::{cores, thread_name};
pub(crate) use process_local::ProcessLocal;

cfg_select! {
    target_os = "linux" => {
        mod clock;
        mod linux;
        #[cfg(feature = "http")]
        mod listeners;
        pub(crate) use clock::{calibrate_clock, now};
        pub(crate) use gomutex_process::clock::{process_time, thread_time};
        pub(crate) use linux::*;
        #[cfg(feature = "http")]
        pub(crate) use listeners::close_in_children;
    }
    _ => {
        mod portable;
        pub(crate) use portable::*;
    }
}

/// A span of time, or a reading of [`now`], in nanoseconds.
pub(crate) type Nanos = u64;

/// The name of this program's file, cut to 48 characters.
pub(crate) fn program_name() -> String {
    let path = std::env::current_exe().unwrap_or_default();
    path.file_stem()
        .map_or("program".into(), |name| name.to_string_lossy().chars().take(48).collect())
}

/// Tells the user. Unlike `eprintln!` it does not panic if stderr is closed.
pub(crate) fn warn(message: std::fmt::Arguments<'_>) {
    let line = format!("gomutex: {}\n", crate::text::printable(&message.to_string()));
    let _ = std::io::stderr().write_all(line.as_bytes());
}

/// Locks one of the profiler's own mutexes, whose data a panic leaves usable.
pub(crate) fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Has `handler` called on return from `main` and on `process::exit`.
#[allow(unsafe_code)]
pub(crate) fn at_exit(handler: extern "C" fn()) {
    // SAFETY: the handler is a safe function, and `stay_loaded` keeps its code mapped.
    unsafe { libc::atexit(handler) };
}
