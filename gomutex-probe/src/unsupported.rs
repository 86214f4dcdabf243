//! Systems for which there is no probe.
#![allow(missing_docs)]

use std::process::Command;

use gomutex_profile::{Profile, Tally};

use super::{Checked, Fallback, Plan, Source};

#[derive(Debug)]
pub enum Session {}

impl Session {
    pub fn start(_: &Plan<'_>) -> anyhow::Result<Self> {
        anyhow::bail!("it works only on Linux, on x86-64 and 64-bit ARM")
    }

    pub fn profile_name(&self) -> &str {
        match *self {}
    }

    pub fn join(&self, _: &mut Command) {}

    pub fn progress(&self) -> Option<Tally> {
        None
    }

    pub fn stuck(&self) -> Vec<Profile> {
        Vec::new()
    }

    pub fn running_programs(&self) -> Vec<u32> {
        Vec::new()
    }

    pub fn fallback(&self) -> Option<Fallback> {
        None
    }

    pub fn conclude(self, _: Source<'_>) -> Checked {
        match self {}
    }

    pub fn finish(self) -> Vec<Profile> {
        match self {}
    }
}
