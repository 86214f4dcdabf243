//! A test that leaves a flamegraph, and fails if its threads wait too long for locks.
//!
//! `cargo test --features trace --test budget -- --nocapture`

use std::collections::HashMap;
use std::thread;
use std::time::Duration;

use gomutex::contended;

#[contended]
#[derive(Default)]
struct Cache {
    #[contended(shards = 64)]
    pages: HashMap<u32, String>,
}

impl Cache {
    fn load(&self, page: u32) -> usize {
        let fetch = || {
            thread::sleep(Duration::from_millis(20));
            format!("page {page}")
        };
        self.pages.lock(page).entry(page).or_insert_with(fetch).len()
    }
}

/// With `shards = 1` the sixteen loads queue up, wait 2.4 s between them, and the test fails.
#[gomutex::profiled_test(max_delay = "1s")]
fn different_pages_load_side_by_side() {
    let cache = &Cache::default();
    thread::scope(|scope| {
        for page in 10..26 {
            scope.spawn(move || assert_eq!(cache.load(page), 7));
        }
    });
}
