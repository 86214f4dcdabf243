//! The run-time checks. Each test runs again in a process of its own, whose stderr it reads.
#![allow(unsafe_code)]

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread;

use gomutex::{
    Condvar, Mutex, ReentrantMutex, RwLock, RwLockUpgradableReadGuard, Sharded, bare, contended,
};
use gomutex_tests::process::{Finished, assert_has, run};
use gomutex_tests::queue::spawn_until_asleep;
use gomutex_tests::threads::{join, leak, on_threads, panic_message, within_deadline};

/// Runs `program` in a child, with `GOMUTEX_CHECK` set to `mode`.
fn alone(mode: &str, program: fn()) -> Finished {
    run(&mut child(mode, program))
}

fn child(mode: &str, program: fn()) -> Command {
    if std::env::var_os("GOMUTEX_CHECK").is_some() {
        within_deadline(program);
        std::process::exit(0);
    }
    let test = thread::current().name().unwrap().to_owned();
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([&test, "--exact", "--nocapture", "--test-threads=2"]).env("GOMUTEX_CHECK", mode);
    command
}

/// Asserts that `program` runs on after exactly one report, and that the report has `parts`.
#[track_caller]
fn assert_one_report(program: fn(), parts: &[&str]) -> String {
    let report = alone("", program).exits(0).stderr;
    assert_eq!(report.matches("gomutex: ").count(), 1, "{report}");
    assert_has(&report, parts);
    report
}

/// `file:line` of the line in this file that ends with the comment `// mark`.
fn at(mark: &str) -> String {
    let line = include_str!("check.rs")
        .lines()
        .position(|line| line.ends_with(&format!("// {mark}")))
        .unwrap();
    format!("{}:{}:", file!(), line + 1)
}

fn unlock_elsewhere() {
    static LOCK: bare::Mutex = bare::Mutex::named("baton");
    for _ in 0..3 {
        LOCK.lock(); // locker
        // gomutex-allow: cross_thread_unlock
        let unlock = || LOCK.unlock(); // unlocker
        join(thread::Builder::new().name("helper".into()).spawn(unlock).unwrap());
    }
}

#[test]
fn an_unlock_by_another_thread_is_reported_once_with_both_threads_and_lines() {
    assert_one_report(
        unlock_elsewhere,
        &[
            "`baton` is unlocked by a thread that did not lock it",
            "\"helper\"",
            &at("locker"),
            &at("unlocker"),
        ],
    );
}

#[test]
fn reports_can_be_made_to_fail_a_test() {
    assert_has(
        &alone("panic", unlock_elsewhere).exits(101).stderr,
        &["did not lock it", &format!("panicked at {}", at("unlocker"))],
    );
}

#[test]
fn a_read_released_by_another_thread_is_reported() {
    let program = || {
        let lock = leak(bare::RwLock::new());
        lock.read_lock();
        within_deadline(|| lock.read_unlock());
        lock.lock();
    };
    assert_one_report(program, &["did not lock it"]);
}

#[test]
fn a_lock_that_moved_while_held_is_reported() {
    let program = || {
        let lock = bare::Mutex::named("mover");
        lock.lock(); // before the move
        // gomutex-allow: copied_guard
        leak(lock).unlock();
    };
    assert_one_report(
        program,
        &["`mover` was moved or copied while it was held", &at("before the move")],
    );
}

#[test]
fn waiting_for_a_copy_of_a_held_lock_panics() {
    let lock = Mutex::new(0);
    let _guard = lock.lock();
    // SAFETY: the data is `Copy`, and nobody waits on the lock.
    let copy = unsafe { std::ptr::read(&lock) }; // gomutex-allow: copied_guard
    assert_has(&within_deadline(move || panic_message(|| copy.lock())), &["moved or copied"]);
}

#[test]
fn a_guard_released_twice_is_reported() {
    let program = || {
        let lock = Mutex::named("twice", ());
        let guard = lock.lock(); // copied
        // SAFETY: no data is reached through either copy.
        drop(unsafe { std::ptr::read(&guard) }); // gomutex-allow: copied_guard
        assert_eq!(panic_message(|| drop(guard)), "unlock of unlocked mutex");
        assert!(lock.try_lock().is_some());
    };
    assert_one_report(program, &["a guard of `twice` is released twice", &at("copied")]);
}

