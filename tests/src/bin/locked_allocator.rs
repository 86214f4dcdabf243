//! New threads contend on the mutex of the global allocator.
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

fn main() {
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
