//! Writing down waits and releases.
//!
//! A wait has a slot while it lasts, so that it shows if the program never gets further, and becomes
//! an event when it ends. A release that has sleepers is an event.
//!
//! When events come too fast, time is cut into steps of 2^shift ticks. Then a wait is written only if it
//! passes from one step into another, and a release only if it is its lock's first in a step. At each
//! boundary the command still knows who waited and who held, which is an unbiased sample of both.

use std::cell::Cell;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::layout::{BRIEF, EVENTS, FIRST_SHIFT, Region, WAITS, Wait, class, kind};
use crate::{attach, os, stack};

/// How far from its own slot a wait may be.
const REACH: usize = 16;
/// The shift rises if this many events take fewer than `TOO_FAST` ticks: 15 to 25 events a millisecond.
const BATCH: u64 = 1024;
const TOO_FAST: u64 = 1 << 27;
const LAST_SHIFT: u32 = 26;

#[allow(clippy::declare_interior_mutable_const)]
const ZERO: AtomicU64 = AtomicU64::new(0);
/// By a hash of the lock: a fingerprint of it and the step of its latest written release.
static RELEASED: [AtomicU64; 4096] = [ZERO; 4096];
/// Likewise: a semaphore whose next release is wanted, since a task gave up on it.
static ABANDONED: [AtomicU64; 256] = [ZERO; 256];

thread_local!(static RANDOM: Cell<u64> = const { Cell::new(0) });

#[derive(Default)]
struct Entry {
    kind: u32,
    class: u32,
    shift: u32,
    stack: u32,
    lock: u64,
    began: u64,
    ended: u64,
    waiter: u64,
}

