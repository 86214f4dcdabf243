use gomutex::{Mutex, MutexGuard, bare};

fn copies(lock: Mutex<u8>, guard: MutexGuard<'_, u8>, bare: bare::Mutex) {
    _ = Clone::clone(&lock);
    _ = Clone::clone(&guard);
    _ = Clone::clone(&bare);
}

#[gomutex::contended]
struct Cache {
    #[contended(shards = 4)]
    entries: Vec<u8>,
}

fn main() {
    _ = copies;
    let cache = Cache { entries: Default::default() };
    _ = Clone::clone(&cache);
}
