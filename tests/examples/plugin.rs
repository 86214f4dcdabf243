//! A shared library with its own copy of gomutex.
#![allow(unsafe_code)]

/// Adds one to the host's counter.
#[unsafe(no_mangle)]
pub extern "C" fn increment(counter: &gomutex::Mutex<u64>) {
    let mut counter = counter.lock();
    // Holding across a yield sends the other threads to sleep.
    std::thread::yield_now();
    *counter += 1;
}

/// Reads the host's pair many times. This copy of gomutex gives out the same reader flags as the host's.
#[unsafe(no_mangle)]
pub extern "C" fn is_pair_whole(pair: &gomutex::ReadMostly<(u32, u32)>) -> bool {
    (0..500).map(|_| pair.read()).all(|pair| pair.0 == pair.1)
}

/// Whether the calling thread can take a mutex that it may already hold.
#[unsafe(no_mangle)]
pub extern "C" fn enters(mutex: &gomutex::ReentrantMutex<()>) -> bool {
    mutex.try_lock().is_some()
}
