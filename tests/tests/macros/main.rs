//! `#[contended]` on ordinary Rust. Its output must be as clean as these lints demand.
#![forbid(unsafe_code)]
#![deny(warnings, unused_qualifications, unreachable_pub, clippy::pedantic)]

mod functions;
mod statics;
mod structs;
