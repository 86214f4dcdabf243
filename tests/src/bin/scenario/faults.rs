//! Situations in which other locks have failed.
#![allow(unsafe_code)]

use std::ffi::CString;
use std::os::unix::thread::JoinHandleExt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32};
use std::time::Duration;
use std::{mem, ptr, thread};

use gomutex::{Mutex, ReadMostly, ReentrantMutex};
use gomutex_tests::queue::{is_asleep, spawn_until_asleep, thread_id};
use gomutex_tests::threads::{join, on_threads, wait_until};

/// A thread waits for a lock while its thread-locals are being destroyed.
pub fn thread_local_destructor(lock_first: bool) {
    static LOCK: Mutex<u32> = Mutex::named("in destructor", 0);
    static EXITING: AtomicI32 = AtomicI32::new(0);
    struct LocksWhenDropped;
    impl Drop for LocksWhenDropped {
        fn drop(&mut self) {
            EXITING.store(thread_id(), SeqCst);
            *LOCK.lock() += 1;
        }
    }
    thread_local!(static LOCAL: LocksWhenDropped = const { LocksWhenDropped });

    let guard = LOCK.lock();
    let thread = thread::spawn(move || {
        // A wait sets up whatever thread-locals the lock has.
        let wait = || assert!(LOCK.try_lock_for(Duration::from_millis(1)).is_none());
        let register = || LOCAL.with(|_| {});
        _ = if lock_first { (wait(), register()) } else { (register(), wait()) };
    });
    wait_until("the destructor sleeps", || is_asleep(EXITING.load(SeqCst)));
    drop(guard);
    join(thread);
    assert_eq!(*LOCK.lock(), 1);
}

/// Forks while threads contend, and inside a read of a `ReadMostly`. Each child then contends on a fresh lock,
/// and has a writer wait for that read.
pub fn fork() {
    static CONFIG: ReadMostly<u32> = ReadMostly::new(0);
    static BUSY: Mutex<u64> = Mutex::named("parent", 0);
    static STOP: AtomicBool = AtomicBool::new(false);
    let hammer = || {
        while !STOP.load(SeqCst) {
            let _guard = BUSY.lock();
            thread::yield_now();
        }
    };
    // They must be past their start-up, where std holds locks that a child would inherit.
    let guard = BUSY.lock();
    let threads = [(); 4].map(|()| spawn_until_asleep(hammer));
    drop(guard);
    for _ in 0..5 {
        (0..300).for_each(|_| drop(CONFIG.read()));
        let reading = CONFIG.read();
        // SAFETY: the child uses only what glibc keeps working after a fork, and the other threads
        // hold no lock but `BUSY`.
        let child = unsafe { libc::fork() };
        if child == 0 {
            crate::contend("child", Duration::ZERO);
            let writer = spawn_until_asleep(|| *CONFIG.write() += 1);
            assert_eq!(*reading, 0);
            drop(reading);
            join(writer);
            assert_eq!(*CONFIG.read(), 1);
            std::process::exit(0);
        }
        let mut status = -1;
        // SAFETY: the call writes only to `status`.
        wait_until(
            "the child ends",
            || unsafe { libc::waitpid(child, &mut status, libc::WNOHANG) } == child,
        );
        assert_eq!(status, 0);
    }
    STOP.store(true, SeqCst);
    _ = threads.map(join);
}

