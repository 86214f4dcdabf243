//! Profiles and the live view over HTTP.
//!
//! | Path | Answer |
//! |---|---|
//! | `/debug/pprof/mutex`, `/debug/pprof/block` | pprof: holders, waiters; with `?debug=1`, as text |
//! | `/debug/gomutex/holders.svg`, `/debug/gomutex/waiters.svg` | flamegraphs |
//! | `/debug/gomutex/profile.json` | the whole profile, for `cargo gomutex report` |
//! | `/debug/gomutex/live`, `/debug/gomutex/live.json` | who is blocked right now |
//! | `/` | these links |
//!
//! A profile covers the time since the server started, or with `?seconds=N` the next `N` seconds,
//! up to 300. There is no authentication, and profiles show names from the program's source.
//!
//! ```
//! let server = gomutex_trace::http::serve(0)?; // on loopback; 0 picks a free port
//! println!("go tool pprof http://{}/debug/pprof/mutex", server.address());
//! # std::io::Result::Ok(())
//! ```
//!
//! `GOMUTEX_HTTP=6060` does the same with no change to the program. To answer from a server of your
//! own, call [`respond`].

mod environment;
mod server;

pub(crate) use environment::{resume_in_child, serve_for_environment};
#[doc(inline)]
pub use gomutex_profile::http::Response;
pub use server::{Server, respond, serve, serve_on};
