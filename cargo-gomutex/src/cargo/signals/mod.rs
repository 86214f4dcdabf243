//! Signals: surviving them, and getting them to the program.

#[cfg_attr(unix, path = "unix.rs")]
#[cfg_attr(not(unix), path = "other.rs")]
mod platform;

pub(super) use platform::{Signals, exit_code};

#[derive(Clone, Copy)]
pub(super) enum Stop {
    Politely,
    Now,
}
