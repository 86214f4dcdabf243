//! Reads which files a process has mapped as code, from `/proc/PID/maps`.

use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// Linux appends this to the path of a file that has been deleted, or replaced by another.
pub(super) const DELETED: &str = " (deleted)";

/// An executable part of a file, as it lies in a process's memory.
#[derive(Debug, PartialEq)]
pub(super) struct Mapping {
    pub(super) addresses: Range<u64>,
    /// Where in the file the part begins.
    pub(super) offset: u64,
    pub(super) inode: u64,
    /// The path that the file has, or had until it was deleted.
    pub(super) path: PathBuf,
    pub(super) is_deleted: bool,
}

/// Lists the code of the process whose folder in `/proc` is `process`. It is empty if Linux refuses.
pub(super) fn code_mappings(process: &Path) -> Vec<Mapping> {
    let maps = std::fs::read(process.join("maps")).unwrap_or_default();
    maps.split(|byte| *byte == b'\n').filter_map(parse).collect()
}

/// Parses `start-end permissions offset device inode   path`, if it describes code from a file.
fn parse(line: &[u8]) -> Option<Mapping> {
    let mut fields = line.splitn(6, |byte| *byte == b' ');
    let mut text = || str::from_utf8(fields.next()?).ok();
    let (range, permissions, offset, _device, inode) =
        (text()?, text()?, text()?, text()?, text()?);
    let path = fields.next()?.trim_ascii_start();
    if !permissions.contains('x') || !path.starts_with(b"/") {
        return None;
    }
    let hex = |number| u64::from_str_radix(number, 16).ok();
    let (start, end) = range.split_once('-')?;
    let former_path = path.strip_suffix(DELETED.as_bytes());
    Some(Mapping {
        addresses: hex(start)?..hex(end)?,
        offset: hex(offset)?,
        inode: inode.parse().ok()?,
        path: unescaped(former_path.unwrap_or(path)),
        is_deleted: former_path.is_some(),
    })
}

/// Linux writes a line break in a path as `\012`, and escapes nothing else.
fn unescaped(mut rest: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    while let [first, others @ ..] = rest {
        let after_break = rest.strip_prefix(br"\012");
        path.push(if after_break.is_some() { b'\n' } else { *first });
        rest = after_break.unwrap_or(others);
    }
    OsString::from_vec(path).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_may_hold_any_bytes() {
        let mapping = parse(b"7f00-9f00 r-xp 00002000 08:01 42     /a b/\xff\\012.so (deleted)");
        let expected = Mapping {
            addresses: 0x7f00..0x9f00,
            offset: 0x2000,
            inode: 42,
            path: OsString::from_vec(b"/a b/\xff\n.so".into()).into(),
            is_deleted: true,
        };
        assert_eq!(mapping, Some(expected));
    }

    #[test]
    fn data_and_code_without_a_file_are_left_out() {
        for line in ["1-2 r--p 0 08:01 42  /lib/a.so", "1-2 r-xp 0 00:00 0  [vdso]", "1-2 r-xp", ""]
        {
            assert_eq!(parse(line.as_bytes()), None, "{line}");
        }
    }
}
