//! Elsewhere there are no signals to pass on, and the only way to stop is to kill.

use std::io;
use std::process::{Child, ExitStatus};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::Stop;

pub(crate) struct Signals(Arc<AtomicBool>);

impl Signals {
    pub(crate) fn catch() -> io::Result<Self> {
        // The console sends Ctrl-C to the program too. This process only has to outlive it.
        let noted = Arc::new(AtomicBool::new(false));
        signal_hook::flag::register(signal_hook::consts::SIGINT, noted.clone())?;
        Ok(Self(noted))
    }

    pub(crate) fn pass_on(&mut self, _: &mut Child) {}

    pub(crate) fn has_caught_any(&mut self) -> bool {
        self.0.load(Relaxed)
    }

    pub(crate) fn stop(&mut self, child: &mut Child, _: Stop) {
        let _ = child.kill();
    }

    pub(crate) fn wait_for_the_signalled(&mut self, _: Duration) {}
}

pub(crate) fn exit_code(status: ExitStatus) -> u8 {
    status.code().and_then(|code| code.try_into().ok()).unwrap_or(1)
}

/// Only the probe names processes, and there is none here.
pub(crate) fn kill(_: u32) {}