#[inline]
fn mix(value: u64) -> u64 {
    value.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

#[inline]
fn place_in(table: &[AtomicU64], lock: u64) -> &AtomicU64 {
    &table[(mix(lock) >> 40) as usize % table.len()]
}

#[inline]
fn now(region: &Region) -> u64 {
    os::ticks(region.header.uses_counter.load(Relaxed) != 0)
}

/// Picks some calls for measuring their cost. Returns how many this one stands for, or zero.
#[inline]
fn cost_weight(shift: u32) -> u32 {
    let weight = if shift == 0 { 16 } else { 256 };
    let random = RANDOM.with(|state| {
        state.set(state.get().wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
        (state.get() >> 40) as u32 ^ attach::thread()
    });
    if random & (weight - 1) == 0 { weight } else { 0 }
}

#[inline]
fn slots(region: &Region, token: u64) -> impl Iterator<Item = &Wait> {
    (0..REACH).map(move |step| &region.waits[((mix(token) >> 40) as usize + step) % WAITS])
}

/// A thread, or with `task` a task, has found `lock` taken. `token` is an address that is its own until
/// the wait ends.
#[inline(always)]
pub fn begin(class: u32, lock: u64, token: u64, task: u64) {
    let Some(region) = attach::region() else { return };
    let (began, shift) = (now(region), region.header.shift.load(Relaxed));
    // A slot that has this token already is that of a future that was leaked.
    let claim = |slot: &&Wait| match slot.token.load(Relaxed) {
        0 => slot.token.compare_exchange(0, token, Acquire, Relaxed).is_ok(),
        other => other == token,
    };
    let Some(slot) = slots(region, token).find(claim) else {
        region.header.counts.dropped.fetch_add(1, Relaxed);
        return;
    };
    let (thread, is_task) = (attach::thread(), class & !class::MODE == class::TOKIO);
    slot.lock.store(lock, Relaxed);
    slot.class.store(class, Relaxed);
    slot.thread.store(thread, Relaxed);
    slot.waiter.store(if is_task { task } else { thread.into() }, Relaxed);
    slot.is_shallow.store(shift, Relaxed);
    let shallow = if is_task { stack::SHALLOW_TASK } else { stack::SHALLOW };
    slot.stack.store(stack::take(region, if shift == 0 { stack::FULL } else { shallow }), Relaxed);
    let weight = if is_task { 0 } else { cost_weight(shift) };
    slot.cpu_weight.store(weight, Relaxed);
    if weight != 0 {
        slot.cpu.store(os::nanoseconds(os::THREAD_TIME), Relaxed);
    }
    slot.began.store(began, Release);
}

/// The wait of `token` is over, in the way that `kind` says. There need not have been one.
#[inline(always)]
pub fn end(kind: u32, token: u64) {
    let Some(region) = attach::region() else { return };
    let Some(slot) = slots(region, token).find(|slot| slot.token.load(Relaxed) == token) else {
        return;
    };
    let (began, shift) = (slot.began.load(Relaxed), region.header.shift.load(Relaxed));
    let ended = now(region).max(began);
    if shift == 0 || began >> (shift & 63) != ended >> (shift & 63) {
        write_wait(region, slot, Entry { kind, shift, began, ended, ..Entry::default() });
    }
    let weight = slot.cpu_weight.load(Relaxed);
    if weight != 0 && ended - began >= BRIEF {
        let used = os::nanoseconds(os::THREAD_TIME).saturating_sub(slot.cpu.load(Relaxed));
        let (lock, began) = (slot.lock.load(Relaxed), used.saturating_mul(weight.into()));
        write(region, &Entry { kind: kind::WAITS_COST, lock, began, ended, ..Entry::default() });
    }
    slot.began.store(0, Release);
    slot.token.store(0, Release);
}

#[cold]
fn write_wait(region: &Region, slot: &Wait, mut entry: Entry) {
    entry.lock = slot.lock.load(Relaxed);
    entry.class = slot.class.load(Relaxed);
    entry.waiter = slot.waiter.load(Relaxed);
    entry.stack = slot.stack.load(Relaxed);
    if entry.kind == kind::GAVE_UP {
        // A future is dropped in another place than it waited in, so the stack stays as it is.
        place_in(&ABANDONED, entry.lock).store(entry.lock, Relaxed);
    } else if slot.is_shallow.load(Relaxed) != 0 {
        entry.stack = stack::take(region, stack::FULL);
    }
    if !write(region, &entry) {
        let delay = (entry.ended - entry.began).max(1 << (entry.shift & 63));
        region.header.counts.dropped_delay.fetch_add(delay, Relaxed);
    }
}

/// A holder is about to wake those who sleep on `lock`. Returns what to pass to [`woke`].
#[inline(always)]
pub fn release(class: u32, lock: u64) -> u64 {
    let Some(region) = attach::region() else { return 0 };
    let (ended, shift) = (now(region), region.header.shift.load(Relaxed));
    let (latest, step) = (place_in(&RELEASED, lock), mix(lock) ^ ended >> (shift & 63));
    if shift == 0 || latest.load(Relaxed) != step {
        latest.store(step, Relaxed);
        let stack = stack::take(region, stack::FULL);
        write(
            region,
            &Entry { kind: kind::RELEASED, class, shift, stack, lock, ended, ..Entry::default() },
        );
    }
    // Waking a task costs no system call, and is not measured.
    match if class == class::TOKIO { 0 } else { cost_weight(shift) } {
        0 => 0,
        weight => now(region) << 16 | u64::from(weight),
    }
}

/// The waking is done.
#[inline]
pub fn woke(lock: u64, ticket: u64) {
    let (weight @ 1.., Some(region)) = (ticket & 0xffff, attach::region()) else { return };
    let ended = now(region);
    // Longer than this, the thread was off its processor.
    let took = ((ended << 16).wrapping_sub(ticket - weight) >> 16).min(2 * BRIEF);
    write(
        region,
        &Entry { kind: kind::WAKES_COST, lock, began: took * weight, ended, ..Entry::default() },
    );
}

/// Permits have come back to a semaphore that nobody waits for.
#[inline]
pub fn release_unawaited(class: u32, lock: u64) {
    let abandoned = place_in(&ABANDONED, lock);
    if abandoned.load(Relaxed) == lock {
        abandoned.store(0, Relaxed);
        release(class, lock);
    }
}

/// Returns whether there was room.
#[inline(never)]
fn write(region: &Region, entry: &Entry) -> bool {
    let counts = &region.header.counts;
    let mut position = counts.written.load(Relaxed);
    loop {
        if position >= counts.read.load(Acquire).wrapping_add(EVENTS as u64) {
            if counts.dropped.fetch_add(1, Relaxed) & (BATCH - 1) == 0 {
                check_rate(region, entry.ended);
            }
            return false;
        }
        match counts.written.compare_exchange_weak(position, position + 1, Relaxed, Relaxed) {
            Ok(_) => break,
            Err(newer) => position = newer,
        }
    }
    let event = &region.events[position as usize % EVENTS];
    event.lock.store(entry.lock, Relaxed);
    event.began.store(entry.began, Relaxed);
    event.ended.store(entry.ended, Relaxed);
    event.waiter.store(entry.waiter, Relaxed);
    event.kind.store(entry.kind, Relaxed);
    event.class.store(entry.class, Relaxed);
    event.shift.store(entry.shift, Relaxed);
    event.thread.store(attach::thread(), Relaxed);
    event.stack.store(entry.stack, Relaxed);
    event.sequence.store(position + 1, Release);
    if position & (BATCH - 1) == 0 {
        check_rate(region, entry.ended);
    }
    true
}

#[cold]
fn check_rate(region: &Region, now: u64) {
    let header = &region.header;
    if now.saturating_sub(header.counts.rate_checked.swap(now, Relaxed)) < TOO_FAST {
        let shift = header.shift.load(Relaxed).saturating_add(1);
        header.shift.store(shift.clamp(FIRST_SHIFT, LAST_SHIFT), Relaxed);
    }
}
