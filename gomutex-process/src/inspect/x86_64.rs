//! The registers of x86-64, and the few of its instructions that unwinding has to read.

use std::ops::RangeInclusive;

use gimli::{Register, Vendor, X86_64};

use super::memory::Memory;

pub const SP: Register = X86_64::RSP;
pub const FP: Register = X86_64::RBP;
pub const VENDOR: Vendor = Vendor::Default;
pub const RECORD_ALIGNMENT: u64 = 16;
pub const ADDRESS_MASK: u64 = u64::MAX;
/// The numbers that perf gives to rbp, rsp and rip.
pub const SAMPLED_REGISTERS: u64 = 1 << 6 | 1 << 7 | 1 << 8;

/// A call instruction.
pub struct Call {
    /// The function that it calls, unless that address was in a register.
    pub target: Option<u64>,
}

pub fn call_before(memory: &Memory, pc: u64) -> Option<Call> {
    let relative = |from: u64, offset| from.wrapping_add_signed(i32::from_le_bytes(offset).into());
    // The function behind `jmp [rip + offset]`, after an optional `endbr64` and `bnd`.
    let behind_stub = |stub: u64| {
        let code: [u8; 11] = memory.array(stub)?;
        let rest = code.strip_prefix(&[0xf3, 0x0f, 0x1e, 0xfa]).unwrap_or(&code);
        let rest = rest.strip_prefix(&[0xf2]).unwrap_or(rest).strip_prefix(&[0xff, 0x25])?;
        let end = stub.wrapping_add((code.len() - rest.len() + 4) as u64);
        memory.word(relative(end, *rest.first_chunk()?))
    };
    let code: [u8; 7] = memory.array(pc.checked_sub(7)?)?;
    let target = match code {
        [_, 0xff, 0x15, offset @ ..] => memory.word(relative(pc, offset)),
        [_, _, 0xe8, offset @ ..] => {
            let target = relative(pc, offset);
            behind_stub(target).or(Some(target))
        }
        _ => {
            let is_indirect_call = |start: usize| match &code[start..] {
                [0xff, operand @ ..] => {
                    operand_length(operand) == Some(operand.len()) && operand[0] >> 3 & 7 == 2
                }
                _ => false,
            };
            (0..code.len()).find(|&start| is_indirect_call(start))?;
            None
        }
    };
    Some(Call { target })
}

/// How far above the stack pointer the function `code` has its frame record. The instructions
/// `after_call` show whether arguments were pushed for the call that is under way.
pub fn distance_to_record(code: &[u8], after_call: [u8; 16]) -> Option<RangeInclusive<u64>> {
    const MOV_RBP_RSP: [u8; 3] = [0x48, 0x89, 0xe5];
    let start = code.windows(3).position(|bytes| bytes == MOV_RBP_RSP)?;
    let mut code = &code[start + 3..];
    let (mut pushed, mut locals, mut padding) = (0, 0, 0);
    let number = |bytes: [&u8; 4]| i64::from(i32::from_le_bytes(bytes.map(|byte| *byte)));
    loop {
        let (rest, total, bytes) = match code {
            // `push` of a callee-saved register, or of rax to make room for one word.
            [0x50 | 0x53, rest @ ..] | [0x41, 0x54..=0x57, rest @ ..] if locals == 0 => {
                (rest, &mut pushed, 8)
            }
            // `sub rsp, n`
            [0x48, 0x83, 0xec, n @ 0..0x80, rest @ ..] => (rest, &mut locals, i64::from(*n)),
            [0x48, 0x81, 0xec, a, b, c, d, rest @ ..] => (rest, &mut locals, number([a, b, c, d])),
            // `add rsp, -128`
            [0x48, 0x83, 0xc4, 0x80, rest @ ..] => (rest, &mut locals, 128),
            // `mov r11, rsp; sub r11, n` and the 20 bytes of a loop that probes the stack down to there.
            [0x49, 0x89, 0xe3, 0x49, 0x81, 0xeb, a, b, c, d, rest @ ..] => {
                (rest.get(20..)?, &mut locals, number([a, b, c, d]))
            }
            // `mov qword [rsp], 0`, which probes one page.
            [0x48, 0xc7, 0x04, 0x24, 0, 0, 0, 0, rest @ ..] => (rest, &mut locals, 0),
            // `and rsp, -n`
            [0x48, 0x83, 0xe4, n, rest @ ..] => (rest, &mut padding, -i64::from(*n as i8)),
            [0x48, 0x81, 0xe4, a, b, c, d, rest @ ..] => {
                (rest, &mut padding, -number([a, b, c, d]))
            }
            // GCC mixes the body's first moves into the prologue, but not after the locals.
            _ => match after_move(code) {
                Some(rest) if locals == 0 => (rest, &mut locals, 0),
                _ => break,
            },
        };
        *total += u64::try_from(bytes).ok()?;
        code = rest;
    }
    let arguments = match after_call {
        // An `add rsp, n` that a `pop` follows is the epilogue's, and frees the locals as well.
        [0x48, 0x83, 0xc4, n @ 0..0x80, 0x5b | 0x5d, ..]
        | [0x48, 0x83, 0xc4, n @ 0..0x80, 0x41, 0x5c..=0x5f, ..] => {
            // With one word of locals, LLVM makes room by a `push`.
            u64::from(n).saturating_sub(locals) & !15
        }
        [0x48, 0x83, 0xc4, n @ 0..0x80, ..] => u64::from(n),
        _ => 0,
    };
    let least = pushed + locals + arguments;
    Some(least..=least + padding.saturating_sub(8))
}

/// The code after a `mov`, `movsxd`, `lea` or `xor`, if it starts with one.
fn after_move(code: &[u8]) -> Option<&[u8]> {
    match code {
        [0xb8..=0xbf, rest @ ..] | [0x41, 0xb8..=0xbf, rest @ ..] => rest.get(4..),
        [0x31 | 0x63 | 0x89 | 0x8b | 0x8d, operand @ ..]
        | [0x40..=0x4f, 0x31 | 0x63 | 0x89 | 0x8b | 0x8d, operand @ ..] => {
            operand.get(operand_length(operand)?..)
        }
        _ => None,
    }
}

/// The length of a ModR/M byte together with its SIB byte and displacement.
fn operand_length(operand: &[u8]) -> Option<usize> {
    let (mode, base) = (operand.first()? >> 6, operand.first()? & 7);
    let has_sib = mode != 3 && base == 4;
    let base = if has_sib { operand.get(1)? & 7 } else { base };
    let displacement = match (mode, base) {
        (1, _) => 1,
        (2, _) | (0, 5) => 4,
        _ => 0,
    };
    Some(1 + usize::from(has_sib) + displacement)
}
