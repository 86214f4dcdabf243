//! From a thread's registers to its return addresses.
//!
//! Procfs gives neither the frame pointer nor the link register of a blocked thread. Searching the
//! stack for a frame record (a saved frame pointer and a return address) would find those that finished
//! calls have left in uninitialised locals. So the function's prologue says where its record must be.

use std::ops::{Range, RangeInclusive};

use gimli::RegisterRule;

use super::arch;
use super::memory::Memory;
use super::tables::{Rule, Tables};

const MAX_FRAMES: usize = 160;
/// How far into a function its prologue is looked for. Early returns may come before it.
const MAX_PROLOGUE_OFFSET: u64 = 4096;
/// How much of the stack is searched for a frame record whose place is not known exactly.
const MAX_SEARCH: u64 = 4096;

/// The registers of one frame, as far as they are known.
#[derive(Clone, Copy)]
pub struct Registers {
    /// One past an address within the current instruction, as a return address is.
    pub pc: u64,
    pub sp: Option<u64>,
    pub fp: Option<u64>,
    /// AArch64's link register.
    pub link: Option<u64>,
}

pub struct Unwinder<'a> {
    pub tables: &'a mut Tables,
    pub memory: &'a Memory,
    pub read_stack: &'a dyn Fn(u64) -> Option<u64>,
}

impl Unwinder<'_> {
    pub fn walk(&mut self, innermost: Registers) -> Vec<u64> {
        let mut stack = Vec::new();
        let mut next = Some(innermost);
        while let Some(frame) = next.filter(|frame| frame.pc != 0 && stack.len() < MAX_FRAMES) {
            let address = frame.pc - 1;
            if !self.tables.is_code(address) {
                self.tables.refresh(self.memory);
                if !self.tables.is_code(address) {
                    break;
                }
            }
            let is_innermost = stack.is_empty();
            stack.push(frame.pc);
            next = self.caller(frame, is_innermost);
            if next.is_none() && frame.fp.is_none() {
                // The search for a frame record passes over callers in newly loaded libraries.
                self.tables.refresh(self.memory);
                next = self.caller(frame, is_innermost);
            }
        }
        stack
    }

    fn caller(&self, frame: Registers, is_innermost: bool) -> Option<Registers> {
        match self.tables.rule(self.memory, frame.pc - 1) {
            // Only a leaf function can leave its return address in a register.
            Some(Rule { return_address: None, .. }) if !is_innermost => None,
            Some(rule) => self.caller_by_rule(frame, &rule),
            None => self.caller_by_record(frame.fp?),
        }
    }

    fn caller_by_rule(&self, frame: Registers, rule: &Rule) -> Option<Registers> {
        let cfa = match (rule.cfa?, frame.sp, &rule.fp) {
            ((arch::FP, offset), ..) => {
                let fp = frame.fp.or_else(|| self.find_record(frame, &rule.function))?;
                fp.checked_add_signed(offset)?
            }
            ((arch::SP, offset), Some(sp), _) => sp.checked_add_signed(offset)?,
            // The frame pointer points at the place where its previous value is saved.
            ((arch::SP, _), None, Some(RegisterRule::Offset(offset))) => {
                frame.fp?.checked_sub_signed(*offset)?
            }
            _ => return None,
        };
        if frame.sp.is_some_and(|sp| cfa < sp) {
            return None;
        }
        let saved = |offset| (self.read_stack)(cfa.checked_add_signed(offset)?);
        let pc = match (&rule.return_address, frame.link) {
            (Some(RegisterRule::Offset(offset)), _) => saved(*offset)?,
            (None | Some(RegisterRule::SameValue), Some(link)) => link,
            (None | Some(RegisterRule::SameValue), None) => return self.skip_caller(cfa),
            _ => return None,
        };
        let fp = match rule.fp {
            // In an epilogue the rule may still name a slot that has been popped into the register.
            Some(RegisterRule::Offset(offset))
                if Some(cfa.wrapping_add_signed(offset)) >= frame.sp =>
            {
                saved(offset)
            }
            Some(RegisterRule::Offset(_) | RegisterRule::SameValue) | None => frame.fp,
            _ => None,
        };
        Some(Registers { pc: pc & arch::ADDRESS_MASK, sp: Some(cfa), fp, link: None })
    }

    fn caller_by_record(&self, record: u64) -> Option<Registers> {
        let fp = (self.read_stack)(record).filter(|&fp| fp > record);
        Some(Registers { pc: self.return_address(record)?, sp: None, fp, link: None })
    }

    fn return_address(&self, record: u64) -> Option<u64> {
        Some((self.read_stack)(record.checked_add(8)?)? & arch::ADDRESS_MASK)
    }

    /// Finds the frame record of `function`, which is where its frame pointer points.
    fn find_record(&self, frame: Registers, function: &Range<u64>) -> Option<u64> {
        let distance = self.distance_to_record(function, Some(frame.pc));
        let sp = frame.sp?;
        let least = distance.as_ref().map_or(0, |range| *range.start());
        if let Some(distance) = distance {
            let mut records = self.records(sp, distance);
            if let (Some((only, _)), None) = (records.next(), records.next()) {
                return Some(only);
            }
        }
        // The frame is realigned or has grown since its prologue, so the call has to tell.
        let mut records = self.records(sp, least..=least + MAX_SEARCH);
        records.find(|&(_, callee)| callee == Some(function.start)).map(|(record, _)| record)
    }

    /// Goes on from a leaf function whose return address is only in the unknown link register. The
    /// leaf's caller is left out; its record is the one that lies where the called prologue puts it.
    fn skip_caller(&self, sp: u64) -> Option<Registers> {
        let record = self.records(sp, 0..=MAX_SEARCH).find_map(|(record, callee)| {
            let function = self.tables.rule(self.memory, callee?)?.function;
            self.distance_to_record(&function, None)?
                .contains(&record.checked_sub(sp)?)
                .then_some(record)
        })?;
        self.caller_by_record(record)
    }

    /// How far above the stack pointer `function` has its frame record, during the call before `pc`.
    fn distance_to_record(
        &self,
        function: &Range<u64>,
        pc: Option<u64>,
    ) -> Option<RangeInclusive<u64>> {
        let length = function.end.checked_sub(function.start)?.min(MAX_PROLOGUE_OFFSET);
        let after_call = pc.and_then(|pc| self.memory.array(pc)).unwrap_or_default();
        arch::distance_to_record(&self.memory.bytes(function.start, length)?, after_call)
    }

    /// The places at `distance` above `sp` that look like a frame record, each with the function that
    /// was called, if the instruction tells.
    fn records(
        &self,
        sp: u64,
        distance: RangeInclusive<u64>,
    ) -> impl Iterator<Item = (u64, Option<u64>)> {
        // Rounding down drops the padding for a call's arguments, which can pass for part of a prologue.
        let lowest = sp.saturating_add(*distance.start()) & !(arch::RECORD_ALIGNMENT - 1);
        let highest = sp.saturating_add(*distance.end()).min(lowest.saturating_add(MAX_SEARCH));
        (lowest..=highest).step_by(arch::RECORD_ALIGNMENT as usize).filter_map(|record| {
            let pc = self.return_address(record).filter(|&pc| self.tables.is_code(pc))?;
            Some((record, arch::call_before(self.memory, pc)?.target))
        })
    }
}
