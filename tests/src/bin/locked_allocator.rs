//! The global allocator has a mutex. The program forks, and then new threads contend on it.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;

use gomutex::Mutex;
use gomutex_tests::threads::on_threads;

struct Locked(Mutex<u64>);

// SAFETY: it passes every call on to the system's allocator.
unsafe impl GlobalAlloc for Locked {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut allocations = self.0.lock();
        *allocations += 1;
        if allocations.is_multiple_of(1000) {
            std::thread::sleep(std::time::Duration::from_micros(200));
        }
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        let _guard = self.0.lock();
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Locked = Locked(Mutex::named("allocator", 0));

/// Only the profiler's threads could hold the allocator's lock at one of these forks.
fn fork_alone() {
    let start = std::time::Instant::now();
    while start.elapsed().as_millis() < 300 {
        // SAFETY: the child allocates once and leaves, and `waitpid` writes only to `status`.
        unsafe {
            let child = libc::fork();
            if child == 0 {
                libc::alarm(20);
                drop(black_box(Box::new(0)));
                libc::_exit(0);
            }
            let mut status = -1;
            libc::waitpid(child, &mut status, 0);
            assert_eq!(status, 0, "a child hung");
        }
    }
}

fn main() {
    fork_alone();
    #[cfg(feature = "trace")]
    {
        tracing_subscriber::fmt().with_writer(std::io::sink).init();
        gomutex::trace::set_slow_wait(std::time::Duration::from_micros(50));
    }
    for _ in 0..5 {
        on_threads(8, |_| (0..1000).for_each(|size| drop(black_box(vec![1_u8; size + 1]))));
    }
    let allocations = *ALLOCATOR.0.lock();
    assert!(allocations >= 40_000);
}
