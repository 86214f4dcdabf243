//! The loads on tokio's locks: tasks in place of threads.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use crate::harness::{Alone, Load, Measurement, Worker};

/// A lock that tasks wait for.
pub trait AsyncLock: Send + Sync + 'static {
    /// Takes the lock, and does the load's work inside it.
    fn operate(&self, worker: &mut Worker, load: Load) -> impl Future<Output = ()> + Send;
}

impl AsyncLock for tokio::sync::Mutex<u64> {
    async fn operate(&self, worker: &mut Worker, load: Load) {
        let _guard = self.lock().await;
        worker.work(load.work.inside);
    }
}

impl AsyncLock for tokio::sync::RwLock<u64> {
    async fn operate(&self, worker: &mut Worker, load: Load) {
        let _guard = if worker.random(100) < load.writes {
            Ok(self.write().await)
        } else {
            Err(self.read().await)
        };
        worker.work(load.work.inside);
    }
}

/// Has `load.threads` tasks use one lock, on a runtime with a thread for each core.
pub fn measure<L: AsyncLock + Default>(load: Load) -> Measurement {
    measure_on(L::default(), load)
}

pub fn measure_on(lock: impl AsyncLock, load: Load) -> Measurement {
    let runtime = tokio::runtime::Runtime::new().expect("a runtime starts");
    let counts: Vec<_> = (0..load.threads).map(|_| Alone(AtomicU64::new(0))).collect();
    let shared = Arc::new((Alone(lock), counts, AtomicBool::new(false)));
    for index in 0..load.threads {
        let shared = shared.clone();
        runtime.spawn(async move {
            let ((lock, counts, is_done), mut worker) = (&*shared, Worker::new(index));
            for count in (1..).take_while(|_| !is_done.load(Relaxed)) {
                lock.0.operate(&mut worker, load).await;
                worker.work(load.work.outside);
                counts[index].0.store(count, Relaxed);
            }
        });
    }
    let total = || shared.1.iter().map(|count| count.0.load(Relaxed)).sum::<u64>();
    thread::sleep(load.length / 5);
    let (before, start) = (total(), Instant::now());
    thread::sleep(load.length);
    let rate = (total() - before).max(1) as f64 / start.elapsed().as_secs_f64();
    shared.2.store(true, Relaxed);
    Measurement { rate, ..Measurement::default() }
}
