//! Blocks or spins a thread in each of many ways. Each thread first prints its name, its id and the
//! return addresses of its callers, as its frame pointers give them.

use std::arch::asm;
use std::hint::black_box;
use std::io::Read;
use std::mem::MaybeUninit;
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::sync::{Condvar, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

unsafe extern "C" {
    fn gettid() -> i32;
    fn pause() -> i32;
    fn syscall(number: i64, ...) -> i64;
    fn epoll_create1(flags: i32) -> i32;
    fn epoll_wait(fd: i32, events: *mut [u64; 2], count: i32, timeout: i32) -> i32;
    fn pthread_mutex_lock(mutex: *mut [u64; 8]) -> i32;
    fn memset(start: *mut u8, byte: i32, length: usize) -> *mut u8;
}

const FOREVER: Duration = Duration::from_secs(1000);

/// The first address is in the function that called this one, and so is not yet the one of its wait.
#[inline(never)]
fn report(name: &str) {
    let mut record: *const [usize; 2];
    #[cfg(target_arch = "x86_64")]
    unsafe {
        asm!("mov {}, rbp", out(reg) record)
    };
    #[cfg(target_arch = "aarch64")]
    unsafe {
        asm!("mov {}, x29", out(reg) record)
    };
    let mut line = format!("{name} {}", unsafe { gettid() });
    for _ in 0..4 {
        let [next, address] = unsafe { *record };
        line += &format!(" {address}");
        record = next as _;
    }
    println!("{line}");
}

/// Fills the stack below its caller with frame records of finished calls.
#[inline(never)]
fn litter(depth: u32, is_reported: bool) {
    if depth > 0 {
        litter(black_box(depth - 1), black_box(is_reported));
    } else if is_reported {
        report("litter");
    }
    black_box(depth);
}

#[inline(never)]
fn run(name: &str, wait: impl FnOnce()) {
    report(name);
    litter(5000, false);
    wait();
    black_box(name);
}

fn spawn(name: &'static str, wait: impl FnOnce() + Send + 'static) {
    thread::spawn(move || run(name, wait));
}

/// Blocks with the litter still in its locals.
#[inline(never)]
fn pause_with<Locals>() {
    let mut locals = MaybeUninit::<Locals>::uninit();
    black_box(&mut locals);
    unsafe { pause() };
    black_box(&mut locals);
}

/// Blocks in a call that has arguments on the stack, below its littered locals.
#[inline(never)]
fn pause_with_arguments() {
    let pause_or_ppoll = if cfg!(target_arch = "x86_64") { 34 } else { 73 };
    let mut locals = MaybeUninit::<[u8; 96]>::uninit();
    black_box(&mut locals);
    unsafe { syscall(pause_or_ppoll, 0_u64, 0_u64, 0_u64, 0_u64, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9) };
    black_box(&mut locals);
}

#[inline(never)]
fn recurse(depth: u32) {
    if depth == 0 {
        thread::sleep(FOREVER)
    } else {
        recurse(black_box(depth - 1))
    }
    black_box(depth);
}

#[repr(align(128))]
struct Aligned(#[expect(dead_code)] [u8; 256]);

fn main() {
    if std::env::args().len() > 1 {
        _ = std::io::stdin().read(&mut [0]);
        return;
    }
    litter(black_box(5), true);
    static HELD: Mutex<()> = Mutex::new(());
    let _guard = HELD.lock();
    let (_sender, receiver) = mpsc::channel::<()>();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut socket = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let mut child = Command::new(std::env::current_exe().unwrap());
    let mut child = child.arg("child").stdin(Stdio::piped()).spawn().unwrap();
    let _childs_input = child.stdin.take();
    let sleeper = thread::spawn(|| thread::sleep(FOREVER));

    spawn("sleep", || thread::sleep(FOREVER));
    spawn("join", || _ = sleeper.join());
    spawn("recv", move || _ = receiver.recv());
    spawn("condvar", || drop(Condvar::new().wait(Mutex::new(()).lock().unwrap())));
    spawn("mutex", || drop(HELD.lock()));
    spawn("park", thread::park);
    spawn("socket", move || _ = socket.read(&mut [0]));
    spawn("epoll", || _ = unsafe { epoll_wait(epoll_create1(0), &mut [0; 2], 1, -1) });
    spawn("pthread", || {
        let mut mutex = [0; 8];
        unsafe { [pthread_mutex_lock(&mut mutex), pthread_mutex_lock(&mut mutex)] };
    });
    spawn("child", move || _ = child.wait());
    // A call through a pointer does not show its target, so only the prologue can find these records.
    spawn("small", || black_box(pause_with::<[u8; 96]> as fn())());
    spawn("probed", || black_box(pause_with::<[u8; 10_000]> as fn())());
    spawn("huge", || black_box(pause_with::<[u8; 70_000]> as fn())());
    spawn("arguments", || black_box(pause_with_arguments as fn())());
    spawn("aligned", pause_with::<Aligned>);
    spawn("deep", || recurse(500));

    let (work, works) = mpsc::channel::<()>();
    spawn("busy", move || {
        _ = works.recv();
        let mut buffer = vec![0; 1 << 14];
        // This spends its time in Rust, in libc and in the vDSO.
        let start = Instant::now();
        while start.elapsed() < FOREVER {
            litter(20, false);
            unsafe { memset(black_box(buffer.as_mut_ptr()), 1, buffer.len()) };
        }
    });
    while std::io::stdin().read(&mut [0]).unwrap() > 0 {
        work.send(()).unwrap();
    }
    std::process::exit(0);
}
