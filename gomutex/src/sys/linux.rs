//! Linux's system calls. None of them allocates or touches state shared by the process.
#![allow(unsafe_code)]

use std::sync::atomic::AtomicU32;
use std::time::Duration;
use std::{mem, ptr};

use super::Nanos;

/// The timeout that `SYS_futex` reads. It is not libc's `timespec`, which is wider on 32-bit
/// targets that have a 64-bit `time_t`.
#[repr(C)]
struct FutexTimeout {
    seconds: KernelLong,
    nanoseconds: KernelLong,
}

type KernelLong = cfg_select! {
    any(target_arch = "x86_64", target_arch = "riscv32") => { i64 }
    _ => { libc::c_long }
};

/// Sleeps if `word` holds `expected`. May return for no reason, so callers loop.
pub(super) fn futex_wait(word: &AtomicU32, expected: u32, timeout: Option<Duration>) {
    let timeout = timeout.map(|left| FutexTimeout {
        seconds: left.as_secs().min(i32::MAX as u64) as KernelLong,
        nanoseconds: left.subsec_nanos() as KernelLong,
    });
    let timeout = timeout.as_ref().map_or(ptr::null(), ptr::from_ref);
    let operation = libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: `word` is an aligned 32-bit atomic and `timeout` is null or a live relative timeout;
    // the kernel only reads them. EINTR, EAGAIN and ETIMEDOUT all mean "look again".
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), operation, expected, timeout) };
}

/// Wakes one thread that sleeps on `word`, which may have been freed already.
pub(super) fn futex_wake(word: *const AtomicU32) {
    // SAFETY: a private wake uses the address as a key and does not access it. If the address has
    // a new owner, that one gets a spurious wake-up, which futex(2) tells every user to expect.
    unsafe { libc::syscall(libc::SYS_futex, word, libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG, 1) };
}

/// The monotonic clock, which is also `Instant`'s.
#[inline]
pub(crate) fn now() -> Nanos {
    // SAFETY: zeros are a valid `timespec`, and the call writes only to it.
    let time = unsafe {
        let mut time: libc::timespec = mem::zeroed();
        libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time);
        time
    };
    time.tv_sec as Nanos * 1_000_000_000 + time.tv_nsec as Nanos
}

/// Counts the processors that the main thread may use and those that this thread may use, and
/// returns the greater number. Either thread may be pinned to a single processor.
pub(super) fn processors() -> usize {
    // SAFETY: zeros are an empty set, and the call writes at most the size that it is given.
    let count = |thread| unsafe {
        let mut set: libc::cpu_set_t = mem::zeroed();
        match libc::sched_getaffinity(thread, size_of_val(&set), &mut set) {
            0 => libc::CPU_COUNT(&set).max(1) as usize,
            // The machine has more processors than the set has bits.
            _ => usize::MAX,
        }
    };
    count(std::process::id() as libc::pid_t).max(count(0))
}

/// The start of the calling thread's name, padded with zeros.
#[cfg(feature = "check")]
pub(crate) fn thread_name() -> [u8; 16] {
    let mut name = [0; 16];
    // SAFETY: PR_GET_NAME writes at most 16 bytes.
    unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
    name
}
