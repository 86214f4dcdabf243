//! Answers requests by their path and query, independently of any server.

use std::io::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use gomutex_profile::write::rows::Rows;
use gomutex_profile::write::{go_text, pprof};

use crate::text::printable;
use crate::{Profile, Recording, View, blocked_now, os};

const MAX_DELTA_SECONDS: f64 = 300.0;
/// How many requests with `seconds` may run at once. Each occupies a thread until it is answered.
const MAX_DELTAS: usize = 8;
const TEXT: &str = "text/plain; charset=utf-8";

type Writer = fn(&Profile, &mut Vec<u8>) -> io::Result<()>;

const PPROF: [(&str, View); 2] =
    [("/debug/pprof/mutex", View::Holders), ("/debug/pprof/block", View::Waiters)];
const PROFILES: [(&str, &str, Writer); 3] = [
    ("/debug/gomutex/holders.svg", "image/svg+xml", |profile, out| {
        profile.write_flamegraph(View::Holders, out)
    }),
    ("/debug/gomutex/waiters.svg", "image/svg+xml", |profile, out| {
        profile.write_flamegraph(View::Waiters, out)
    }),
    ("/debug/gomutex/profile.json", "application/json", |profile, out| profile.write_json(out)),
];
const LIVE: &str = "/debug/gomutex/live";
const LIVE_JSON: &str = "/debug/gomutex/live.json";

/// An answer to a `GET`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Response {
    /// The status code.
    pub status: u16,
    /// The value of the `Content-Type` header.
    pub content_type: &'static str,
    /// The body. With an error status, it gives the reason.
    pub body: Vec<u8>,
}

impl Response {
    pub(super) fn refusal(status: u16, reason: &str) -> Self {
        Self { status, content_type: TEXT, body: format!("{}\n", printable(reason)).into() }
    }

    fn written(
        content_type: &'static str,
        write: impl FnOnce(&mut Vec<u8>) -> io::Result<()>,
    ) -> Self {
        let mut body = Vec::new();
        match write(&mut body) {
            Ok(()) => Self { status: 200, content_type, body },
            Err(error) => Self::refusal(500, &error.to_string()),
        }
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
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    if let Some((_, view)) = PPROF.iter().find(|(known, _)| *known == path) {
        return scrape(recording, *view, query).unwrap_or_else(|refusal| refusal);
    }
    if let Some((_, content_type, write)) = PROFILES.iter().find(|(known, ..)| *known == path) {
        return match profile(recording, query) {
            Ok(profile) => Response::written(content_type, |out| write(&profile, out)),
            Err(refusal) => refusal,
        };
    }
    let waits = || blocked_now().unwrap_or_default();
    match path {
        LIVE => Response::written(TEXT, |out| match &waits()[..] {
            [] => writeln!(out, "No thread is asleep on a lock."),
            waits => waits.iter().try_for_each(|wait| writeln!(out, "{wait}")),
        }),
        LIVE_JSON => {
            Response::written("application/json", |out| Ok(serde_json::to_writer(out, &waits())?))
        }
        "/" | "/debug/pprof/" | "/debug/gomutex/" => {
            Response::written("text/html; charset=utf-8", |out| {
                writeln!(out, "<!doctype html><title>gomutex</title><ul>")?;
                let paths = PPROF.iter().map(|route| route.0).chain(PROFILES.map(|route| route.0));
                let mut paths = paths.chain([LIVE, LIVE_JSON]);
                paths.try_for_each(|path| writeln!(out, r#"<li><a href="{path}">{path}</a>"#))
            })
        }
        _ => Response::refusal(404, "no such page; / lists them"),
    }
}

fn parameter<'a>(query: &'a str, name: &str) -> Option<&'a str> {
    query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

/// Answers a request for a pprof profile, with the same parameters as Go's `net/http/pprof`.
fn scrape(recording: &Recording, view: View, query: &str) -> Result<Response, Response> {
    const BINARY: &str = "application/octet-stream";
    let debug = parameter(query, "debug").and_then(|level| level.parse::<i32>().ok());
    let is_text = debug.is_some_and(|level| level != 0);
    if parameter(query, "seconds").is_some() {
        if is_text {
            return Err(Response::refusal(400, "`seconds` cannot be combined with `debug`"));
        }
        let delta = profile(recording, query)?;
        return Ok(Response::written(BINARY, |out| delta.write_pprof(view, out)));
    }
    let mut served = os::lock(&recording.served[view as usize]);
    served.grow_to(Rows::of(&recording.snapshot(), view));
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Ok(match is_text {
        true => Response::written(TEXT, |out| go_text::write(&served, view, out)),
        false => Response::written(BINARY, |out| pprof::write(&served, now, Duration::ZERO, out)),
    })
}

fn profile(recording: &Recording, query: &str) -> Result<Profile, Response> {
    let Some(seconds) = parameter(query, "seconds") else {
        return Ok(recording.snapshot());
    };
    let seconds =
        seconds.parse().ok().filter(|seconds| *seconds > 0.0 && *seconds <= MAX_DELTA_SECONDS);
    let seconds = seconds.ok_or_else(|| {
        Response::refusal(400, "`seconds` must be a number above 0 and at most 300")
    })?;

    static DELTAS: AtomicUsize = AtomicUsize::new(0);
    if DELTAS
        .fetch_update(Relaxed, Relaxed, |running| (running < MAX_DELTAS).then_some(running + 1))
        .is_err()
    {
        return Err(Response::refusal(
            429,
            "eight requests with `seconds` are running already; try again later",
        ));
    }
    let delta = Recording::start();
    std::thread::sleep(Duration::from_secs_f64(seconds));
    DELTAS.fetch_sub(1, Relaxed);
    Ok(delta.snapshot())
}
