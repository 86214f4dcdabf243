//! From a program's addresses to its functions, lines and statics.
#![allow(unsafe_code, missing_docs, missing_debug_implementations)]

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use dashmap::DashMap;
use gimli::{AttributeValue, EndianRcSlice, LittleEndian, Reader as _};
use gomutex_profile::Frame;
use gomutex_profile::code;
use memmap2::{Mmap, MmapMut};
use object::{Object, ObjectSection, ObjectSegment, ObjectSymbol};

type Reader = EndianRcSlice<LittleEndian>;
type LazyUnit = std::cell::OnceCell<Option<gimli::Unit<Reader>>>;

/// Where the workspace and its dependencies have their sources.
pub struct Sources {
    pub root: PathBuf,
    /// Of each package from a registry, git or a vendored copy: its folder, and `name-version`.
    pub dependencies: HashMap<PathBuf, String>,
}

impl Sources {
    /// A path that is the same on every machine.
    fn shorten(&self, file: &str) -> String {
        let path = self.root.join(file);
        let in_dependency = path.ancestors().find_map(|folder| {
            Some(Path::new(self.dependencies.get(folder)?).join(path.strip_prefix(folder).ok()?))
        });
        let short = Path::new(code::short_path(file));
        let short =
            in_dependency.as_deref().unwrap_or(short.strip_prefix(&self.root).unwrap_or(short));
        short.to_string_lossy().into_owned()
    }
}

/// A program or a library. It is opened when its probe arrives, so a later build cannot replace it.
pub struct File {
    id: usize,
    path: PathBuf,
    content: Option<Mmap>,
    /// The addresses that it was linked for.
    addresses: Range<u64>,
}

impl File {
    pub fn name(&self) -> String {
        self.path.file_stem().unwrap_or_default().to_string_lossy().into_owned()
    }

    fn parse(&self) -> Option<object::File<'_>> {
        object::File::parse(self.content.as_deref()?).ok()
    }
}

#[derive(Default)]
pub struct Files(HashMap<Option<[i64; 4]>, Arc<File>>);

impl Files {
    pub fn open(&mut self, pid: u32, path: &[u8], is_library: bool) -> Arc<File> {
        let path = Path::new(OsStr::from_bytes(path));
        let process = Path::new("/proc").join(pid.to_string());
        let file = fs::File::open(process.join("cwd").join(path))
            .or_else(|_| fs::File::open(if is_library { path.into() } else { process.join("exe") }))
            .ok();
        let identity = file.as_ref().and_then(|file| file.metadata().ok()).map(|about| {
            [about.dev() as i64, about.ino() as i64, about.mtime(), about.mtime_nsec()]
        });
        let id = self.0.len();
        let open = || {
            let content = file.and_then(|file| content(&file, is_library).ok());
            let mut file = File { id, path: path.into(), content, addresses: 0..0 };
            let range = |segment: object::Segment<'_, '_>| {
                segment.address()..segment.address() + segment.size()
            };
            let whole = file.parse().and_then(|object| {
                object.segments().map(range).reduce(|first, last| first.start..last.end)
            });
            file.addresses = whole.unwrap_or(0..0);
            Arc::new(file)
        };
        self.0.entry(identity).or_insert_with(open).clone()
    }
}

fn content(mut file: &fs::File, is_library: bool) -> std::io::Result<Mmap> {
    if is_library {
        // A program that reloads its plugins may copy a new one over this.
        let mut copy = MmapMut::map_anon(file.metadata()?.len() as usize)?;
        std::io::Read::read_exact(&mut file, &mut copy)?;
        return copy.make_read_only();
    }
    // SAFETY: nobody may write into a program while it runs, and afterwards a linker or Cargo replaces
    // the file and leaves this one as it is.
    unsafe { Mmap::map(file) }
}

/// A file, as one process has loaded it.
pub struct Module {
    pub file: Arc<File>,
    pub base: u64,
}

