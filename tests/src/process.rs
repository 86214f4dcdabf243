//! Running programs, with a deadline.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

/// Long enough for a build that has to wait for other tests' builds.
const DEADLINE: Duration = Duration::from_secs(600);

/// A program that was started in a process group of its own. Dropping this kills the group.
#[derive(Debug)]
pub struct Running {
    child: Child,
    output: TempDir,
}

/// What a program left.
#[derive(Debug)]
pub struct Finished {
    /// How it ended.
    pub status: ExitStatus,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
}

/// Starts `command` with `input` on its standard input.
pub fn start_with(command: &mut Command, input: &str) -> Running {
    heed_the_keyboard(command);
    let output = TempDir::new().unwrap();
    fs::write(output.path().join("in"), input).unwrap();
    let create = |name| Stdio::from(File::create(output.path().join(name)).unwrap());
    command
        .stdin(File::open(output.path().join("in")).unwrap())
        .stdout(create("out"))
        .stderr(create("err"));
    Running { child: command.env("RUST_BACKTRACE", "0").process_group(0).spawn().unwrap(), output }
}

/// Starts `command`.
pub fn start(command: &mut Command) -> Running {
    start_with(command, "")
}

/// Runs `command` to its end.
#[track_caller]
pub fn run(command: &mut Command) -> Finished {
    start(command).finish()
}

impl Running {
    fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path().join(name)).unwrap()).into_owned()
    }

    #[track_caller]
    fn poll<T>(&mut self, mut step: impl FnMut(&mut Self) -> Option<T>) -> T {
        let start = Instant::now();
        loop {
            if let Some(result) = step(self) {
                return result;
            }
            assert!(start.elapsed() < DEADLINE, "the program is stuck:\n{}", self.read("err"));
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Waits until the program has printed `text`, and returns all of that stream so far.
    #[track_caller]
    pub fn wait_for(&mut self, text: &str) -> String {
        self.poll(|this| {
            let has_ended = this.child.try_wait().unwrap().is_some();
            let found = ["out", "err"]
                .map(|name| this.read(name))
                .into_iter()
                .find(|output| output.contains(text));
            assert!(
                found.is_some() || !has_ended,
                "the program ended without {text:?}:\n{}",
                this.read("err")
            );
            found
        })
    }

    /// Signals the program alone.
    pub fn signal(&self, signal: i32) {
        kill(self.child.id() as i32, signal);
    }

    /// Signals it as from outside its PID namespace, where the sender's number is zero.
    #[allow(unsafe_code)]
    pub fn signal_from_outside(&self, signal: i32) {
        // SAFETY: zeros are a valid `siginfo_t`, and the call only reads it.
        unsafe {
            let mut info: libc::siginfo_t = std::mem::zeroed();
            (info.si_signo, info.si_code) = (signal, libc::SI_QUEUE);
            libc::syscall(libc::SYS_rt_sigqueueinfo, self.child.id(), signal, &raw const info);
        }
    }

    /// Signals the program and all that it started, as a terminal does.
    pub fn signal_group(&self, signal: i32) {
        kill(-(self.child.id() as i32), signal);
    }

    /// Waits for the program to end.
    #[track_caller]
    pub fn finish(mut self) -> Finished {
        let status = self.poll(|this| this.child.try_wait().unwrap());
        Finished { status, stdout: self.read("out"), stderr: self.read("err") }
    }
}

/// A shell's background jobs ignore these signals, and so would every program that a test starts.
#[allow(unsafe_code)]
fn heed_the_keyboard(command: &mut Command) {
    let restore = || {
        for signal in [libc::SIGINT, libc::SIGQUIT] {
            // SAFETY: the default action needs no handler.
            unsafe { libc::signal(signal, libc::SIG_DFL) };
        }
        Ok(())
    };
    // SAFETY: `signal` may be called between fork and exec.
    unsafe { command.pre_exec(restore) };
}

#[allow(unsafe_code)]
fn kill(target: i32, signal: i32) {
    // SAFETY: `kill` touches no memory.
    unsafe { libc::kill(target, signal) };
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.child.try_wait().is_ok_and(|status| status.is_none()) {
            self.signal_group(libc::SIGKILL);
            let _ = self.child.wait();
        }
    }
}

impl Finished {
    /// Asserts the exit code.
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(
            self.status.code(),
            Some(code),
            "{}\n{}\n{}",
            self.status,
            self.stdout,
            self.stderr
        );
        self
    }
}

/// Asserts that `text` contains each of `parts`.
#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}
