//! The key-value service on std's locks, as it was before it had heard of gomutex.
//!
//! `cargo xtask mutex-profile --bin kv_std`

use std::sync::{Mutex, RwLock};

use gomutex_examples::kv::{self, CAPACITY, Limits, Metrics, Request, Service, Table};

struct Store {
    entries: Mutex<Table>,
    limits: RwLock<Limits>,
    metrics: Mutex<Metrics>,
}

impl Service for Store {
    fn handle(&self, request: Request<'_>) -> bool {
        match request {
            Request::Get(key) => self.entries.lock().unwrap().get(key).is_some(),
            Request::Set(_, value) if value.len() > self.limits.read().unwrap().max_value => false,
            Request::Set(key, value) => {
                self.entries.lock().unwrap().set(key, value, CAPACITY);
                true
            }
        }
    }

    fn publish(&self, requests: u64, successes: u64) {
        let metrics = &mut *self.metrics.lock().unwrap();
        metrics.requests += requests;
        metrics.successes += successes;
    }
}

fn main() {
    let limits = RwLock::new(Limits { max_value: 1700 });
    let store = Store { entries: Mutex::default(), limits, metrics: Mutex::default() };
    let seconds = kv::serve(&store);
    store.metrics.lock().unwrap().print(seconds);
}
