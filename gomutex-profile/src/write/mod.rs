//! The output formats. They know only [`Profile`](crate::Profile).

pub mod go_text;
pub mod graph;
pub mod pprof;
pub mod rows;

#[cfg(feature = "flamegraph")]
mod flamegraph;
mod folded;
