use super::*;
use crate::machine::Access::Write;
use crate::machine::{CondvarMachine, MutexMachine};
use crate::policy::Adaptive;
use crate::sys::Timeout::Never;

/// Two threads wait unless the data is set. The first thread sets it and notifies `most` at a time.
/// Each notification that is counted ends exactly one wait.
fn notifications_are_exact(timeouts: [Timeout; 2], most: usize) {
    explore(FROZEN, 2, move |steps| {
        let lock = Guarded::new(steps, MutexMachine::<Adaptive>::is_idle);
        let condvar = &*Box::leak(Box::new(CondvarMachine::new()));
        assert!(condvar.is_idle());
        let waiters = timeouts.map(|timeout| {
            loom::thread::spawn(move || {
                assert!(lock.acquire(Write, Never));
                if lock.data.get() != 0 {
                    lock.machine.release(Write);
                    return 0;
                }
                let notified = condvar.wait(|| {
                    lock.machine.release(Write);
                    timeout.start()
                });
                notified.into()
            })
        });
        lock.visit(Write, Never);
        let notified = condvar.notify(most) + if most == 1 { condvar.notify(1) } else { 0 };
        assert_eq!(joined(waiters) as usize, notified);
        assert!(condvar.is_idle() && lock.machine.is_idle());
    });
}

#[test]
fn no_notification_is_lost() {
    notifications_are_exact([Never; 2], 1);
    notifications_are_exact([Never; 2], usize::MAX);
}

#[test]
fn a_timeout_does_not_swallow_a_notification() {
    notifications_are_exact([TIMEOUT, Never], 1);
}
