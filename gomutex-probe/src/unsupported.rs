//! Systems for which there is no probe.

use std::process::Command;

use gomutex_trace::{Profile, Tally};

use super::Plan;

pub(crate) enum Session {}

impl Session {
    pub(crate) fn start(_: &Plan<'_>) -> anyhow::Result<Self> {
        anyhow::bail!("it works only on Linux, on x86-64 and 64-bit ARM")
    }

    pub(crate) fn profile_name(&self) -> &str {
        match *self {}
    }

    pub(crate) fn join(&self, _: &mut Command) {}

    pub(crate) fn progress(&self) -> Option<Tally> {
        None
    }

    pub(crate) fn finish(self) -> (Vec<Profile>, Vec<String>) {
        match self {}
    }
}
