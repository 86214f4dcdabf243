//! Symbols from the running program's own file, after that has been deleted or replaced on disk.
#![allow(unsafe_code)]

use std::cell::OnceCell;
use std::ffi::{c_int, c_void};

use addr2line::Loader;

const SELF: &str = "/proc/self/exe";

/// A function's name, its file and its line.
type Place = (Option<String>, Option<String>, Option<u32>);

thread_local!(static LOADER: OnceCell<Option<Loader>> = const { OnceCell::new() });

/// The places of the instruction at `address`, innermost first. None while the file is where it was.
pub(crate) fn places_in_deleted_program(address: usize) -> Vec<Place> {
    let path = std::fs::read_link(SELF).unwrap_or_default();
    let is_deleted = path.as_os_str().as_encoded_bytes().ends_with(b" (deleted)");
    let Some(address) = in_program(address).filter(|_| is_deleted) else { return Vec::new() };
    let look_up = |loader: &OnceCell<Option<Loader>>| {
        let loader = loader.get_or_init(|| Loader::new(SELF).ok()).as_ref()?;
        let name = |raw: &str| format!("{:#}", backtrace::SymbolName::new(raw.as_bytes()));
        let (mut frames, mut places) = (loader.find_frames(address).ok()?, Vec::new());
        while let Ok(Some(frame)) = frames.next() {
            let function =
                frame.function.and_then(|function| Some(name(&function.raw_name().ok()?)));
            let (file, line) = frame.location.map_or((None, None), |at| (at.file, at.line));
            places.push((function, file.map(Into::into), line));
        }
        if places.is_empty() {
            places.push((Some(name(loader.find_symbol(address)?)), None, None));
        }
        Some(places)
    };
    LOADER.try_with(look_up).ok().flatten().unwrap_or_default()
}

/// The address that the program was linked with, if `address` is in the program and not in a library.
fn in_program(address: usize) -> Option<u64> {
    /// The first object is the program.
    unsafe extern "C" fn first(
        info: *mut libc::dl_phdr_info,
        _: usize,
        data: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes a valid description, and `data` is the address below.
        let (info, address) = unsafe { (&*info, &mut *data.cast::<usize>()) };
        // SAFETY: as above.
        let segments =
            unsafe { std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()) };
        *address = address.wrapping_sub(info.dlpi_addr as usize);
        let is_inside = segments.iter().any(|segment| {
            address.wrapping_sub(segment.p_vaddr as usize) < segment.p_memsz as usize
        });
        if is_inside { 1 } else { 2 }
    }
    let mut address = address;
    // SAFETY: the callback gets the argument that it expects.
    let found = unsafe { libc::dl_iterate_phdr(Some(first), (&raw mut address).cast()) };
    (found == 1).then_some(address as u64)
}
