//! Programs that no lock limits.

use std::hint::black_box;
use std::sync::Arc;

use rayon::prelude::*;

use crate::load::{Load, MILLISECOND, compute};

pub fn rayon_sum(load: Load) -> f64 {
    load.in_batches(|| {
        _ = black_box((0..2000).into_par_iter().map(|_| compute(2000) & 1).sum::<u64>())
    })
}

/// Many clients that mostly wait, and count their requests.
pub fn quiet_tokio(load: Load) -> f64 {
    let requests = Arc::new(tokio::sync::Mutex::new(0_u64));
    load.on_tasks(200, move || {
        let requests = requests.clone();
        async move {
            tokio::time::sleep(10 * MILLISECOND).await;
            compute(2000);
            *requests.lock().await += 1;
        }
    })
}

/// Eight workers, and a job now and then.
pub fn idle_threadpool(load: Load) -> f64 {
    let pool = threadpool::ThreadPool::new(8);
    load.in_batches(|| {
        pool.execute(|| _ = compute(200_000));
        std::thread::sleep(3 * MILLISECOND);
    })
}

pub fn spread_dashmap(load: Load) -> f64 {
    let visits = dashmap::DashMap::<u64, u64>::with_shard_amount(256);
    load.on_threads(4, |random| {
        *visits.entry(random % 50_000).or_default() += 1;
        compute(2000);
    })
}
