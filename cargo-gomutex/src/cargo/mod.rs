//! Running Cargo on the user's project, with the probe or without.

mod invocation;
mod project;
mod settings;
pub(crate) mod signals;

pub(crate) use self::invocation::{Invocation, Mode};
pub(crate) use self::project::{Project, with_fallbacks};
