//! The names of threads, and whether any is left.

use crate::status::StatusFile;

/// Returns the name of a live thread of the process `pid`. Only Linux tells it, cut to 15 bytes.
pub fn thread_name_in(pid: u32, thread: u32) -> Option<String> {
    read_thread_name(&pid.to_string(), thread)
}

/// Returns the name of a live thread of the calling process, as [`thread_name_in`] does.
pub fn thread_name(thread: u32) -> Option<String> {
    read_thread_name("self", thread)
}

/// Whether all the threads of a process have ended, though its parent has not asked after it yet.
pub fn is_zombie(pid: u32) -> bool {
    StatusFile::of(pid, pid).is_some_and(|status| {
        status.field("State").is_some_and(|state| state.starts_with('Z'))
            && status.field("Threads") == Some("1")
    })
}

fn read_thread_name(process: &str, thread: u32) -> Option<String> {
    let name = std::fs::read(format!("/proc/{process}/task/{thread}/comm")).ok()?;
    Some(String::from_utf8_lossy(name.strip_suffix(b"\n")?).into_owned())
}
