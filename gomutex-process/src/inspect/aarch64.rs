//! The registers of AArch64, and the few of its instructions that unwinding has to read.

use std::ops::RangeInclusive;

use gimli::{AArch64, Register, Vendor};

use super::memory::Memory;

pub const SP: Register = AArch64::SP;
pub const FP: Register = AArch64::X29;
pub const VENDOR: Vendor = Vendor::AArch64;
pub const RECORD_ALIGNMENT: u64 = 8;
/// Pointer authentication signs a return address in the bits above these.
pub const ADDRESS_MASK: u64 = (1 << 48) - 1;
/// The numbers that perf gives to x29, the link register, sp and pc.
pub const SAMPLED_REGISTERS: u64 = 1 << 29 | 1 << 30 | 1 << 31 | 1 << 32;

/// A call instruction.
pub struct Call {
    /// The function that it calls, unless that address was in a register.
    pub target: Option<u64>,
}

pub fn call_before(memory: &Memory, pc: u64) -> Option<Call> {
    let fetch = |address| memory.array(address).map(u32::from_le_bytes);
    // The function behind `adrp x16, page; ldr x17, [x16, offset]`, after an optional `bti c`.
    let behind_stub = |stub: u64| {
        let stub = stub.wrapping_add(if fetch(stub)? == 0xd503_245f { 4 } else { 0 });
        let adrp = fetch(stub).filter(|adrp| adrp & 0x9f00_001f == 0x9000_0010)?;
        let ldr = fetch(stub.wrapping_add(4)).filter(|ldr| ldr & 0xffc0_03ff == 0xf940_0211)?;
        let pages = signed(adrp >> 5, 19) << 2 | i64::from(adrp >> 29 & 3);
        let offset = (pages << 12) + i64::from(ldr >> 10 & 0xfff) * 8;
        memory.word((stub & !0xfff).wrapping_add_signed(offset))
    };
    let address = pc.checked_sub(4)?;
    match fetch(address)? {
        bl if bl >> 26 == 0b10_0101 => {
            let target = address.wrapping_add_signed(signed(bl, 26) * 4);
            Some(Call { target: behind_stub(target).or(Some(target)) })
        }
        blr if blr & 0xffff_fc1f == 0xd63f_0000 => Some(Call { target: None }),
        _ => None,
    }
}

/// How far above the stack pointer the function `code` has its frame record. Calls push nothing here.
pub fn distance_to_record(code: &[u8], _after_call: [u8; 16]) -> Option<RangeInclusive<u64>> {
    let immediate = |word: u32| u64::from(word >> 10 & 0xfff) << (12 * (word >> 22 & 1));
    let is_branch = |word: u32| word >> 26 & 7 == 0b101 && word >> 24 != 0xd5;
    let mut words = code.as_chunks().0.iter().map(|bytes| u32::from_le_bytes(*bytes));
    // `add x29, sp, n`
    let mut least = immediate(words.find(|word| word & 0xff80_03ff == 0x9100_03fd)?);
    let mut locals = 0;
    for word in words.take_while(|&word| !is_branch(word)) {
        match word & 0xff80_03ff {
            // `sub sp, sp, n`
            0xd100_03ff => least += immediate(word),
            // `sub x9, sp, n`, and then `and sp, x9, mask` to realign the frame.
            0xd100_03e9 => locals = immediate(word),
            0x9200_013f => {
                let alignment = 1 << ((64 - (word >> 16 & 63)) % 64).min(12);
                return Some(least + locals..=least + locals + alignment);
            }
            _ => {}
        }
    }
    Some(least..=least)
}

/// The lowest `bits` bits of `word`, as a signed number.
fn signed(word: u32, bits: u32) -> i64 {
    i64::from(word) << (64 - bits) >> (64 - bits)
}
