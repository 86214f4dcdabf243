//! Pointing the calls of std's slow paths at the probe, in copies of the linker's inputs.
//!
//! The linkers' own `--wrap` would not do: GNU ld leaves out calls within one object, which is how
//! stdout is locked, and none can tell a call from a jump.

use std::collections::HashMap;

use anyhow::Context;
use object::elf::{self, FileHeader64, Rela64, SectionHeader64, Sym64};
use object::read::archive::ArchiveFile;
use object::read::elf::{FileHeader, SectionHeader, Sym};
use object::{LittleEndian as LE, SymbolIndex};

use super::std_locks::Symbols;

/// Parts of the names of std's functions in which a futex's wake-up can only be a mutex's release.
const RELEASE_INLINE: [&str; 5] = [
    "stdio",
    "reentrant_lock",
    "7Condvar4wait",
    "7Condvar12wait_timeout",
    "7Condvar21wait_optional",
];

/// A changed copy of an object or of an archive of objects, or `None` if nothing in it has to change.
pub(super) fn file(
    data: &[u8],
    targets: &Symbols,
    is_std: bool,
) -> anyhow::Result<Option<Vec<u8>>> {
    if !data.starts_with(&object::archive::MAGIC) {
        return object(data, targets, is_std);
    }
    const HEADER: usize = size_of::<object::archive::Header>();
    let mut members = Vec::new();
    for member in ArchiveFile::parse(data)?.members() {
        let member = member?;
        let content = member.data(data)?;
        members.push((
            member.file_range().0 as usize - HEADER,
            content,
            object(content, targets, is_std)?,
        ));
    }
    if members.iter().all(|(.., changed)| changed.is_none()) {
        return Ok(None);
    }

    let mut copy = data[..members[0].0].to_vec();
    let mut moved = HashMap::new();
    for (start, content, changed) in &members {
        let content = changed.as_deref().unwrap_or(content);
        moved
            .insert(u32::try_from(*start)?.to_be_bytes(), u32::try_from(copy.len())?.to_be_bytes());
        copy.extend(&data[*start..][..HEADER - 12]);
        copy.extend(format!("{:<10}`\n", content.len()).as_bytes());
        copy.extend(content);
        copy.resize(copy.len().next_multiple_of(2), b'\n');
    }
    // The index comes first: a count, and for each symbol the offset of its member.
    let index = object::archive::MAGIC.len();
    anyhow::ensure!(copy[index..].starts_with(b"/ "), "the archive has no index of the usual kind");
    let (count, offsets) =
        copy[index + HEADER..].as_chunks_mut().0.split_first_mut().context("no index")?;
    for offset in offsets.iter_mut().take(u32::from_be_bytes(*count) as usize) {
        *offset = *moved.get(offset).context("the archive's index is damaged")?;
    }
    Ok(Some(copy))
}

fn object(data: &[u8], targets: &Symbols, is_std: bool) -> anyhow::Result<Option<Vec<u8>>> {
    let Ok(header) = FileHeader64::<LE>::parse(data) else { return Ok(None) };
    let sections = header.sections(LE, data)?;
    let symbols = sections.symbols(LE, data, elf::SHT_SYMTAB)?;
    let mut wanted = HashMap::new();
    for (index, symbol) in symbols.enumerate().filter(|(_, symbol)| !symbol.is_local()) {
        let name = str::from_utf8(symbols.symbol_name(LE, symbol)?).unwrap_or_default();
        let target =
            targets.get(name).copied().or((is_std && name == "syscall").then_some("syscall"));
        wanted.extend(target.map(|target| (index, target)));
    }
    if wanted.is_empty() {
        return Ok(None);
    }

    let offset_of = |part: *const u8| part.addr() - data.as_ptr().addr();
    let (mut copy, mut added) = (data.to_vec(), Vec::<String>::new());
    for section in sections.iter() {
        let Some((relocations, _)) = section.rela(LE, data)? else { continue };
        let code = sections.section(section.info_link(LE))?;
        let function = String::from_utf8_lossy(sections.section_name(LE, code)?);
        if !function.starts_with(".text") {
            continue;
        }
        for relocation in relocations {
            let Some(&target) = wanted.get(&SymbolIndex(relocation.r_sym(LE, false) as usize))
            else {
                continue;
            };
            if target == "syscall" && !RELEASE_INLINE.iter().any(|part| function.contains(part)) {
                continue;
            }
            let place = (code.sh_offset(LE) + relocation.r_offset.get(LE)) as usize;
            let is_x86 = header.e_machine(LE) == elf::EM_X86_64;
            let was_jump = is_x86
                && target.starts_with("wake")
                && jump_to_call(relocation, copy.get_mut(..place).unwrap_or_default());
            let name = format!("__gomutex_{}{target}", if was_jump { "tail_" } else { "" });
            if !added.contains(&name) {
                added.push(name.clone());
            }
            let index = symbols.len() + added.iter().take_while(|other| **other != name).count();
            // The symbol's number is the upper half of `r_info`.
            let at = offset_of((&raw const relocation.r_info).cast()) + 4;
            copy[at..at + 4].copy_from_slice(&u32::try_from(index)?.to_le_bytes());
        }
    }
    if added.is_empty() {
        return Ok(None);
    }

    // The new symbols are undefined. The tables that get them move to the end of the file, where they can grow.
    let mut grow = |section: &SectionHeader64<LE>, more: &[u8]| -> anyhow::Result<()> {
        copy.resize(copy.len().next_multiple_of(8), 0);
        let start = copy.len();
        copy.extend([section.data(LE, data)?, more].concat());
        for (field, value) in [(&section.sh_offset, start), (&section.sh_size, copy.len() - start)]
        {
            let at = offset_of(std::ptr::from_ref(field).cast());
            copy[at..at + 8].copy_from_slice(&(value as u64).to_le_bytes());
        }
        Ok(())
    };
    let strings = sections.section(symbols.string_section())?;
    let (mut names, mut entries) = (Vec::new(), Vec::new());
    for name in &added {
        const GLOBAL_WITHOUT_TYPE: u8 = 0x10;
        entries.extend(u32::try_from(strings.sh_size(LE) + names.len() as u64)?.to_le_bytes());
        entries.push(GLOBAL_WITHOUT_TYPE);
        entries.resize(entries.len().next_multiple_of(size_of::<Sym64<LE>>()), 0);
        names.extend(name.bytes().chain([0]));
    }
    grow(strings, &names)?;
    grow(sections.section(symbols.section())?, &entries)?;
    // An object with very many sections has a further number for each symbol.
    for section in sections.iter().filter(|section| section.sh_type(LE) == elf::SHT_SYMTAB_SHNDX) {
        grow(section, &vec![0; 4 * added.len()])?;
    }
    Ok(Some(copy))
}

/// Changes the instruction that ends at a relocation into a call, if it is a jump.
fn jump_to_call(relocation: &Rela64<LE>, before: &mut [u8]) -> bool {
    match (relocation.r_type(LE, false), before) {
        (elf::R_X86_64_PLT32, [.., opcode @ 0xe9]) => *opcode = 0xe8,
        (elf::R_X86_64_GOTPCREL | elf::R_X86_64_GOTPCRELX, [.., 0xff, operand @ 0x25]) => {
            *operand = 0x15
        }
        _ => return false,
    }
    true
}
