//! The list of a process's threads in procfs, and each one's `status` file.

use std::io::Read;
use std::path::Path;
use std::{fs, io};

/// What a thread's `status` file said at one moment.
#[derive(Debug)]
pub struct StatusFile(pub(crate) String);

impl StatusFile {
    /// Returns `None` outside Linux, and if the thread is gone. `thread` may equal `pid`.
    pub fn of(pid: u32, thread: u32) -> Option<Self> {
        read(Path::new(&format!("/proc/{pid}/task/{thread}/status"))).ok().map(Self)
    }

    /// The value of a field, such as `State`.
    pub fn field(&self, name: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).map(str::trim)
    }
}

/// The files of procfs have no length, so `fs::read` would take them in many small pieces.
pub(crate) fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::with_capacity(4096);
    fs::File::open(path)?.take(u64::MAX).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// The main thread stays listed after its end, for as long as others run.
pub(crate) fn listed_threads(pid: u32) -> impl Iterator<Item = u32> {
    let entries = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten();
    entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
}
