//! The profiler at its limits.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use gomutex::hooks::{Event, Hooks, Labelled, Profiler};
use gomutex::policy::Adaptive;
use gomutex::trace::{Recording, View};
use gomutex::{Mutex, MutexWith};
use gomutex_tests::queue::spawn_until_asleep;
use gomutex_tests::threads::{join, on_threads, wait_until};

pub fn run(which: &str) {
    match which {
        "locks-and-threads" => locks_and_threads(),
        "names" => names(),
        "subscriber" => subscriber(),
        "own-subscriber" => own_subscriber(),
        _ => unreachable!(),
    }
}

/// One contention, with no need for a second thread.
fn time_out(lock: &Mutex<()>) {
    let _guard = lock.lock();
    assert!(lock.try_lock_for(Duration::ZERO).is_none());
}

fn locks_and_threads() {
    let recording = Recording::start_with_holds();
    (0..1_000_000).for_each(|_| time_out(&Box::new(Mutex::named("short-lived", ()))));
    for _ in 0..10_000 {
        std::thread::spawn(|| time_out(&Mutex::named("in a thread", ()))).join().unwrap();
    }
    // Before any symbols are read, which costs what the program's debug information does.
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let peak = status.lines().find_map(|line| {
        line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok()
    });
    assert!(peak.unwrap() < 32 << 10, "{peak:?} kB");
    let profile = recording.finish();
    assert_eq!(
        ["short-lived", "in a thread"].map(|name| profile.lock(name).unwrap().contentions()),
        [1_000_000, 10_000]
    );
}

fn names() {
    let recording = Recording::start();
    (0..3000).for_each(|number| time_out(&Mutex::named(format!("lock {number}").leak(), ())));
    let profile = recording.finish();
    assert_eq!(profile.contentions(), 3000);
    let other = profile.lock("[other]").unwrap();
    assert_eq!(other.contentions(), 3000 - 2048);
    assert_eq!(other.sites(View::Holders)[0].1.delay, other.delay());
}

/// The global subscriber writes under a gomutex, which the program contends on too.
fn subscriber() {
    static LOG: Mutex<Vec<u8>> = Mutex::named("log", Vec::new());
    static ORDERS: Mutex<()> = Mutex::named("orders", ());
    struct Writer;
    impl Write for Writer {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            let mut log = LOG.lock();
            std::thread::sleep(Duration::from_micros(200));
            log.write(bytes)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    // It only tries the lock, since a wait would be logged too.
    let wait_for_log = |text| {
        wait_until(text, || {
            LOG.try_lock().is_some_and(|log| String::from_utf8_lossy(&log).contains(text))
        });
    };
    tracing_subscriber::fmt().with_writer(|| Writer).without_time().init();
    gomutex::trace::set_slow_wait(Duration::from_nanos(1));
    let recording = Recording::start();

    // While any thread has a scoped subscriber, tracing shows none to a thread that is inside one.
    let global = tracing::dispatcher::get_default(Clone::clone);
    tracing::dispatcher::with_default(&global, || {
        tracing::dispatcher::get_default(|_| time_out(&Mutex::named("inside", ())));
    });
    wait_for_log("inside");

    // The waiter holds the log's lock when its event falls due.
    let guard = ORDERS.lock();
    let waiter = spawn_until_asleep(|| {
        tracing::info_span!("checkout", id = 7).in_scope(|| drop((LOG.lock(), ORDERS.lock())))
    });
    drop(guard);
    join(waiter);
    on_threads(4, |_| (0..20).for_each(|_| tracing::info!("busy")));

    starve_a_waiter();
    wait_for_log(r#"lock starvation lock="hogged""#);
    drop(recording.finish());
    io::stdout().write_all(&LOG.lock()).unwrap();
}

/// Wakes a waiter that has waited long, and holds it back until the lock has been taken again.
fn starve_a_waiter() {
    static RETAKEN: AtomicBool = AtomicBool::new(false);
    static STARVING: AtomicBool = AtomicBool::new(false);
    struct LosesTheRace;
    impl Hooks for LosesTheRace {
        type Label = Labelled;
        type PerLock = ();
        type PerAcquisition = ();
        type PerWait = ();
        const NEW_LOCK: () = ();

        fn woken(_: &Event<'_, ()>, (): &mut ()) {
            wait_until("the lock is taken again", || RETAKEN.load(SeqCst));
        }

        fn starvation_entered(_: &Event<'_, ()>, (): &mut ()) {
            STARVING.store(true, SeqCst);
        }
    }
    static HOGGED: MutexWith<(), Adaptive, (Profiler, LosesTheRace)> =
        MutexWith::named("hogged", ());

    let guard = HOGGED.lock();
    let waiter = spawn_until_asleep(|| drop(HOGGED.lock()));
    // Past the threshold of starvation.
    std::thread::sleep(Duration::from_millis(2));
    drop(guard);
    let guard = HOGGED.lock();
    RETAKEN.store(true, SeqCst);
    wait_until("the waiter starves", || STARVING.load(SeqCst));
    drop(guard);
    join(waiter);
}

/// A subscriber that waits for a gomutex while it holds the lock that guards its spans.
fn own_subscriber() {
    use tracing::span::{Attributes, Id, Record};

    #[derive(Default)]
    struct Own(std::sync::Mutex<()>);

    impl tracing::Subscriber for Own {
        fn event(&self, event: &tracing::Event<'_>) {
            let _state = self.0.lock().unwrap();
            if event.metadata().target() != "gomutex" {
                time_out(&Mutex::new(()));
            }
        }

        fn current_span(&self) -> tracing_core::span::Current {
            let _state = self.0.try_lock().unwrap_or_else(|_| std::process::abort());
            tracing_core::span::Current::none()
        }

        fn enabled(&self, _: &tracing::Metadata<'_>) -> bool {
            true
        }

        fn new_span(&self, _: &Attributes<'_>) -> Id {
            Id::from_u64(1)
        }

        fn record(&self, _: &Id, _: &Record<'_>) {}
        fn record_follows_from(&self, _: &Id, _: &Id) {}
        fn enter(&self, _: &Id) {}
        fn exit(&self, _: &Id) {}
    }

    tracing::subscriber::set_global_default(Own::default()).unwrap();
    gomutex::trace::set_slow_wait(Duration::from_nanos(1));
    let recording = Recording::start();
    tracing::info!("waits inside the subscriber");
    assert_eq!(recording.finish().contentions(), 1);
}
