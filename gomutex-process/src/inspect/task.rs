//! What procfs says about a thread.

use std::path::PathBuf;
use std::{fs, io};

/// One thread of a process.
pub struct Task {
    pub id: u32,
    /// The process's own folder would not do: it shows no memory once the main thread has exited.
    pub folder: PathBuf,
}

#[derive(PartialEq)]
pub struct Status {
    pub is_running: bool,
    /// How often the thread has left a processor, of its own accord and not.
    switches: [Option<u64>; 2],
}

/// Where a blocked thread has entered the kernel.
#[derive(PartialEq)]
pub struct Stop {
    /// The system call's number. A thread in a page fault, for one, has none.
    pub call: Option<usize>,
    pub sp: u64,
    pub pc: u64,
}

impl Stop {
    pub fn call_name(&self) -> Option<String> {
        Some(syscalls::Sysno::new(self.call?)?.name().to_owned())
    }
}

impl Task {
    pub fn new(pid: u32, id: u32) -> Self {
        Self { id, folder: format!("/proc/{pid}/task/{id}").into() }
    }

    /// Returns `None` if the thread has ended.
    pub fn status(&self) -> Option<Status> {
        let bytes = fs::read(self.folder.join("status")).ok()?;
        let text = String::from_utf8_lossy(&bytes);
        let field = |name| text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
        // An exiting thread gives up its memory before it becomes a zombie.
        field("VmSize:")?;
        let switches = ["voluntary_ctxt_switches:", "nonvoluntary_ctxt_switches:"]
            .map(|name| field(name)?.parse().ok());
        Some(Status { is_running: field("State:")?.starts_with('R'), switches })
    }

    /// Returns `None` if the thread is running.
    pub fn stop(&self) -> io::Result<Option<Stop>> {
        // The line is "running", or the call's number or -1, any arguments, and the two registers.
        let line = fs::read_to_string(self.folder.join("syscall"))?;
        let mut words = line.split_whitespace();
        let call = words.next().and_then(|number| number.parse().ok());
        let mut last = || u64::from_str_radix(words.next_back()?.strip_prefix("0x")?, 16).ok();
        Ok(last().zip(last()).map(|(pc, sp)| Stop { call, sp, pc }))
    }
}

pub fn live_threads(pid: u32) -> Vec<u32> {
    let entries = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten();
    let ids = entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    // Only the main thread stays listed after its end.
    let mut ids: Vec<u32> =
        ids.filter(|&id| id != pid || Task::new(pid, id).status().is_some()).collect();
    ids.sort_unstable();
    ids
}
