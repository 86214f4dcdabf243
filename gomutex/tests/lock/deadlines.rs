//! Timed condition waits under a stream of notifications.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use gomutex::{Condvar, Mutex, lock_api, poison};
use proptest::prelude::*;

use crate::threads::{join, leak, within_deadline};

/// Runs `wait` while another thread calls `notify` again and again.
fn notified<T: Send + 'static>(
    notify: impl Fn() + Send + 'static,
    wait: impl FnOnce() -> T + Send + 'static,
) -> T {
    let [has_begun, is_over] = [(); 2].map(|()| leak(AtomicBool::new(false)));
    let notifier = thread::spawn(move || {
        while !is_over.load(SeqCst) {
            notify();
            has_begun.store(true, SeqCst);
        }
    });
    crate::threads::wait_until("notifications come", || has_begun.load(SeqCst));
    let result = within_deadline(wait);
    is_over.store(true, SeqCst);
    join(notifier);
    result
}

/// Returns a condition that always holds, and that counts how often it is checked after the
/// timeout. Its clock starts at the first check, which is after the wait's own clock has started.
fn late_looks(timeout: Duration, count: &mut u32) -> impl FnMut(&mut ()) -> bool {
    let mut deadline = None;
    move |()| {
        *count += u32::from(deadline.is_some_and(|deadline| Instant::now() > deadline));
        deadline.get_or_insert(Instant::now() + timeout);
        true
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, failure_persistence: None, ..ProptestConfig::default() })]

    /// One check may have been under way at the deadline, and one more decides whether the wait
    /// timed out.
    #[test]
    fn a_condition_is_not_looked_at_again_and_again_after_the_deadline(micros in 0..2000_u64) {
        let timeout = Duration::from_micros(micros);
        let (lock, condvar) = (leak(Mutex::new(())), leak(Condvar::new()));
        let looks = notified(|| _ = condvar.notify_all(), move || {
            let mut looks = 0;
            assert!(condvar.wait_while_for(&mut lock.lock(), late_looks(timeout, &mut looks), timeout).timed_out());
            looks
        });
        let (lock, condvar) = (leak(poison::Mutex::new(())), leak(poison::Condvar::new()));
        let poison_looks = notified(|| condvar.notify_all(), move || {
            let mut looks = 0;
            drop(condvar.wait_timeout_while(lock.lock().unwrap(), timeout, late_looks(timeout, &mut looks)));
            looks
        });
        prop_assert!(looks <= 2 && poison_looks <= 2, "{looks} and {poison_looks} looks");
    }
}

#[test]
fn a_wait_that_starts_after_its_deadline_takes_no_notification() {
    let (lock, condvar) = (leak(Mutex::new(())), leak(Condvar::new()));
    let raw = leak(lock_api::Condvar::<gomutex::RawCondvar>::new());
    let notify = || assert_eq!(condvar.notify_all() + raw.notify_all(), 0);
    notified(notify, || {
        for _ in 0..2000 {
            assert!(condvar.wait_until(&mut lock.lock(), Instant::now()).timed_out());
            assert!(raw.wait_for(&mut lock.lock(), Duration::ZERO).timed_out());
        }
    });
}