impl Module {
    fn in_file(&self, address: u64) -> Option<u64> {
        let linked = address.checked_sub(self.base)?.checked_add(self.file.addresses.start)?;
        self.file.addresses.contains(&linked).then_some(linked)
    }

    pub fn contains(&self, address: u64) -> bool {
        self.in_file(address).is_some()
    }
}

/// A frame, and the function's own name with its type arguments, as in `lock<app::State>`.
#[derive(Clone)]
pub struct Symbol {
    pub frame: Frame,
    pub generic_name: String,
}

/// By file and address, for all threads. Many processes may have run one program.
pub type Cache = DashMap<(usize, u64), Arc<[Symbol]>>;

/// One thread's reader of debug information.
pub struct Symbolizer<'a> {
    sources: &'a Sources,
    cache: &'a Cache,
    /// Those of the latest process, by file.
    tables: HashMap<usize, Tables>,
}

impl<'a> Symbolizer<'a> {
    pub fn new(sources: &'a Sources, cache: &'a Cache) -> Self {
        Self { sources, cache, tables: HashMap::new() }
    }

    fn tables(&mut self, modules: &[Module], file: &File) -> &mut Tables {
        self.tables.retain(|id, _| modules.iter().any(|module| module.file.id == *id));
        self.tables
            .entry(file.id)
            .or_insert_with(|| file.parse().map(|object| Tables::read(&object)).unwrap_or_default())
    }

    /// The frames of the call that returns to `address`: inlined functions first, then their host.
    pub fn frames(&mut self, modules: &[Module], address: u64) -> Arc<[Symbol]> {
        let Some((file, address)) = locate(modules, address.saturating_sub(1)) else {
            return [].into();
        };
        if let Some(known) = self.cache.get(&(file.id, address)) {
            return known.clone();
        }
        let sources = self.sources;
        let frames: Arc<[_]> = self.tables(modules, file).frames(address, sources).into();
        self.cache.insert((file.id, address), frames.clone());
        frames
    }

    /// The static that `address` is in.
    pub fn static_at(&mut self, modules: &[Module], address: u64) -> Option<String> {
        let (file, address) = locate(modules, address)?;
        self.tables(modules, file).symbol(address)
    }
}

/// A library that was unloaded may have left its place to a later one.
fn locate(modules: &[Module], address: u64) -> Option<(&File, u64)> {
    modules.iter().rev().find_map(|module| Some((&*module.file, module.in_file(address)?)))
}

#[derive(Default)]
struct Tables {
    /// Sorted by address.
    symbols: Vec<(Range<u64>, String)>,
    lines: Option<addr2line::Context<Reader>>,
    /// Sorted by offset. A unit is parsed when another first refers to it.
    units: Vec<(gimli::UnitHeader<Reader>, LazyUnit)>,
}

impl Tables {
    fn read(object: &object::File<'_>) -> Self {
        let sized = object
            .symbols()
            .filter(|symbol| symbol.size() > 0 && symbol.kind() != object::SymbolKind::Tls);
        let mut symbols: Vec<_> = sized
            .filter_map(|symbol| {
                Some((
                    symbol.address()..symbol.address() + symbol.size(),
                    symbol.name().ok()?.to_owned(),
                ))
            })
            .collect();
        symbols.sort_by_key(|(range, _)| range.start);
        let section = |id: gimli::SectionId| {
            let data = object
                .section_by_name(id.name())
                .and_then(|section| section.uncompressed_data().ok());
            Ok::<_, gimli::Error>(Reader::new(Rc::from(&*data.unwrap_or_default()), LittleEndian))
        };
        let Ok(dwarf) = gimli::Dwarf::load(section) else {
            return Self { symbols, ..Self::default() };
        };
        let mut headers = dwarf.units();
        let units =
            std::iter::from_fn(|| Some((headers.next().ok()??, Default::default()))).collect();
        Self { symbols, units, lines: addr2line::Context::from_dwarf(dwarf).ok() }
    }

    fn symbol(&self, address: u64) -> Option<String> {
        let (range, name) = self.symbols
            [..self.symbols.partition_point(|(range, _)| range.start <= address)]
            .last()?;
        range.contains(&address).then(|| demangled(name))
    }