/// This program and a library with its own copy of gomutex contend on one lock.
pub fn plugin(path: &str) {
    static COUNTER: Mutex<u64> = Mutex::named("shared", 0);
    #[repr(C)]
    struct Functions(
        extern "C" fn(&Mutex<u64>),
        extern "C" fn(&ReentrantMutex<()>) -> bool,
        extern "C" fn(&ReadMostly<(u32, u32)>) -> bool,
    );
    let path = CString::new(path).unwrap();
    // SAFETY: the library is the `plugin` example, whose functions have these types, and stays loaded.
    let Functions(increment, enters, is_pair_whole) = unsafe {
        let library = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
        assert!(!library.is_null(), "cannot load {path:?}; build it with `cargo build --examples`");
        mem::transmute::<[*mut libc::c_void; 3], Functions>(
            [c"increment", c"enters", c"is_pair_whole"]
                .map(|name| libc::dlsym(library, name.as_ptr())),
        )
    };
    static REENTRANT: ReentrantMutex<()> = ReentrantMutex::new(());
    let _held = REENTRANT.lock();
    assert!(enters(&REENTRANT) && on_threads(1, move |_| enters(&REENTRANT)) == [false]);

    let guard = COUNTER.lock();
    let sleeper = spawn_until_asleep(move || increment(&COUNTER));
    drop(guard);
    join(sleeper);
    on_threads(8, move |index| {
        for _ in 0..500 {
            if index % 2 == 0 { increment(&COUNTER) } else { *COUNTER.lock() += 1 }
        }
    });
    assert_eq!(*COUNTER.lock(), 4001);

    static PAIR: ReadMostly<(u32, u32)> = ReadMostly::new((0, 0));
    on_threads(8, move |index| {
        for _ in 0..20 {
            let in_host = || (0..500).map(|_| PAIR.read()).all(|pair| pair.0 == pair.1);
            assert!(if index % 2 == 0 { is_pair_whole(&PAIR) } else { in_host() });
            let mut pair = PAIR.write();
            pair.0 += 1;
            thread::yield_now();
            pair.1 += 1;
        }
    });
    assert_eq!(*PAIR.read(), (160, 160));
}

fn thread_cpu_time() -> Duration {
    // SAFETY: zeros are a valid `timespec`, and the call writes only to it.
    let time = unsafe {
        let mut time: libc::timespec = mem::zeroed();
        libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time);
        time
    };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Waiters sleep through a hold of 100 ms, and through signals that interrupt the sleep.
pub fn long_hold(pinned: bool) {
    static LOCK: Mutex<bool> = Mutex::new(false);
    static SIGNALS: AtomicU32 = AtomicU32::new(0);
    extern "C" fn count(_: i32) {
        SIGNALS.fetch_add(1, SeqCst);
    }
    // SAFETY: zeros are valid for both structs, and the handler only changes an atomic. It is
    // installed without SA_RESTART, so that the sleep fails with EINTR.
    unsafe {
        let (mut action, mut cpus): (libc::sigaction, libc::cpu_set_t) =
            (mem::zeroed(), mem::zeroed());
        action.sa_sigaction = count as *const () as usize;
        libc::sigaction(libc::SIGUSR1, &action, ptr::null_mut());
        libc::CPU_SET(libc::sched_getcpu() as usize, &mut cpus);
        assert!(!pinned || libc::sched_setaffinity(0, size_of_val(&cpus), &cpus) == 0);
    }

    let mut is_done = LOCK.lock();
    let waiters = [false, true, false].map(|timed| {
        spawn_until_asleep(move || {
            let before = thread_cpu_time();
            assert!(*if timed {
                LOCK.try_lock_for(Duration::from_secs(600)).unwrap()
            } else {
                LOCK.lock()
            });
            thread_cpu_time() - before
        })
    });
    for (sent, waiter) in (1..).zip(&waiters) {
        // SAFETY: the thread has not been joined.
        unsafe { libc::pthread_kill(waiter.as_pthread_t(), libc::SIGUSR1) };
        wait_until("the signal arrives", || SIGNALS.load(SeqCst) == sent);
    }
    thread::sleep(Duration::from_millis(100));
    *is_done = true;
    drop(is_done);
    // A waiter that spun would have used tens of milliseconds, however busy the machine.
    let used = waiters.map(join);
    assert!(used.iter().all(|used| *used < Duration::from_millis(10)), "{used:?}");
}

/// The program starts on one processor, and is then given all that it had.
pub fn affinity() {
    #[gomutex::contended(shards = auto)]
    static EARLY: u8 = 0;
    let size = size_of::<libc::cpu_set_t>();
    // SAFETY: zeros are an empty set, and the calls touch only the sets.
    let (cores, pinned) = unsafe {
        let (mut all, mut one) = (mem::zeroed(), mem::zeroed());
        libc::sched_getaffinity(0, size, &mut all);
        libc::CPU_SET(libc::sched_getcpu() as usize, &mut one);
        libc::sched_setaffinity(0, size, &one);
        let pinned = (gomutex::auto_shards(), EARLY.shard_count());
        libc::sched_setaffinity(0, size, &all);
        (libc::CPU_COUNT(&all) as usize, pinned)
    };
    assert_eq!(pinned, (8, 8));
    assert_eq!((gomutex::auto_shards(), EARLY.shard_count()), ((8 * cores).min(256), 8));
}