#[contended]
fn countdown(steps: u32) {
    (0..steps).for_each(countdown);
}

#[test]
fn certain_deadlocks_on_one_thread_panic() {
    fn twice<A, B>(first: impl FnOnce() -> A, second: impl FnOnce() -> B) -> String {
        let _held = first();
        panic_message(second)
    }
    within_deadline(|| {
        let (mutex, rwlock) = (Mutex::named("m", ()), RwLock::new(()));
        let first = || mutex.lock(); // first
        let again = || mutex.lock(); // again
        assert_has(
            &twice(first, again),
            &["deadlock: `m` is locked twice", &at("first"), &at("again")],
        );
        assert_has(&twice(|| rwlock.read(), || rwlock.write()), &["locked twice"]);
        assert_has(&twice(|| rwlock.write(), || rwlock.read()), &["locked twice"]);
        assert_has(
            &twice(
                || rwlock.read(),
                || RwLockUpgradableReadGuard::upgrade(rwlock.try_upgradable_read().unwrap()),
            ),
            &["locked twice"],
        );
        assert_has(&panic_message(|| countdown(1)), &["`countdown` is locked twice"]);

        let shards = Sharded::<Mutex<()>>::named("s", 1, || ());
        assert_has(&twice(|| shards.lock("a"), || shards.lock("b")), &["`s #0`", "lock_many"]);
        // Past the limit of the thread's list.
        let many = Sharded::<Mutex<()>>::new(200, || ());
        assert_has(
            &twice(|| many.lock_all(), || many.iter().last().unwrap().lock()),
            &["locked twice"],
        );
        assert!(!mutex.is_locked() && !rwlock.is_locked());
    });
}

#[test]
fn a_second_read_is_reported_with_no_writer_in_sight() {
    let program = || {
        let lock = RwLock::named("config", ());
        (0..3).for_each(|_| drop((lock.read(), lock.read())));
    };
    assert_one_report(program, &["second read of `config`"]);
}

#[test]
fn a_second_read_behind_a_writer_panics() {
    let program = || {
        let lock = leak(RwLock::new(()));
        let first = lock.read();
        let writer = spawn_until_asleep(|| drop(lock.write()));
        assert_has(&panic_message(|| lock.read()), &["threads wait for each other"]);
        drop(first);
        join(writer);
    };
    alone("", program).exits(0);
}

#[test]
fn a_cycle_of_classes_is_found_from_a_run_that_did_not_deadlock() {
    let program = || {
        // Each pair is of fresh instances, on a thread of its own.
        let lock = |name| leak(Mutex::named(name, ()));
        for _ in 0..3 {
            within_deadline(move || drop((lock("a").lock(), lock("b").lock()))); // a then b
            within_deadline(move || drop((lock("b").lock(), lock("c").lock()))); // b then c
            within_deadline(move || drop((lock("c").lock(), lock("a").lock()))); // c then a
        }
    };
    assert_one_report(
        program,
        &["lock-order inversion", &at("a then b"), &at("b then c"), &at("c then a")],
    );
}

#[test]
fn two_instances_of_a_class_in_both_orders_are_reported() {
    let program = || {
        let [one, other] = [(); 2].map(|()| Mutex::named("account", ()));
        drop((one.lock(), other.lock()));
        drop((other.lock(), one.lock()));
    };
    assert_one_report(program, &["lock-order inversion", "`account`"]);
}

#[derive(Default)]
struct Vault {
    open: RwLock<u8>,
    secrets: RwLock<u8>,
    audit: RwLock<u8>,
}

fn shared(value: u8) -> Arc<Mutex<u8>> {
    Arc::new(Mutex::new(value))
}

#[test]
fn orders_that_cannot_deadlock_raise_no_alarm() {
    let program = || {
        let ways: [fn() -> Arc<Mutex<u8>>; 2] = [Arc::default, || shared(0)];
        for make in ways {
            let (first, middle, last) = (make(), Mutex::new(()), make());
            drop((first.lock(), middle.lock()));
            drop((middle.lock(), last.lock()));
        }
        let (vault, [one, other]) = (Vault::default(), [(); 2].map(|()| Mutex::new(())));
        drop((vault.open.write(), one.lock()));
        drop((other.lock(), vault.audit.write()));

        let [gate, a, b] = ["gate", "a", "b"].map(|name| Mutex::named(name, ()));
        drop((gate.lock(), a.lock(), b.lock()));
        drop((gate.lock(), b.lock(), a.lock()));

        let [x, y] = ["x", "y"].map(|name| RwLock::named(name, ()));
        drop((x.read(), y.read()));
        drop((y.read(), x.read()));
        drop(x.write());
    };
    assert_eq!(alone("panic", program).exits(0).stderr, "");
}

