//! Where the crate's features choose the hooks.

/// The hooks of every lock that does not name its own: `Checker` with the feature `check`,
/// `Profiler` with `trace`, the pair with both, and [`NoHooks`](super::NoHooks) with neither.
pub type DefaultHooks = cfg_select! {
    all(feature = "check", feature = "trace") => { (super::Checker, super::Profiler) }
    feature = "check" => { super::Checker }
    feature = "trace" => { super::Profiler }
    _ => { super::NoHooks }
};
