//! The server that `GOMUTEX_HTTP` asks for.

use std::ffi::CStr;
use std::io;
use std::net::SocketAddr;
use std::sync::OnceLock;
use std::time::Duration;

use super::server::{serve, serve_on};
use crate::{os, record};

/// A forked child tries this often to bind the port. A daemon's parent exits at once and frees it.
const BIND_ATTEMPTS: u32 = 100;
const BIND_INTERVAL: Duration = Duration::from_millis(50);

static ADDRESS: OnceLock<SocketAddr> = OnceLock::new();

/// Serves for the life of the process, on a port of loopback or on a full address.
pub(crate) fn serve_for_environment(address: &str) {
    let server = match (address.parse(), address.parse()) {
        (Ok(port), _) => serve(port),
        (_, Ok(address)) => serve_on(address),
        _ => Err(io::Error::other(
            "give a port, such as 6060, or an address, such as 127.0.0.1:6060",
        )),
    };
    match server {
        Ok(server) => {
            os::warn(format_args!("serving profiles on http://{}/", server.address()));
            ADDRESS.get_or_init(|| server.address());
            std::mem::forget(server);
        }
        Err(error) => os::warn(format_args!("ignoring GOMUTEX_HTTP={address}: {error}")),
    }
}

/// Has a forked child serve on its parent's port once the parent has exited. A parent that lives on keeps
/// the port. This is safe to call from a lock's hook.
pub(crate) fn resume_in_child() {
    static JOB: (&CStr, fn()) = (c"gomutex-http", || {
        record::mute_this_thread();
        let Some(address) = ADDRESS.get() else { return };
        for _ in 0..BIND_ATTEMPTS {
            if let Ok(server) = os::between_forks(|| serve_on(*address)) {
                return std::mem::forget(server);
            }
            std::thread::sleep(BIND_INTERVAL);
        }
    });
    if ADDRESS.get().is_some() {
        os::spawn(&JOB);
    }
}
