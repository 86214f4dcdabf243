//! One profiled run: a socket on which the shim asks its questions, and probes hand in their memory.

use std::ffi::OsString;
use std::io::{self, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Context;
use gomutex_process::symbols::Sources;
use gomutex_profile::{Profile, Tally};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};
use tempfile::TempDir;

use super::build::Builder;
use super::collect::{Arrival, Collector};
use super::{Plan, layout};

/// A peer that says nothing for this long is given up on.
const PATIENCE: Duration = Duration::from_secs(10);

/// One profiled run.
#[allow(missing_debug_implementations)]
pub struct Session {
    socket: (TempDir, PathBuf),
    builder: Arc<Builder>,
    collector: Arc<Collector>,
    sources: Sources,
    is_over: Arc<AtomicBool>,
    server: JoinHandle<()>,
}

impl Session {
    /// An error says why this build has to do without the probe.
    pub fn start(plan: &Plan<'_>) -> anyhow::Result<Self> {
        let collector = Arc::new(Collector::start());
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
        Ok(Self { socket, builder, collector, sources: sources(plan.metadata), is_over, server })
    }

    /// The start of the name of the Cargo profile to build with. It changes whenever the probe does.
    pub fn profile_name(&self) -> &str {
        self.builder.profile_name()
    }

    /// Makes `cargo` build with the probe, and what it runs report here.
    pub fn join(&self, cargo: &mut Command) {
        let clock = if self.collector.uses_counter() { layout::COUNTER_CLOCK } else { b'm' };
        let mut value = OsString::from(char::from(clock).to_string());
        value.push(&self.socket.1);
        cargo.env(layout::VARIABLE, value).env("RUSTC_WRAPPER", self.builder.wrapper());
    }

    /// The waits so far, once a program has started.
    pub fn progress(&self) -> Option<Tally> {
        self.collector.progress()
    }

    /// A profile for each process, and notes on what could not be linked.
    pub fn finish(self) -> (Vec<Profile>, Vec<String>) {
        self.is_over.store(true, SeqCst);
        if UnixStream::connect(&self.socket.1).is_ok() {
            let _ = self.server.join();
        }
        (self.collector.finish(&self.sources), self.builder.notes())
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
            scope.spawn(move || match receive(&mut stream)? {
                (text, Some(memory)) => {
                    let pid = rustix::net::sockopt::socket_peercred(&stream)?.pid.as_raw_pid();
                    collector.admit(Arrival { pid: pid as u32, memory, text });
                    Ok(())
                }
                (question, None) => stream.write_all(&builder.answer(&question)),
            });
        }
    });
}

/// A whole message, and the file that came with it.
fn receive(stream: &mut UnixStream) -> io::Result<(Vec<u8>, Option<OwnedFd>)> {
    stream.set_read_timeout(Some(PATIENCE))?;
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
