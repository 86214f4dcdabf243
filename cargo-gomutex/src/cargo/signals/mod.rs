//! Signals: surviving them, and getting them to the program.

#[cfg_attr(unix, path = "unix.rs")]
#[cfg_attr(not(unix), path = "other.rs")]
mod platform;

pub(crate) use platform::{Signals, exit_code, kill};

#[derive(Clone, Copy)]
pub(crate) enum Stop {
    Politely,
    Now,
}