#[test]
fn an_outer_lock_that_is_only_read_keeps_nobody_apart() {
    let program = || {
        let [gate, a, b] = ["gate", "a", "b"].map(|name| RwLock::named(name, ()));
        drop((gate.write(), a.write(), b.write()));
        drop((gate.read(), b.write(), a.write()));
        drop((gate.read(), a.write(), b.write())); // beside another reader
    };
    assert_one_report(program, &["lock-order inversion", &at("beside another reader")]);
}

#[test]
fn reads_in_both_orders_are_reported_once_both_locks_have_writers() {
    let program = || {
        let vault = Vault::default();
        drop((vault.open.read(), vault.audit.read())); // one read order
        drop((vault.audit.read(), vault.open.read())); // the other read order
        drop(vault.open.write());
        drop(vault.audit.write());
    };
    assert_one_report(program, &[&at("one read order"), &at("the other read order")]);
}

#[test]
fn a_cycle_of_three_derived_fields_is_found_among_many_passing_locks() {
    let program = || {
        let outer = Mutex::new(());
        (0..20_000).for_each(|_| drop((outer.lock(), Mutex::new(()).lock())));
        let vault = Vault::default();
        drop((vault.open.write(), vault.secrets.write())); // open, secrets
        drop((vault.secrets.write(), vault.audit.write())); // secrets, audit
        drop((vault.audit.write(), vault.open.write())); // audit, open
    };
    assert_one_report(program, &[&at("open, secrets"), &at("secrets, audit"), &at("audit, open")]);
}

#[test]
fn two_values_of_one_struct_that_take_their_fields_in_opposite_orders_are_reported() {
    let program = || {
        let [one, other] = [(); 2].map(|()| (Mutex::new(()), Mutex::new(())));
        drop((one.0.lock(), one.1.lock()));
        drop((other.1.lock(), other.0.lock()));
    };
    assert_one_report(program, &["lock-order inversion"]);
}

#[test]
fn a_read_by_a_flag_is_checked_like_any_other() {
    let program = || {
        let (routes, other) = (gomutex::ReadMostly::named("routes", ()), Mutex::new(()));
        (0..300).for_each(|_| drop(routes.read()));
        drop((routes.read(), other.lock())); // by a flag
        drop((other.lock(), routes.write()));
    };
    assert_one_report(program, &["lock-order inversion", "`routes`", &at("by a flag")]);
}

#[test]
fn two_keys_are_reported_though_their_shards_differ() {
    let program = || {
        let map = Sharded::<RwLock<()>>::named("map", 64, || ());
        let other = (1..).find(|key| map.shard_index(key) != map.shard_index(0)).unwrap();
        let _first = map.write(0); // first key
        // gomutex-allow: double_lock
        let _second = map.write(other); // second key
    };
    let report = assert_one_report(program, &[&at("first key"), &at("second key"), "write_many"]);
    assert!(!report.contains("lock_many"), "{report}");
}

#[test]
fn a_wait_that_stays_stuck_says_who_holds_what() {
    let program = || {
        let (pool, mine) = (leak(Mutex::named("pool", ())), Mutex::named("mine", ()));
        let _held = pool.lock(); // held over the join
        join(thread::spawn(move || drop((mine.lock(), pool.lock())))); // stuck
    };
    let mut child = child("panic", program).stderr(Stdio::piped()).spawn().unwrap();
    // The child's own deadline ends its output if no notice comes.
    let lines = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    let notice: String = lines.take_while(|line| !line.contains("help:")).collect();
    child.kill().and_then(|()| child.wait()).unwrap();
    let parts = ["`pool` seems stuck", "holding `mine`", &at("stuck"), &at("held over the join")];
    assert_has(&notice, &parts);
}

