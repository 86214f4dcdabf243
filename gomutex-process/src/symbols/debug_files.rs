//! Finds debug information that is kept outside the program or library that it describes.
//!
//! The places are those where gdb looks. Every such file is copied into memory, because a build may
//! write over it while the program runs.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use gimli::{EndianSlice, NativeEndian, SectionId};
use memmap2::Mmap;
use object::{Object, ObjectSection};
use typed_arena::Arena;

use super::file::{Access, content};

/// Where distributions install debug information.
const SYSTEM_FOLDER: &str = "/usr/lib/debug";

pub(super) type Reader<'a> = EndianSlice<'a, NativeEndian>;

/// Where a folder of debug information has the file of one build.
fn by_build_id(build_id: &[u8]) -> Option<PathBuf> {
    let (first, rest) = build_id.split_first()?;
    let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
    Some(format!(".build-id/{first:02x}/{rest}.debug").into())
}

/// Owns the files and the decompressed sections that readers of DWARF borrow.
#[derive(Default)]
pub(super) struct DebugFiles {
    files: Arena<Mmap>,
    sections: Arena<Vec<u8>>,
}

impl DebugFiles {
    fn open(&self, path: &Path) -> Option<object::File<'_>> {
        // Opening a pipe, unlike a file, could block for ever.
        let file = path.is_file().then(|| fs::File::open(path))?.ok()?;
        object::File::parse(&**self.files.alloc(content(&file, Access::Copy).ok()?)).ok()
    }

    /// Opens the first of `paths` that has this build id. One from another build would give wrong lines.
    fn open_build(
        &self,
        paths: impl IntoIterator<Item = PathBuf>,
        build_id: Option<&[u8]>,
    ) -> Option<(object::File<'_>, PathBuf)> {
        let installed =
            build_id.and_then(by_build_id).map(|name| Path::new(SYSTEM_FOLDER).join(name));
        installed.into_iter().chain(paths).find_map(|path| {
            let object = self.open(&path)?;
            (object.build_id().ok()? == build_id && object.section_by_name(".debug_str").is_some())
                .then_some((object, path))
        })
    }

    /// Finds the file that `objcopy --only-keep-debug` made of `object`, which is at `path`. It may also be in
    /// one of the `further` folders, by its build id, or under the program's name with or without `.debug`.
    pub(super) fn separate(
        &self,
        object: &object::File<'_>,
        path: &Path,
        further: &[PathBuf],
    ) -> Option<(object::File<'_>, PathBuf)> {
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
        let folder = path.parent()?;
        let folders = [
            folder.into(),
            folder.join(".debug"),
            Path::new(SYSTEM_FOLDER).join(folder.strip_prefix("/").unwrap_or(folder)),
        ];
        let link = object.gnu_debuglink().ok().flatten().map(|(name, _)| OsStr::from_bytes(name));
        let linked = folders.iter().filter_map(|folder| Some(folder.join(link?)));
        let build_id = object.build_id().ok()?;
        let own = PathBuf::from(path.file_name()?);
        let names = [
            build_id.and_then(by_build_id),
            link.map(Into::into),
            Some(own.with_added_extension("debug")),
            Some(own),
        ];
        let named =
            further.iter().flat_map(|folder| names.iter().flatten().map(|name| folder.join(name)));
        // Without a build id, a name alone does not show that a file is of the same build.
        self.open_build(
            linked.chain(named.filter(|_| build_id.is_some())).filter(|other| *other != path),
            build_id,
        )
    }

    /// Finds the file in which `dwz` has put what `object`, at `path`, shares with other debug files.
    pub(super) fn supplement(
        &self,
        object: &object::File<'_>,
        path: &Path,
    ) -> Option<object::File<'_>> {
        let (name, build_id) = object.gnu_debugaltlink().ok()??;
        let linked = fs::canonicalize(path).ok()?.parent()?.join(OsStr::from_bytes(name));
        Some(self.open_build([linked], Some(build_id))?.0)
    }

    /// Reads the `.dwp` file that `-Csplit-debuginfo=packed` leaves beside the file at `path`.
    pub(super) fn package(&self, path: &Path) -> Option<gimli::DwarfPackage<Reader<'_>>> {
        let object = self.open(&path.with_added_extension("dwp"))?;
        let section = |id| self.section(&object, id, SectionId::dwo_name(id));
        gimli::DwarfPackage::load(section, Reader::default()).ok()
    }

    /// Reads one unit of split debug information, from the package or else from its own `.dwo` file.
    pub(super) fn split_unit<'a>(
        &'a self,
        package: Option<&gimli::DwarfPackage<Reader<'a>>>,
        wanted: &addr2line::SplitDwarfLoad<Reader<'a>>,
    ) -> Option<gimli::Dwarf<Reader<'a>>> {
        let packed = package.and_then(|all| all.find_cu(wanted.dwo_id, &wanted.parent).ok()?);
        packed.or_else(|| {
            let parts = [wanted.comp_dir.unwrap_or_default(), wanted.path?];
            let path = PathBuf::from_iter(parts.map(|part| OsStr::from_bytes(part.slice())));
            let object = self.open(&path)?;
            let mut dwarf =
                gimli::Dwarf::load(|id| self.section(&object, id, id.dwo_name())).ok()?;
            dwarf.make_dwo(&wanted.parent);
            let unit = dwarf.unit(dwarf.units().next().ok()??).ok()?;
            (unit.dwo_id == Some(wanted.dwo_id)).then_some(dwarf)
        })
    }

    /// Reads the DWARF sections of a program, a library or a separate debug file.
    pub(super) fn dwarf<'a>(
        &'a self,
        object: &object::File<'a>,
    ) -> Option<gimli::Dwarf<Reader<'a>>> {
        gimli::Dwarf::load(|id| self.section(object, id, Some(id.name()))).ok()
    }

    /// Returns a section, decompressed if need be. One that is missing or damaged is empty.
    fn section<'a>(
        &'a self,
        object: &object::File<'a>,
        id: SectionId,
        name: Option<&str>,
    ) -> gimli::Result<Reader<'a>> {
        // These say where variables are. They are large, and not worth decompressing.
        let is_needed = !matches!(id, SectionId::DebugLoc | SectionId::DebugLocLists);
        let section = name.filter(|_| is_needed).and_then(|name| object.section_by_name(name));
        let bytes = match section.and_then(|section| section.uncompressed_data().ok()) {
            Some(Cow::Borrowed(bytes)) => bytes,
            Some(Cow::Owned(bytes)) => self.sections.alloc(bytes),
            None => &[],
        };
        Ok(Reader::new(bytes, NativeEndian::default()))
    }
}
