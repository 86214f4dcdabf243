//! One profiled run: a socket on which the shim asks its questions, and probes hand in their memory.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle, ScopedJoinHandle};
use std::time::Duration;

use anyhow::Context;
use gomutex_process::symbols::Sources;
use gomutex_profile::{Coverage, Profile, Tally};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};
use tempfile::TempDir;

use super::build::Builder;
use super::collect::{Arrival, Collector};
use super::layout::{self, option};
use super::{Checked, Fallback, Plan, Source, check, service};

/// A peer that says nothing for this long is given up on.
const READ_TIMEOUT: Duration = Duration::from_secs(10);

/// One profiled run.
#[allow(missing_debug_implementations)]
pub struct Session {
    socket: (TempDir, PathBuf),
    builder: Arc<Builder>,
    collector: Arc<Collector>,
    counts_holds: bool,
    is_over: Arc<AtomicBool>,
    server: JoinHandle<()>,
}

impl Session {
    /// An error says why this build has to do without the probe.
    pub fn start(plan: &Plan<'_>) -> anyhow::Result<Self> {
        let collector =
            Arc::new(Collector::start(sources(plan.metadata), plan.purpose, plan.runs_tests));
        let builder = Arc::new(Builder::new(plan)?);
        // A socket's path must be short, which `TMPDIR` need not be.
        let bind = |parent: PathBuf| -> io::Result<_> {
            let folder = tempfile::Builder::new().prefix("gomutex-").tempdir_in(parent)?;
            let path = std::path::absolute(folder.path().join("s"))?;
            Ok((UnixListener::bind(&path)?, (folder, path)))
        };
        let (listener, socket) = bind(std::env::temp_dir())
            .or_else(|_| bind("/tmp".into()))
            .context("cannot make a socket in the temporary folder")?;

        let is_over = Arc::new(AtomicBool::new(false));
        let shared = (builder.clone(), collector.clone(), is_over.clone());
        let server = thread::spawn(move || serve(&listener, &shared.0, &shared.1, &shared.2));
        Ok(Self { socket, builder, collector, counts_holds: plan.counts_holds, is_over, server })
    }

    /// The start of the name of the Cargo profile to build with. It changes whenever the probe does.
    pub fn profile_name(&self) -> &str {
        self.builder.profile_name()
    }

    /// Makes `cargo` build with the probe, and what it runs report here.
    pub fn join(&self, cargo: &mut Command) {
        let clock = if self.collector.uses_counter() { layout::COUNTER_CLOCK } else { b'm' };
        // Until the command has heard that a program is optimised, the probe takes whole stacks.
        let options = option::DEEP_STACKS | if self.counts_holds { option::COUNT_ALL } else { 0 };
        let mut value = OsString::from(format!("{}{options}", char::from(clock)));
        value.push(&self.socket.1);
        self.builder.wrap(cargo.env(layout::VARIABLE, value));
    }

    /// The waits so far, once a program has started.
    pub fn progress(&self) -> Option<Tally> {
        self.collector.progress()
    }

    /// For each running process that may be deadlocked, a profile of the waits that it is stuck in. This
    /// may take as long as reading the programs' symbols.
    pub fn stuck(&self) -> Vec<Profile> {
        self.collector.stuck()
    }

    /// The processes of this run's build that are running now. After Cargo has exited, these are daemons.
    pub fn running_programs(&self) -> Vec<u32> {
        let (socket, folder) = (self.socket.1.as_os_str().as_bytes(), self.builder.profile_name());
        let is_ours = |pid: &u32| {
            let program = std::fs::read_link(format!("/proc/{pid}/exe")).unwrap_or_default();
            let variables = || std::fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
            program.iter().any(|part| part.as_bytes().starts_with(folder.as_bytes()))
                && variables().split(|byte| *byte == 0).any(|variable| variable.ends_with(socket))
        };
        let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        entries
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .filter(is_ours)
            .collect()
    }

    /// What to do about a build that has failed, if the probe may be the cause.
    pub fn fallback(&self) -> Option<Fallback> {
        self.builder.fallback().cloned()
    }

    /// Copies a service that this session has built to `to`, with what a command needs to ask it. Returns
    /// which crates' locks it watches.
    pub fn deliver(&self, program: &Path, to: &Path) -> anyhow::Result<Coverage> {
        let mut note = self.builder.note(program).context("it was not built with the probe")?;
        note.coverage.probed = true;
        let coverage = note.coverage.clone();
        service::deliver(program, to, note, self.collector.sources()).map(|()| coverage)
    }

