//! The inspector's stacks, against those that the threads of `fixture.rs` report themselves.
#![cfg(all(feature = "inspect", target_os = "linux"))]
#![cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use gomutex_process::inspect::{Inspector, Observation, State};

/// Each blocked thread of the fixture, and how the name of its system call starts.
const WAITS: [(&str, &str); 15] = [
    ("sleep", "clock_nanosleep"),
    ("join", "futex"),
    ("recv", "futex"),
    ("condvar", "futex"),
    ("mutex", "futex"),
    ("park", "futex"),
    ("socket", "recvfrom"),
    ("epoll", "epoll_"),
    ("pthread", "futex"),
    ("child", "wait"),
    ("small", PAUSE),
    ("probed", PAUSE),
    ("huge", PAUSE),
    ("arguments", PAUSE),
    ("aligned", PAUSE),
];
const PAUSE: &str = if cfg!(target_arch = "x86_64") { "pause" } else { "ppoll" };

struct Fixture {
    process: Child,
    inspector: Inspector,
    /// By name, each thread's id and the return addresses that it reported.
    threads: HashMap<String, (u32, Vec<u64>)>,
    /// The return address in the records of finished calls that litter the stacks.
    litter: u64,
}

impl Fixture {
    fn start(flags: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let program = folder.path().join("fixture");
        let mut rustc = Command::new(std::env::var_os("RUSTC").unwrap_or("rustc".into()));
        rustc.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/inspect/fixture.rs"));
        rustc.args(["--edition=2024", "-Cforce-frame-pointers=yes"]).args(flags);
        assert!(rustc.arg("-o").arg(&program).status().unwrap().success());

        let mut command = Command::new(&program);
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(process.stdout.take().unwrap()).lines();
        let parse = |line: String| {
            let (name, numbers) = line.split_once(' ').unwrap();
            let numbers: Vec<u64> = numbers.split(' ').map(|word| word.parse().unwrap()).collect();
            (name.to_owned(), (numbers[0] as u32, numbers[1..].to_vec()))
        };
        let mut threads: HashMap<_, _> =
            lines.take(WAITS.len() + 3).map(|line| parse(line.unwrap())).collect();
        let litter = threads.remove("litter").unwrap().1[1];
        // The folder goes now, so every test also shows that the program's file is not needed.
        let inspector = Inspector::new(process.id());
        Self { process, inspector, threads, litter }
    }

    fn observe_until(&mut self, thread: u32, is_due: impl Fn(&Observation) -> bool) -> Observation {
        let deadline = Instant::now() + Duration::from_secs(30);
        loop {
            let seen = self.inspector.observe(thread);
            if is_due(&seen) {
                return seen;
            }
            assert!(Instant::now() < deadline, "thread {thread} stays at {seen:x?}");
            std::thread::yield_now();
        }
    }

    /// Waits until every thread is blocked at once, so that none is still waiting for standard output.
    fn settle(&mut self) {
        let mut last = Vec::new();
        for _ in 0..1000 {
            let is_blocked = |seen: &Observation| matches!(seen.state, State::Blocked { .. });
            let threads = self.inspector.threads().into_iter();
            let now: Vec<_> = threads.map(|id| self.observe_until(id, is_blocked)).collect();
            if std::mem::replace(&mut last, now) == last {
                return;
            }
        }
        panic!("the threads keep moving: {last:x?}");
    }

    /// Asserts that `stack` goes through `run` and its callers, and returns the frames within `run`.
    fn within_run<'a>(&self, name: &str, stack: &'a [u64]) -> &'a [u64] {
        let (in_run, callers) = self.threads[name].1.split_first().unwrap();
        let depth = stack.windows(callers.len()).position(|frames| frames == callers);
        let depth = depth.unwrap_or_else(|| panic!("{name}: {stack:x?} lacks {callers:x?}"));
        assert!(stack[depth - 1].abs_diff(*in_run) < 2048, "{name}: {stack:x?} skips {in_run:x}");
        &stack[..depth]
    }

    fn check_blocked_threads(&mut self) {
        self.settle();
        for (name, expected) in WAITS {
            let seen = self.inspector.observe(self.threads[name].0);
            let State::Blocked { call: Some(call) } = &seen.state else {
                panic!("{name}: {seen:x?}, {:?}", self.inspector.refusal());
            };
            assert!(call.starts_with(expected), "{name} is in {call}");
            let inner = self.within_run(name, &seen.stack);
            assert!(!inner.contains(&self.litter), "{name}: {inner:x?} has a finished call");
        }
        assert_eq!(self.inspector.observe(self.threads["deep"].0).stack.len(), 160);
    }

    fn check_running_thread(&mut self) {
        self.process.stdin.as_ref().unwrap().write_all(b"!").unwrap();
        let thread = self.threads["busy"].0;
        let seen = self.observe_until(thread, |seen| seen.state == State::Running);
        if let Some(refusal) = self.inspector.refusal() {
            assert_eq!(seen.stack, [0_u64; 0]);
            return eprintln!("skipped the stack of a running thread: {refusal}");
        }
        for _ in 0..20 {
            let seen = self.observe_until(thread, |seen| !seen.stack.is_empty());
            assert_eq!(seen.state, State::Running);
            self.within_run("busy", &seen.stack);
        }
    }

    fn check_end(&mut self) {
        let pid = self.process.id();
        // The fixture has a main thread and one for another to join, besides those that report.
        assert_eq!(self.inspector.threads().len(), self.threads.len() + 2);
        drop(self.process.stdin.take());
        assert!(self.process.wait().unwrap().success());
        assert_eq!(self.inspector.threads(), [0_u32; 0]);
        assert_eq!(self.inspector.observe(pid).state, State::Ended);
    }
}

impl Drop for Fixture {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

fn check(flags: &[&str]) {
    let mut fixture = Fixture::start(flags);
    fixture.check_blocked_threads();
    fixture.check_running_thread();
    fixture.check_end();
}

#[test]
fn stacks_are_right_in_a_debug_build() {
    check(&[]);
}

#[test]
fn stacks_are_right_in_a_release_build() {
    check(&["-O"]);
}

#[test]
fn stacks_are_right_in_a_static_program() {
    check(&["-O", "-Ctarget-feature=+crt-static", "-Crelocation-model=static"]);
}

#[test]
fn a_zombie_has_ended() {
    let mut process = Command::new("true").spawn().unwrap();
    let mut inspector = Inspector::new(process.id());
    let deadline = Instant::now() + Duration::from_secs(30);
    while inspector.observe(process.id()).state != State::Ended {
        assert!(Instant::now() < deadline);
    }
    assert_eq!(inspector.threads(), [0_u32; 0]);
    assert!(process.wait().unwrap().success());
}

#[test]
fn a_thread_of_another_process_is_not_looked_at() {
    let mut inspector = Inspector::new(u32::MAX);
    let seen = inspector.observe(std::process::id());
    assert_eq!((seen.state, seen.stack, inspector.refusal()), (State::Ended, Vec::new(), None));
}
