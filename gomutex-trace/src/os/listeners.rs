//! Closes the server's socket in a forked child, which has no thread to answer on it. Left open, it
//! would go on accepting connections after the parent had exited.
#![allow(unsafe_code)]

use std::net::TcpListener;
use std::os::fd::AsRawFd;
use std::sync::Once;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// Each slot is zero or a socket's [`identity`]. The sockets of any further servers stay open in a child.
static LISTENERS: [AtomicU64; 16] = [const { AtomicU64::new(0) }; 16];

/// The socket is closed in children until this is dropped.
pub(crate) struct NotInherited(Option<&'static AtomicU64>);

impl Drop for NotInherited {
    fn drop(&mut self) {
        self.0.iter().for_each(|slot| slot.store(0, SeqCst));
    }
}

/// Returns a socket's inode in the upper 32 bits and its descriptor in the lower. The descriptor alone is
/// not enough, because the program may have closed it and opened another file with the same number.
fn identity(file: i32) -> Option<u64> {
    // SAFETY: zeros are a valid `stat`, and the call writes only to it.
    let (result, about) = unsafe {
        let mut about: libc::stat = std::mem::zeroed();
        (libc::fstat(file, &mut about), about)
    };
    let is_socket = result == 0 && about.st_mode & libc::S_IFMT == libc::S_IFSOCK;
    is_socket.then(|| u64::from(about.st_ino as u32) << 32 | file as u64)
}

pub(crate) fn close_in_children(listener: &TcpListener) -> NotInherited {
    extern "C" fn in_child() {
        for known in LISTENERS.iter().map(|slot| slot.swap(0, SeqCst)).filter(|known| *known != 0) {
            if identity(known as i32) == Some(known) {
                // SAFETY: the file is the server's, whose thread does not exist in this process.
                unsafe { libc::close(known as i32) };
            }
        }
    }
    static HANDLER: Once = Once::new();
    HANDLER.call_once(|| super::at_fork(in_child));
    NotInherited(identity(listener.as_raw_fd()).and_then(|identity| {
        LISTENERS.iter().find(|slot| slot.compare_exchange(0, identity, SeqCst, SeqCst).is_ok())
    }))
}
