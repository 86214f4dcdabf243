//! The output formats. They know only [`Profile`](crate::Profile).

#[cfg(feature = "flamegraph")]
mod flamegraph;
mod folded;
mod pprof;