    /// A profile for each process.
    pub fn finish(self) -> Vec<Profile> {
        self.close().finish()
    }

    /// What could hang in the programs of a build for checking. This needs some megabytes of stack.
    pub fn conclude(self, source: Source<'_>) -> Checked {
        check::conclude(self.close().evidence(source))
    }

    /// Takes in the programs that have yet to be heard, and then no more.
    fn close(self) -> Arc<Collector> {
        self.is_over.store(true, SeqCst);
        if UnixStream::connect(&self.socket.1).is_ok() {
            let _ = self.server.join();
        }
        self.collector
    }
}

fn sources(metadata: &cargo_metadata::Metadata) -> Sources {
    let foreign = metadata.packages.iter().filter(|package| package.source.is_some());
    let dependencies = foreign.filter_map(|package| {
        let name = format!("{}-{}", package.name, package.version);
        Some((package.manifest_path.parent()?.into(), name))
    });
    Sources { root: metadata.workspace_root.clone().into(), dependencies: dependencies.collect() }
}

fn serve(listener: &UnixListener, builder: &Builder, collector: &Collector, is_over: &AtomicBool) {
    thread::scope(|scope| {
        let mut latest = HashMap::<u32, ScopedJoinHandle<'_, io::Result<()>>>::new();
        loop {
            // Programs that have come and gone may still be in the queue.
            let is_draining = is_over.load(SeqCst) && listener.set_nonblocking(true).is_ok();
            let mut stream = match listener.accept() {
                Ok((stream, _)) => stream,
                Err(_) if is_draining => return,
                Err(_) => {
                    thread::sleep(Duration::from_millis(10));
                    continue;
                }
            };
            let Ok(peer) = rustix::net::sockopt::socket_peercred(&stream) else { continue };
            let pid = peer.pid.as_raw_pid() as u32;
            // One process's probes are admitted in order, or its program would seem to follow its library.
            latest.retain(|_, thread| !thread.is_finished());
            let earlier = latest.remove(&pid);
            let handle = move || match receive(&mut stream)? {
                (text, Some(memory)) => {
                    _ = earlier.map(ScopedJoinHandle::join);
                    let paths = text.strip_prefix(b"probe\0").unwrap_or_default();
                    admit(builder, collector, pid, memory, paths);
                    Ok(())
                }
                (question, None) => stream.write_all(&builder.answer(&question)),
            };
            latest.insert(pid, scope.spawn(handle));
        }
    });
}

/// `paths` are those of the file that has the probe and of the program, with a zero between them.
fn admit(builder: &Builder, collector: &Collector, pid: u32, memory: OwnedFd, paths: &[u8]) {
    let mut paths = paths.split(|byte| *byte == 0).map(OsStr::from_bytes);
    let [file, program] = [(); 2].map(|()| Path::new(paths.next().unwrap_or_default()));
    // Build scripts and macros have the probe too, but are not the program.
    let name = file.file_name().unwrap_or_default().to_string_lossy().replace('_', "-");
    if name.starts_with("build-script-") {
        return;
    }
    let (mut coverage, is_optimised) = match builder.note(file) {
        Some(note) if note.is_macro => return,
        Some(note) => (note.coverage, !note.is_unoptimised),
        None => (Coverage::default(), false),
    };
    (coverage.probed, coverage.knows_holders) = (true, true);
    collector.admit(Arrival { pid, memory, file, program, coverage, is_optimised });
}

/// A whole message, and the file that came with it.
fn receive(stream: &mut UnixStream) -> io::Result<(Vec<u8>, Option<OwnedFd>)> {
    stream.set_read_timeout(Some(READ_TIMEOUT))?;
    let (mut text, mut space) =
        (vec![0; 1 << 16], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
    let mut extras = RecvAncillaryBuffer::new(&mut space);
    let first = rustix::io::retry_on_intr(|| {
        rustix::net::recvmsg(
            &*stream,
            &mut [IoSliceMut::new(&mut text)],
            &mut extras,
            RecvFlags::CMSG_CLOEXEC,
        )
    })?;
    text.truncate(first.bytes);
    let file = extras.drain().find_map(|extra| match extra {
        RecvAncillaryMessage::ScmRights(mut files) => files.next(),
        _ => None,
    });
    // A probe sends everything at once, and a child that it forks may keep the socket open.
    if file.is_none() {
        stream.read_to_end(&mut text)?;
    }
    Ok((text, file))
}
