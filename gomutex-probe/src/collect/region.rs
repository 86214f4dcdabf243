//! Reading one probe's memory. The program may have scribbled on it, so no number is trusted.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::fence;

use gomutex_process::clock::{Clock, Scale};
use memmap2::{MmapOptions, MmapRaw};

use crate::layout::{self, EVENTS, FIRST_SHIFT, kind};

/// A writer that has left its event unfinished for this many drains was killed or stopped.
const PATIENCE: u32 = 50;
/// With fewer events than this in one drain, the probe can afford to write twice as many.
const FEW_EVENTS: u64 = 60;

/// Times are nanoseconds of the monotonic clock.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Event {
    pub(super) kind: u32,
    pub(super) class: u32,
    pub(super) lock: u64,
    pub(super) stack: u32,
    pub(super) thread: u32,
    pub(super) waiter: u64,
    pub(super) began: u64,
    pub(super) ended: u64,
    /// The same two, rounded down to the probe's step at the time.
    pub(super) steps: (u64, u64),
    /// For a wait, how many it stands for. For a cost, the nanoseconds.
    pub(super) amount: u64,
    /// Whether a wait was too short to have slept.
    pub(super) is_brief: bool,
}

pub(super) struct Region {
    memory: MmapRaw,
    scale: Scale,
    read: u64,
    stalled: u32,
    skipped: u64,
}

impl Region {
    pub(super) fn map(file: &OwnedFd, clock: &Clock) -> io::Result<Self> {
        let memory = MmapOptions::new().map_raw(file)?;
        if memory.len() != size_of::<layout::Region>() {
            return Err(io::Error::other("the probe is of another version"));
        }
        let mut region =
            Self { memory, scale: Scale::NANOSECONDS, read: 0, stalled: 0, skipped: 0 };
        if region.shared().header.uses_counter.load(Relaxed) != 0 {
            region.scale = clock.counter_scale();
        }
        Ok(region)
    }

    fn shared(&self) -> &layout::Region {
        // SAFETY: the mapping has this size and a page's alignment, and lives as long as `self`. A region
        // is made of atomic integers, so any content is valid, whoever changes it.
        unsafe { &*self.memory.as_ptr().cast() }
    }

    pub(super) fn is_library(&self) -> bool {
        self.shared().header.is_library.load(Relaxed) != 0
    }

    pub(super) fn base(&self) -> u64 {
        self.shared().header.base.load(Relaxed)
    }

    /// The moment, and the process's processor time then.
    pub(super) fn started(&self) -> (u64, u64) {
        let header = &self.shared().header;
        (self.scale.moment(header.started.load(Relaxed)), header.cpu[0].load(Relaxed))
    }

    /// Likewise, if the program has exited in good order or the library was unloaded.
    pub(super) fn ended(&self) -> Option<(u64, u64)> {
        let header = &self.shared().header;
        let ticks = header.ended.load(Acquire);
        (ticks != 0).then(|| (self.scale.moment(ticks), header.cpu[1].load(Relaxed)))
    }

    /// How many events were lost, and the delay of the waits among them.
    pub(super) fn dropped(&self) -> (u64, u64) {
        let counts = &self.shared().header.counts;
        let count = counts.dropped.load(Relaxed).saturating_add(self.skipped);
        (count, self.scale.span(counts.dropped_delay.load(Relaxed)))
    }

    /// Passes on the new events. The last drain waits for no writer.
    pub(super) fn drain(&mut self, is_last: bool, mut sink: impl FnMut(Event)) {
        let first = self.read;
        let written = self.shared().header.counts.written.load(Relaxed).min(first + EVENTS as u64);
        while self.read < written {
            let event = &self.shared().events[self.read as usize % EVENTS];
            if event.sequence.load(Acquire) == self.read + 1 {
                sink(self.decode(event));
            } else if is_last || self.stalled >= PATIENCE {
                self.skipped += 1;
            } else {
                self.stalled += 1;
                break;
            }
            (self.read, self.stalled) = (self.read + 1, 0);
        }
        let header = &self.shared().header;
        header.counts.read.store(self.read, Release);
        if written.saturating_sub(first) < FEW_EVENTS {
            let lower =
                |shift: u32| (shift != 0).then(|| if shift > FIRST_SHIFT { shift - 1 } else { 0 });
            let _ = header.shift.fetch_update(Relaxed, Relaxed, lower);
        }
    }

    fn decode(&self, event: &layout::Event) -> Event {
        let (kind, shift) = (event.kind.load(Relaxed), event.shift.load(Relaxed) & 31);
        let (first, ended) = (event.began.load(Relaxed), event.ended.load(Relaxed));
        let began =
            if matches!(kind, kind::ACQUIRED | kind::GAVE_UP) { first.min(ended) } else { ended };
        let step = |ticks: u64| self.scale.moment(ticks >> shift << shift);
        let amount = match kind {
            kind::WAITS_COST => first,
            kind::WAKES_COST => self.scale.span(first),
            // A wait shorter than a step was kept with the chance of its share of one. The position in
            // the ring rounds up or down without bias.
            _ => {
                let length = (ended - began).max(1);
                let dither = self.read.wrapping_mul(0x9e37_79b9_7f4a_7c15) % length;
                ((1_u64 << shift).saturating_add(dither) / length).max(1)
            }
        };
        Event {
            kind,
            class: event.class.load(Relaxed),
            lock: event.lock.load(Relaxed),
            stack: event.stack.load(Relaxed),
            thread: event.thread.load(Relaxed),
            waiter: event.waiter.load(Relaxed),
            began: self.scale.moment(began),
            ended: self.scale.moment(ended),
            steps: (step(began), step(ended)),
            amount,
            is_brief: ended - began < layout::BRIEF,
        }
    }

    /// The waits that have not ended. Their `ended` is zero.
    pub(super) fn open_waits(&self) -> impl Iterator<Item = Event> {
        self.shared().waits.iter().filter_map(|slot| {
            let began = Some(slot.began.load(Acquire)).filter(|began| *began != 0)?;
            let event = Event {
                class: slot.class.load(Relaxed),
                lock: slot.lock.load(Relaxed),
                stack: slot.stack.load(Relaxed),
                thread: slot.thread.load(Relaxed),
                began: self.scale.moment(began),
                ..Event::default()
            };
            fence(Acquire);
            (slot.began.load(Relaxed) == began).then_some(event)
        })
    }

    /// A stack's return addresses, innermost first.
    pub(super) fn stack(&self, number: u32) -> Vec<u64> {
        let stack =
            (number as usize).checked_sub(1).and_then(|index| self.shared().stacks.get(index));
        let place = stack.map_or(0, |stack| stack.place.load(Acquire)) as usize;
        let frames = self.shared().frames.iter().skip(place >> 8).take(place & 0xff);
        frames.map(|frame| frame.load(Relaxed)).collect()
    }
}
