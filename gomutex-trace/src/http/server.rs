//! A server on a thread of its own, and answers for the program's own server.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;

use gomutex_profile::http::{self, Response, Served, Source};

use crate::{OpenWait, Profile, Recording, blocked_now, os, record};

impl Source for Recording {
    fn so_far(&self) -> Profile {
        self.snapshot()
    }

    fn during(&self, wait: &mut dyn FnMut() -> bool) -> Option<Profile> {
        let delta = Self::start();
        wait().then(|| delta.snapshot())
    }

    fn open_waits(&self) -> Vec<OpenWait> {
        blocked_now().unwrap_or_default()
    }

    fn served(&self) -> &Served {
        &self.served
    }
}

/// Answers a `GET` of `target`, a path and its query, from `recording`.
///
/// With `?seconds=N` it blocks for that long, so call it where blocking is allowed. At most eight
/// such calls run at once; more get status 429.
///
/// ```
/// use gomutex_trace::{Recording, http};
///
/// let recording = Recording::start(); // kept for as long as the server runs
/// assert_eq!(http::respond(&recording, "/debug/pprof/mutex").status, 200);
/// assert_eq!(http::respond(&recording, "/debug/pprof/mutex?seconds=-1").status, 400);
/// ```
pub fn respond(recording: &Recording, target: &str) -> Response {
    http::respond(recording, target, &|| false)
}

/// A running server, with its own recording. Dropping it stops both.
///
/// It takes 32 connections at once and answers more with status 503. A client has 5 s to send a
/// request of at most 16 KiB, and 30 s to read the answer.
#[derive(Debug)]
#[must_use = "the server stops when this is dropped"]
pub struct Server {
    address: SocketAddr,
    _stop: http::Stop,
}

impl Server {
    /// Where the server listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

/// Starts a server on `port` of the loopback interface.
///
/// # Errors
///
/// If the port cannot be bound, or no thread can be started.
pub fn serve(port: u16) -> io::Result<Server> {
    serve_on((Ipv4Addr::LOCALHOST, port).into())
}

/// Starts a server on any address. Whoever can reach it can read the profiles.
///
/// # Errors
///
/// As for [`serve`].
pub fn serve_on(address: SocketAddr) -> io::Result<Server> {
    let listener = TcpListener::bind(address)?;
    let address = listener.local_addr()?;
    let recording = Arc::new(Recording::start());
    let not_inherited = os::close_in_children(&listener);
    let (stop, stopped) = http::stopper();
    let run = move || {
        record::mute_this_thread();
        http::run(listener, recording, record::mute_this_thread, stopped, not_inherited)
            .unwrap_or_else(|error| os::warn(format_args!("cannot serve on {address}: {error}")));
    };
    os::without_signals(|| std::thread::Builder::new().name("gomutex-http".into()).spawn(run))?;
    Ok(Server { address, _stop: stop })
}
