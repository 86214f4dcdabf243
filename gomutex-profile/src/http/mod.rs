//! The server for profiles, which both a program's own recorder and `cargo gomutex serve` use.

mod routes;
mod server;
mod source;

pub use routes::{Response, respond};
pub use server::{Stop, Stopped, run, stopper};
pub use source::{Served, Source};
