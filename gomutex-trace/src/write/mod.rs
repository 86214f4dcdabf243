//! The output formats. They know only [`Profile`](crate::Profile).

pub mod graph;

#[cfg(feature = "flamegraph")]
mod flamegraph;
mod folded;
mod pprof;
