//! What the tests share.

pub mod process;
pub mod project;
pub mod queue;
// This file is a link to the lock tests' own, since a package cannot name a path outside itself.
pub mod threads;

/// The Rust examples in the manual and in the crates' READMEs.
#[cfg(all(doctest, feature = "trace"))]
#[doc = include_str!("../../README.md")]
#[doc = include_str!("../../gomutex/README.md")]
#[doc = include_str!("../../gomutex-profile/README.md")]
#[doc = include_str!("../../gomutex-trace/README.md")]
#[doc = include_str!("../../docs/migrating.md")]
#[doc = include_str!("../../docs/mistakes.md")]
#[doc = include_str!("../../docs/trace.md")]
pub struct Manual;
