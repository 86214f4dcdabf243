//! `cargo gomutex diff`: compares two profiles, and fails if the delay grew too much.

use gomutex_profile::View;
use gomutex_profile::diff::{Basis, Comparison, Gate};
use gomutex_profile::report::load;

use crate::workspace::Folders;
use crate::{cli, report, style};

pub(crate) fn run(arguments: cli::Diff) -> anyhow::Result<u8> {
    let before = load::from_paths(&[arguments.before])?;
    let after = load::from_paths(&[arguments.after])?;
    let basis = match arguments.by {
        cli::Basis::Rate => Basis::Rate,
        cli::Basis::Total => Basis::Total,
    };
    let comparison = Comparison::new(before, after, basis)?;
    let gate = Gate { fail_over: arguments.fail_over, noise: arguments.noise };
    crate::print(&comparison.table(gate))?;

    let folder = Folders::here(arguments.output.out).out;
    for view in [View::Holders, View::Waiters] {
        let path = comparison.write_flamegraph(view, &folder)?;
        style::status("Flamegraph", path.display());
        report::open_if(arguments.output.open && view == View::Holders, &path);
    }
    let (verdict, failed) = comparison.verdict(gate);
    crate::print(&verdict)?;
    Ok(failed.into())
}
