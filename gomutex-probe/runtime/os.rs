//! The few calls of the C library that the probe needs, on 64-bit Linux.

use std::ffi::{CStr, c_char, c_int, c_long, c_void};
use std::mem::{size_of, zeroed};
use std::ptr::{addr_of, null, null_mut};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const IS_X86: bool = cfg!(target_arch = "x86_64");
// Through `syscall`, a call is no point of cancellation, and a program cannot put its own in its place.
const SYS_CLOCK_GETTIME: c_long = if IS_X86 { 228 } else { 113 };
const SYS_CLOSE: c_long = if IS_X86 { 3 } else { 57 };
const SYS_CONNECT: c_long = if IS_X86 { 42 } else { 203 };
const SYS_GETPID: c_long = if IS_X86 { 39 } else { 172 };
const SYS_SENDMSG: c_long = if IS_X86 { 46 } else { 211 };
const SYS_GETTID: c_long = if IS_X86 { 186 } else { 178 };
const SYS_MEMFD_CREATE: c_long = if IS_X86 { 319 } else { 279 };
const SYS_RT_SIGPROCMASK: c_long = if IS_X86 { 14 } else { 135 };

const EINVAL: c_int = 22;
const READ_AND_WRITE: c_int = 3;
const MAP_SHARED: c_int = 1;
/// Private, fixed, anonymous, and not counted against the memory that a `fork` may promise.
const MAP_IN_PLACE: c_int = 0x4032;
const AF_UNIX: u16 = 1;
const STREAM_NONBLOCK_CLOEXEC: c_int = 1 | 0o4000 | 0o2000000;
const MSG_NOSIGNAL: c_long = 0x4000;
const RLIMIT_FSIZE: c_int = 1;
const AT_PHDR: u64 = 3;
const AT_RANDOM: u64 = 25;

pub const MONOTONIC: c_int = 1;
pub const PROCESS_TIME: c_int = 2;
pub const THREAD_TIME: c_int = 3;

/// `sockaddr_un`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Address(u16, [u8; 108]);

/// `iovec`.
#[repr(C)]
struct Part(*const u8, usize);

/// `cmsghdr` with one file.
#[repr(C)]
struct Rights(usize, c_int, c_int, c_int, c_int);

/// `msghdr`.
#[repr(C)]
struct Message(usize, usize, *const Part, usize, *const Rights, usize, usize);

extern "C" {
    static __ehdr_start: u8;

    pub fn syscall(number: c_long, ...) -> c_long;
    fn __errno_location() -> *mut c_int;
    fn clock_gettime(clock: c_int, time: *mut [i64; 2]) -> c_int;
    fn dladdr(address: *const u8, info: *mut [*const c_char; 4]) -> c_int;
    fn ftruncate(file: c_int, length: i64) -> c_int;
    fn getauxval(key: u64) -> u64;
    fn getenv(name: *const u8) -> *const c_char;
    fn getrlimit(resource: c_int, limits: *mut [u64; 2]) -> c_int;
    fn mmap(at: *mut c_void, len: usize, how: c_int, flags: c_int, file: c_int, from: i64)
    -> isize;
    fn munmap(at: *mut c_void, len: usize) -> c_int;
    fn pthread_atfork(before: usize, in_parent: usize, in_child: extern "C" fn()) -> c_int;
    fn pthread_self() -> usize;
    fn readlink(path: *const c_char, target: *mut u8, room: usize) -> isize;
    fn socket(domain: c_int, kind: c_int, protocol: c_int) -> c_int;
}

/// Runs `calls`, and leaves `errno` as the program had it.
pub fn keeping_errno<R>(calls: impl FnOnce() -> R) -> R {
    // SAFETY: the pointer is to this thread's `errno`.
    let before = unsafe { *__errno_location() };
    let result = calls();
    // SAFETY: as above.
    unsafe { *__errno_location() = before };
    result
}

#[inline]
pub fn nanoseconds(clock: c_int) -> u64 {
    let mut time = [0_i64; 2];
    // SAFETY: `time` has the layout of a `timespec`. Only the monotonic clock is faster in the library.
    unsafe {
        match clock {
            MONOTONIC => clock_gettime(clock, &mut time).into(),
            _ => syscall(SYS_CLOCK_GETTIME, c_long::from(clock), time.as_mut_ptr()),
        }
    };
    (time[0] as u64).wrapping_mul(1_000_000_000).wrapping_add(time[1] as u64)
}

#[inline]
pub fn ticks(uses_counter: bool) -> u64 {
    #[cfg(target_arch = "x86_64")]
    if uses_counter {
        // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
        return unsafe { std::arch::x86_64::_rdtsc() };
    }
    let _ = uses_counter;
    nanoseconds(MONOTONIC)
}

pub fn thread_id() -> u32 {
    // SAFETY: the call has no arguments and cannot fail.
    unsafe { syscall(SYS_GETTID) as u32 }
}

/// Whether eight bytes at `address` can be read. The kernel fetches a signal set before it finds that
/// nothing valid is asked of it.
pub fn is_readable(address: usize) -> bool {
    // SAFETY: the kernel checks the address, and changes nothing.
    keeping_errno(|| unsafe {
        syscall(SYS_RT_SIGPROCMASK, -1 as c_long, address, 0_usize, 8_usize) == -1
            && *__errno_location() == EINVAL
    })
}

/// The main thread's handle, if the probe was loaded by that thread.
static MAIN_THREAD: AtomicUsize = AtomicUsize::new(0);

/// Whether this is the main thread, or the one thread of a forked child.
fn is_first_thread() -> bool {
    // SAFETY: the call has no arguments and cannot fail.
    thread_id() == unsafe { syscall(SYS_GETPID) } as u32
}

