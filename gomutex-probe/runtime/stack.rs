//! Taking the calling thread's stack, by its frame pointers, and giving it a number.
//!
//! The command builds every crate with frame pointers, and std has them. Foreign code may not, so no
//! word is read unless it is known to lie in this thread's stack.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Relaxed, Release};

use crate::layout::{FRAMES, Region, STACKS};
use crate::os;

pub const FULL: usize = 160;
/// Enough to get out of the lock's own code in an optimised build.
pub const SHALLOW: usize = 12;
/// Likewise for a task, whose wait is noted one call from its `.await`.
pub const SHALLOW_TASK: usize = 8;

const PAGE: usize = 4096;
const LARGEST_STACK: usize = 1 << 30;
/// How far from its own slot a stack may be in the table.
const REACH: usize = 64;

thread_local! {
    /// The part of this thread's stack that has been found readable.
    static KNOWN: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
}

/// Finds how far above `frame` the stack reaches. On a coroutine's stack there is no telling.
#[cold]
fn survey(frame: usize) -> Option<usize> {
    let above = |top: &usize| *top > frame && *top - frame < LARGEST_STACK;
    let top = Some(os::stack_top()).filter(above)?;
    let known = KNOWN.with(Cell::get);
    let mut low = if known.1 == top { known.0 } else { top };
    // A guard page ends this before it can leave the thread's own stack.
    while low > frame && os::is_readable((low - 1) & !(PAGE - 1)) {
        low = (low - 1) & !(PAGE - 1);
    }
    KNOWN.with(|known| known.set((low, top)));
    (low <= frame).then_some(top)
}

/// Passes on up to `depth` return addresses, from the caller of the function that owns `frame`.
#[inline(always)]
fn walk(mut frame: usize, top: usize, depth: usize, mut visit: impl FnMut(u64)) {
    for _ in 0..depth {
        if frame & 7 != 0 || frame > top - 16 {
            return;
        }
        // SAFETY: both words are aligned, and lie between a live frame and the top of its stack.
        let [next, address] = unsafe { (frame as *const [usize; 2]).read_volatile() };
        // ARM may sign an address in its highest bits.
        visit(address as u64 & ((1 << 48) - 1));
        if next <= frame {
            return;
        }
        frame = next;
    }
}

/// The number of the stack's innermost `depth` frames, or zero.
#[inline(never)]
pub fn take(region: &Region, depth: usize) -> u32 {
    let frame: usize;
    // SAFETY: reads a register and nothing else.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        std::arch::asm!("mov {}, rbp", out(reg) frame, options(nomem, nostack, preserves_flags));
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!("mov {}, x29", out(reg) frame, options(nomem, nostack, preserves_flags));
    }
    let (low, top) = KNOWN.with(Cell::get);
    let top = if (low..top).contains(&frame) { Some(top) } else { survey(frame) };
    let Some(top) = top else { return 0 };

    // Recursion makes stacks without end. The last quarter of the room is kept for short ones.
    let counts = &region.header.counts;
    for depth in [depth, depth.min(SHALLOW)] {
        let (mut hash, mut length) = (0_u64, 0);
        walk(frame, top, depth, |address| {
            hash = (hash.rotate_left(23) ^ address).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            length += 1;
        });
        hash |= 1;
        for index in (0..REACH).map(|step| ((hash >> 40) as usize + step) % STACKS) {
            let stack = &region.stacks[index];
            if stack.hash.load(Relaxed) == 0 {
                let is_crowded = counts.stacks_used.load(Relaxed) > STACKS as u64 / 4 * 3
                    || counts.frames_used.load(Relaxed) > FRAMES as u64 / 4 * 3;
                if is_crowded && depth > SHALLOW {
                    break;
                }
                if stack.hash.compare_exchange(0, hash, Relaxed, Relaxed).is_ok() {
                    counts.stacks_used.fetch_add(1, Relaxed);
                    let first = counts.frames_used.fetch_add(length, Relaxed);
                    let mut room = region.frames.iter().skip(first as usize).take(length as usize);
                    walk(frame, top, depth, |address| {
                        room.next().into_iter().for_each(|place| place.store(address, Relaxed));
                    });
                    stack.place.store(first << 8 | length, Release);
                }
            }
            if stack.hash.load(Relaxed) == hash {
                return index as u32 + 1;
            }
        }
    }
    0
}
