//! Stand-ins for the slow paths of std's locks. Before linking, the command points every call at them.
//!
//! std's symbols differ between compilers, so their names come from the environment.

use std::ffi::c_long;

use crate::layout::{class, kind};
use crate::{os, record};

extern "Rust" {
    #[cfg_attr(std_locks, link_name = env!("GOMUTEX_lock_contended"))]
    fn lock_contended(lock: *const u32);
    #[cfg_attr(std_locks, link_name = env!("GOMUTEX_wake"))]
    fn wake(lock: *const u32);
    #[cfg_attr(std_locks, link_name = env!("GOMUTEX_read_contended"))]
    fn read_contended(lock: *const u32);
    #[cfg_attr(std_locks, link_name = env!("GOMUTEX_write_contended"))]
    fn write_contended(lock: *const u32);
    #[cfg_attr(std_locks, link_name = env!("GOMUTEX_wake_writer_or_readers"))]
    fn wake_writer_or_readers(lock: *const u32, state: u32);
}

/// # Safety
///
/// Those of `slow`.
#[inline(always)]
unsafe fn wait(lock: *const u32, mode: u32, slow: unsafe fn(*const u32)) {
    /// Ends the wait even in a panic, as when there are too many readers.
    struct Open(u32);

    impl Drop for Open {
        #[inline(always)]
        fn drop(&mut self) {
            record::end(self.0, self as *const Self as u64);
        }
    }

    let mut open = Open(kind::GAVE_UP);
    record::begin(class::STD + mode, lock as u64, &open as *const Open as u64, 0);
    // SAFETY: the caller vouches for it.
    unsafe { slow(lock) };
    open.0 = kind::ACQUIRED;
}

#[inline(always)]
fn release<R>(lock: u64, mode: u32, wake: impl FnOnce() -> R) -> R {
    let ticket = record::release(class::STD + mode, lock);
    let result = wake();
    record::woke(lock, ticket);
    result
}

#[no_mangle]
unsafe fn __gomutex_lock_contended(lock: *const u32) {
    // SAFETY: this is the call that std made.
    unsafe { wait(lock, class::LOCK, lock_contended) }
}

#[no_mangle]
unsafe fn __gomutex_read_contended(lock: *const u32) {
    // SAFETY: as above.
    unsafe { wait(lock, class::READ, read_contended) }
}

#[no_mangle]
unsafe fn __gomutex_write_contended(lock: *const u32) {
    // SAFETY: as above.
    unsafe { wait(lock, class::WRITE, write_contended) }
}

#[no_mangle]
unsafe fn __gomutex_wake(lock: *const u32) {
    // SAFETY: as above.
    release(lock as u64, class::LOCK, || unsafe { wake(lock) });
}

/// The same function serves readers and writers. The stack tells them apart.
#[no_mangle]
unsafe fn __gomutex_wake_writer_or_readers(lock: *const u32, state: u32) {
    // SAFETY: as above.
    release(lock as u64, class::WRITE, || unsafe { wake_writer_or_readers(lock, state) });
}

/// Within std, `wake` is inlined down to its system call. This takes the place of `syscall` in the
/// functions of the standard streams and of `Condvar::wait`. Linux passes a variadic function's integers
/// as it does any other's.
#[no_mangle]
unsafe extern "C" fn __gomutex_syscall(
    number: c_long,
    a: u64,
    b: u64,
    c: u64,
    d: u64,
    e: u64,
    f: u64,
) -> c_long {
    const FUTEX: c_long = if cfg!(target_arch = "x86_64") { 202 } else { 98 };
    const WAKE_PRIVATE: u32 = 129;
    // SAFETY: this is the call that std made. The kernel ignores arguments that a call does not have.
    let call = || unsafe { os::syscall(number, a, b, c, d, e, f) };
    if number == FUTEX && b as u32 == WAKE_PRIVATE { release(a, class::LOCK, call) } else { call() }
}

// A function that ends by releasing a lock jumps to `wake` with its frame already gone, and its caller
// would take the blame. The command turns such a jump into a call of one of these. They take the address
// that it pushed, lay out the frame again around it, and return to the function's caller.
#[cfg(target_arch = "x86_64")]
std::arch::global_asm!(
    ".irp name, wake, wake_writer_or_readers",
    ".pushsection .text.__gomutex_tail_\\name,\"ax\"",
    ".globl __gomutex_tail_\\name",
    ".type __gomutex_tail_\\name, @function",
    "__gomutex_tail_\\name:",
    "pop r11",
    "push rbp",
    "mov rbp, rsp",
    "push r11",
    "push rbp",
    "mov rbp, rsp",
    "call __gomutex_\\name",
    "add rsp, 16",
    "pop rbp",
    "ret",
    ".size __gomutex_tail_\\name, . - __gomutex_tail_\\name",
    ".popsection",
    ".endr",
);
