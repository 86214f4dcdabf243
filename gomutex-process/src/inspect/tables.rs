//! A process's unwind tables. They are read from its memory, which also serves for the vDSO and for a
//! program whose file has been rebuilt since.

use std::cell::OnceCell;
use std::ops::Range;

use gimli::{BaseAddresses, CfaRule, EhFrame, EhFrameHdr, Register, RegisterRule, UnwindSection};
use object::elf::{FileHeader64, PF_X, PT_GNU_EH_FRAME, PT_LOAD};
use object::read::elf::{FileHeader, ProgramHeader};

use super::arch;
use super::memory::{CodeMapping, Memory};

/// How to find the caller's registers at one instruction.
pub struct Rule {
    pub function: Range<u64>,
    /// The canonical frame address, which is the caller's stack pointer, as a register and an offset.
    pub cfa: Option<(Register, i64)>,
    pub fp: Option<RegisterRule<usize>>,
    pub return_address: Option<RegisterRule<usize>>,
}

/// Each executable mapping, with its table once that was needed.
#[derive(Default)]
pub struct Tables(Vec<(CodeMapping, OnceCell<Option<Table>>)>);

impl std::fmt::Debug for Tables {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_list().entries(self.0.iter().map(|(mapping, _)| mapping)).finish()
    }
}

impl Tables {
    pub fn is_code(&self, address: u64) -> bool {
        self.0.iter().any(|(mapping, _)| mapping.addresses.contains(&address))
    }

    /// Reads the mappings again, and keeps the tables of those that are unchanged.
    pub fn refresh(&mut self, memory: &Memory) {
        let mut old = std::mem::take(&mut self.0);
        for mapping in memory.code_mappings() {
            let known = old.iter().position(|(known, _)| *known == mapping);
            self.0.push(known.map_or((mapping, OnceCell::new()), |index| old.swap_remove(index)));
        }
    }

    pub fn rule(&self, memory: &Memory, address: u64) -> Option<Rule> {
        let (mapping, table) = self.0.iter().find(|(code, _)| code.addresses.contains(&address))?;
        table.get_or_init(|| Table::read(memory, mapping)).as_ref()?.rule(address)
    }
}

struct Table {
    bases: BaseAddresses,
    eh_frame_hdr: Vec<u8>,
    eh_frame: Vec<u8>,
}

impl Table {
    fn read(memory: &Memory, mapping: &CodeMapping) -> Option<Self> {
        let endian = object::LittleEndian;
        let first_page = memory.bytes(mapping.header, 4096)?;
        let header = FileHeader64::<object::LittleEndian>::parse(&*first_page).ok()?;
        let segments = header.program_headers(endian, &*first_page).ok()?;
        let of_type = |kind| segments.iter().filter(move |segment| segment.p_type(endian) == kind);

        let code = of_type(PT_LOAD).find(|segment| {
            let end = segment.p_offset(endian).saturating_add(segment.p_filesz(endian));
            segment.p_flags(endian) & PF_X == PF_X && mapping.file_offset < end
        })?;
        let bias = (mapping.addresses.start.wrapping_sub(mapping.file_offset))
            .wrapping_add(code.p_offset(endian).wrapping_sub(code.p_vaddr(endian)));

        let index = of_type(PT_GNU_EH_FRAME).next()?;
        let index_start = bias.wrapping_add(index.p_vaddr(endian));
        let eh_frame_hdr = memory.bytes(index_start, index.p_memsz(endian))?;
        let bases = BaseAddresses::default().set_eh_frame_hdr(index_start);
        let parsed = EhFrameHdr::new(&eh_frame_hdr, gimli::LittleEndian).parse(&bases, 8).ok()?;
        let start = parsed.eh_frame_ptr().direct().ok()?;
        // Nothing in memory tells the section's length, so this takes the rest of its segment.
        let length = of_type(PT_LOAD).find_map(|segment| {
            let before = start.wrapping_sub(bias).checked_sub(segment.p_vaddr(endian))?;
            segment.p_filesz(endian).checked_sub(before).filter(|&rest| rest > 0)
        })?;
        let eh_frame = memory.bytes(start, length)?;
        Some(Self { bases: bases.set_eh_frame(start), eh_frame_hdr, eh_frame })
    }

    fn rule(&self, address: u64) -> Option<Rule> {
        let bases = &self.bases;
        let index =
            EhFrameHdr::new(&self.eh_frame_hdr, gimli::LittleEndian).parse(bases, 8).ok()?;
        let mut section = EhFrame::new(&self.eh_frame, gimli::LittleEndian);
        section.set_vendor(arch::VENDOR);
        let entry =
            index.table()?.fde_for_address(&section, bases, address, EhFrame::cie_from_offset);
        let entry = entry.ok()?;
        let mut context = gimli::UnwindContext::new();
        let row = entry.unwind_info_for_address(&section, bases, &mut context, address).ok()?;
        Some(Rule {
            function: entry.initial_address()..entry.end_address(),
            cfa: match *row.cfa() {
                CfaRule::RegisterAndOffset { register, offset } => Some((register, offset)),
                CfaRule::Expression(_) => None,
            },
            fp: row.register(arch::FP),
            return_address: row.register(entry.cie().return_address_register()),
        })
    }
}
