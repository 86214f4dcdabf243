//! The output formats. They know only [`Profile`](crate::Profile).

pub mod graph;

#[cfg(feature = "flamegraph")]
mod flamegraph;
mod folded;
#[cfg(feature = "http")]
pub(crate) mod go_text;
pub(crate) mod pprof;
pub(crate) mod rows;