#[test]
fn behind_a_helper_the_callers_are_shown() {
    #[inline(never)]
    fn helper(lock: &Mutex<u8>) -> gomutex::MutexGuard<'_, u8> {
        lock.lock()
    }
    #[inline(never)]
    fn inner_caller(lock: &Mutex<u8>) {
        *helper(lock) += 1;
    }
    let lock = Mutex::new(0);
    let _held = helper(&lock);
    assert_has(&panic_message(|| inner_caller(&lock)), &["::inner_caller", "#[track_caller]"]);
}

#[test]
fn panics_point_at_the_programs_line() {
    let program = || {
        let (left, right) = (leak(Mutex::named("left", ())), leak(Mutex::named("right", ())));
        let held = left.lock();
        panic_message(|| left.lock()); // panics at once
        let other = spawn_until_asleep(|| drop((right.lock(), left.lock())));
        panic_message(|| right.lock()); // panics in its wait
        drop(held);
        join(other);
    };
    let stderr = alone("", program).exits(0).stderr;
    for mark in ["panics at once", "panics in its wait"] {
        assert_has(&stderr, &[&format!("panicked at {}", at(mark))]);
    }
    assert_eq!(stderr.matches("panicked at").count(), 2, "{stderr}");
}

#[test]
fn a_real_deadlock_panics_instead_of_hanging() {
    let program = || {
        let (left, right) = (leak(Mutex::named("left", ())), leak(Mutex::named("right", ())));
        let held = left.lock();
        let other = spawn_until_asleep(|| drop((right.lock(), left.lock())));
        assert_has(
            &panic_message(|| right.lock()),
            &["threads wait for each other", "waits for `left`", "waits for `right`"],
        );
        drop(held);
        join(other);
    };
    alone("", program).exits(0);
}

#[test]
fn correct_programs_raise_no_alarm() {
    let program = || {
        let (a, b) = (Mutex::new(()), RwLock::new(()));
        drop((a.lock(), b.write()));
        drop((b.write(), a.try_lock()));
        drop((b.write(), a.try_lock_for(std::time::Duration::ZERO)));
        RwLockUpgradableReadGuard::upgrade(b.upgradable_read()).clone_from(&());
        Condvar::new().wait_for(&mut a.lock(), std::time::Duration::ZERO);
        let (upgradable, meanwhile) = (b.upgradable_read(), Mutex::new(()));
        drop((meanwhile.lock(), RwLockUpgradableReadGuard::upgrade(upgradable)));
        for _ in 0..2 {
            let _outer = a.lock();
            bare::Mutex::named("dropped while held").lock();
        }
        let reentrant = ReentrantMutex::new(());
        drop((reentrant.lock(), reentrant.lock()));

        let baton = leak(bare::Mutex::for_handover("baton"));
        baton.lock();
        within_deadline(|| baton.unlock());
        let at_rest = bare::Mutex::new();
        at_rest.lock();
        at_rest.unlock();
        leak(at_rest).lock();

        let shards = leak(Sharded::<RwLock<u8>>::new(100, || 0));
        let pair = leak([(); 2].map(|()| Mutex::new(())));
        on_threads(6, |thread| {
            for key in 0..100 {
                drop(shards.write_many([key, thread]));
                drop(if key % 2 == 0 {
                    shards.read_all()
                } else {
                    shards.read_many([thread, key])
                });
                drop((pair[0].lock(), pair[1].lock()));
            }
        });
    };
    assert_eq!(alone("panic", program).exits(0).stderr, "");
}

#[test]
fn another_hooks_panic_does_not_leave_the_lock_listed_as_held() {
    use gomutex::hooks::{DefaultHooks, Event, Hooks, Labelled};

    struct Fails;

    impl Hooks for Fails {
        type Label = Labelled;
        type PerLock = ();
        type PerAcquisition = ();
        type PerWait = ();
        const NEW_LOCK: () = ();

        fn acquired(_: &Event<'_, ()>, _: &mut ()) {
            panic!("hook failed");
        }
    }

    let lock = gomutex::MutexWith::<(), gomutex::policy::Adaptive, (DefaultHooks, Fails)>::new(());
    assert_eq!([(); 2].map(|()| panic_message(|| lock.lock())), ["hook failed"; 2]);
}