    fn frames(&self, address: u64, sources: &Sources) -> Vec<Symbol> {
        let mut symbols = Vec::new();
        if let Some(lines) = &self.lines
            && let Ok(mut frames) = lines.find_frames(address).skip_all_loads()
        {
            let unit = lines.find_dwarf_and_unit(address).skip_all_loads();
            while let Ok(Some(frame)) = frames.next() {
                let declared = unit
                    .zip(frame.dw_die_offset)
                    .and_then(|(unit, entry)| self.declaration(unit, entry, 8));
                let (generic_name, first_line, declared_in) = declared.unwrap_or_default();
                let function =
                    frame.function.and_then(|name| Some(demangled(&name.raw_name().ok()?)));
                // Code that the compiler shares between two paths has no line, and may have any file.
                let located = frame.location.and_then(|place| {
                    Some((place.file?.to_owned(), place.line.filter(|line| *line > 0)?))
                });
                let (file, line) = located.or(declared_in.zip(first_line)).unzip();
                let file = file.map(|file| sources.shorten(&file));
                symbols.push(Symbol {
                    frame: Frame::new(function.or_else(|| self.symbol(address)), file, line),
                    generic_name,
                });
            }
        }
        if symbols.is_empty() {
            symbols.push(Symbol {
                frame: Frame::new(self.symbol(address), None, None),
                generic_name: String::new(),
            });
        }
        symbols
    }

    /// A function's name, first line and file. An inlined or separately defined one refers to them.
    fn declaration(
        &self,
        unit: gimli::UnitRef<'_, Reader>,
        entry: gimli::UnitOffset,
        patience: u8,
    ) -> Option<(String, Option<u32>, Option<String>)> {
        let entry = unit.entry(entry).ok()?;
        let text = |value| Some(unit.attr_string(value).ok()?.to_string_lossy().ok()?.into_owned());
        if let Some(name) = entry.attr_value(gimli::DW_AT_name) {
            let number = |name| entry.attr(name)?.udata_value();
            let file = || {
                let AttributeValue::FileIndex(index) = entry.attr_value(gimli::DW_AT_decl_file)?
                else {
                    return None;
                };
                let header = unit.line_program.as_ref()?.header();
                let file = header.file(index)?;
                let base = unit
                    .comp_dir
                    .as_ref()
                    .and_then(|folder| Some(folder.to_string_lossy().ok()?.into_owned()));
                let parts = [base, file.directory(header).and_then(text), text(file.path_name())];
                Some(PathBuf::from_iter(parts.into_iter().flatten()).to_string_lossy().into_owned())
            };
            return Some((
                text(name)?,
                number(gimli::DW_AT_decl_line).map(|line| line as u32),
                file(),
            ));
        }
        let patience = patience.checked_sub(1)?;
        match entry
            .attr_value(gimli::DW_AT_abstract_origin)
            .or_else(|| entry.attr_value(gimli::DW_AT_specification))?
        {
            AttributeValue::UnitRef(entry) => self.declaration(unit, entry, patience),
            AttributeValue::DebugInfoRef(offset) => {
                let after = self
                    .units
                    .partition_point(|(header, _)| header.debug_info_offset() <= Some(offset));
                let (header, other) = self.units[..after].last()?;
                let other = other.get_or_init(|| unit.dwarf.unit(header.clone()).ok()).as_ref()?;
                self.declaration(
                    other.unit_ref(unit.dwarf),
                    offset.to_unit_offset(header)?,
                    patience,
                )
            }
            _ => None,
        }
    }
}

fn demangled(symbol: &str) -> String {
    // LLVM numbers the parts of a static that it splits, and the copies of one that it renames.
    let name = format!("{:#}", rustc_demangle::demangle(symbol));
    name.trim_end_matches(|c: char| c.is_ascii_digit())
        .strip_suffix('.')
        .map_or_else(|| name.clone(), Into::into)
}
