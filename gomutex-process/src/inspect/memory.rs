//! The memory of another process, and its mappings.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use super::task::Task;

/// No unwind table is this large, so a header that says otherwise is damaged.
const MAX_READ: u64 = 256 << 20;

pub struct Memory {
    file: File,
    maps: PathBuf,
}

/// An executable mapping.
#[derive(Clone, Debug, PartialEq)]
pub struct CodeMapping {
    pub addresses: Range<u64>,
    pub file_offset: u64,
    inode: u64,
    /// Where the start of the same file is mapped.
    pub header: u64,
}

impl Memory {
    pub fn open(task: &Task) -> io::Result<Self> {
        Ok(Self { file: File::open(task.folder.join("mem"))?, maps: task.folder.join("maps") })
    }

    pub fn array<const N: usize>(&self, address: u64) -> Option<[u8; N]> {
        let mut bytes = [0; N];
        self.file.read_exact_at(&mut bytes, address).ok().map(|()| bytes)
    }

    pub fn word(&self, address: u64) -> Option<u64> {
        self.array(address).map(u64::from_le_bytes)
    }

    pub fn bytes(&self, address: u64, length: u64) -> Option<Vec<u8>> {
        let mut bytes = (length <= MAX_READ).then(|| vec![0; length as usize])?;
        self.file.read_exact_at(&mut bytes, address).ok().map(|()| bytes)
    }

    pub fn code_mappings(&self) -> Vec<CodeMapping> {
        let maps = fs::read(&self.maps).unwrap_or_default();
        let hex = |text| u64::from_str_radix(text, 16).ok();
        let mut headers = std::collections::HashMap::new();
        let text = String::from_utf8_lossy(&maps);
        let mappings = text.lines().filter_map(|line| {
            let mut fields = line.split(' ');
            let (start, end) = fields.next()?.split_once('-')?;
            let addresses = hex(start)?..hex(end)?;
            let is_code = fields.next()?.contains('x');
            let file_offset = hex(fields.next()?)?;
            let (device, inode) = (fields.next()?, fields.next()?.parse().ok()?);
            if file_offset == 0 {
                headers.insert((device, inode), addresses.start);
            }
            let header = *headers.get(&(device, inode))?;
            is_code.then_some(CodeMapping { addresses, file_offset, inode, header })
        });
        mappings.collect()
    }
}