pub fn note_main_thread() {
    if is_first_thread() {
        // SAFETY: the call has no arguments.
        MAIN_THREAD.store(unsafe { pthread_self() }, Relaxed);
    }
}

/// An address just above this thread's own stack. A coroutine's stack is elsewhere.
pub fn stack_top() -> usize {
    // SAFETY: neither call takes a pointer.
    let [own, main] = keeping_errno(|| unsafe { [pthread_self(), getauxval(AT_RANDOM) as usize] });
    // A thread's handle is at the top of its stack, but the main thread's is among other mappings.
    let is_main = match MAIN_THREAD.load(Relaxed) {
        0 => is_first_thread(),
        handle => handle == own,
    };
    if is_main { main } else { own }
}

/// Where the file that contains this copy of the probe is loaded.
#[allow(unused_unsafe)] // Older compilers need it.
pub fn base() -> u64 {
    // SAFETY: only the address is taken.
    unsafe { addr_of!(__ehdr_start) as u64 }
}

pub fn is_library() -> bool {
    // SAFETY: the call takes no pointer.
    unsafe { getauxval(AT_PHDR) }.wrapping_sub(base()) >= 4096
}

/// Writes the path of that file, and returns its length. For a library this takes the loader's lock.
pub fn own_path(path: &mut [u8]) -> usize {
    // SAFETY: the calls write only within `info` and `path`. The loader's name for a library is a C string.
    unsafe {
        if !is_library() {
            return readlink(c"/proc/self/exe".as_ptr(), path.as_mut_ptr(), path.len()).max(0)
                as usize;
        }
        let mut info = [null(); 4];
        if dladdr(base() as *const u8, &mut info) == 0 || info[0].is_null() {
            return 0;
        }
        copy(CStr::from_ptr(info[0]).to_bytes(), path)
    }
}

/// Copies what fits, and returns its length.
fn copy(from: &[u8], to: &mut [u8]) -> usize {
    to.iter_mut().zip(from).map(|(to, from)| *to = *from).count()
}

/// The first byte of a variable, and the socket that the rest names.
pub fn socket_in(variable: &str) -> Option<(u8, Address)> {
    let mut name = [0; 32];
    copy(variable.as_bytes(), &mut name[..31]);
    // SAFETY: the name ends with a zero, and the answer is null or a C string.
    let value = unsafe { getenv(name.as_ptr()).as_ref().map(|value| CStr::from_ptr(value)) }?;
    let (first, path) = value.to_bytes().split_first()?;
    let mut address = Address(AF_UNIX, [0; 108]);
    (copy(path, &mut address.1[..107]) == path.len()).then_some((*first, address))
}

pub fn in_forked_children(handler: extern "C" fn()) {
    // SAFETY: the handler is a safe function. The C library forgets it if its library is unloaded.
    unsafe { pthread_atfork(0, 0, handler) };
}

struct File(c_int);

impl File {
    fn new(number: c_int) -> Option<Self> {
        (number >= 0).then(|| Self(number))
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: the file is ours.
        unsafe { syscall(SYS_CLOSE, c_long::from(self.0)) };
    }
}

/// Maps a zeroed `T` for good, lets `prepare` fill it in, and sends it to `to` along with `text`.
///
/// # Safety
///
/// Any bytes must be a valid `T`, whoever changes them and when.
pub unsafe fn share<T>(
    to: &Address,
    text: [&[u8]; 4],
    prepare: impl FnOnce(&T),
) -> Option<&'static T> {
    let size = size_of::<T>();
    // SAFETY: every pointer is to a live value with the layout that the call expects. The mapping has
    // the size of a `T` and a page's alignment, and is removed only if no reference to it is left.
    unsafe {
        // Growing a file past this limit raises a signal.
        let mut limits = zeroed();
        if getrlimit(RLIMIT_FSIZE, &mut limits) != 0 || limits[0] < size as u64 {
            return None;
        }
        let socket = File::new(socket(AF_UNIX.into(), STREAM_NONBLOCK_CLOEXEC, 0))?;
        let memory = File::new(syscall(SYS_MEMFD_CREATE, c"gomutex".as_ptr(), 1_usize) as c_int)?;
        if syscall(SYS_CONNECT, c_long::from(socket.0), to as *const Address, size_of::<Address>())
            != 0
            || ftruncate(memory.0, size as i64) != 0
        {
            return None;
        }
        let mapped = mmap(null_mut(), size, READ_AND_WRITE, MAP_SHARED, memory.0, 0);
        if mapped == -1 {
            return None;
        }
        prepare(&*(mapped as *const T));
        let parts = text.map(|part| Part(part.as_ptr(), part.len()));
        let rights = Rights(20, 1, 1, memory.0, 0);
        let message = Message(0, 0, parts.as_ptr(), parts.len(), &rights, size_of::<Rights>(), 0);
        if syscall(SYS_SENDMSG, c_long::from(socket.0), addr_of!(message), MSG_NOSIGNAL) < 0 {
            munmap(mapped as *mut c_void, size);
            return None;
        }
        Some(&*(mapped as *const T))
    }
}

/// Puts private zeros in the place of shared memory. Unlike unmapping, that is safe for threads that
/// are still using it.
///
/// # Safety
///
/// `shared` must come from [`share`].
pub unsafe fn unshare<T>(shared: &T) {
    let at = shared as *const T as *mut c_void;
    // SAFETY: the range is our own mapping, and any bytes are a valid `T`.
    unsafe { mmap(at, size_of::<T>(), READ_AND_WRITE, MAP_IN_PLACE, -1, 0) };
}
