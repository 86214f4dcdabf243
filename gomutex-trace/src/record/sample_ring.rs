//! Sampled waits, kept until the next snapshot. They tell when waits happen, to whom and at which instance.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use gomutex_profile::assemble::Sample;

use super::counters::Waiter;
use super::site::{Acquirer, AtomicSite, Blamed};
use super::tagged::AtomicTagged;
use super::{table, thread};

const SLOTS: usize = 16_384;

#[derive(Default)]
struct Slot {
    /// Set last by the writer, and cleared by the reader.
    waiter: AtomicTagged<Waiter>,
    holder: AtomicSite,
    is_wake_up: AtomicBool,
    /// A [`Sample`].
    numbers: [AtomicU64; 5],
}

/// A sampled wait. Its `began` is a reading of the clock.
pub(crate) struct Entry {
    pub(crate) sample: Sample,
    pub(crate) waiter: Acquirer,
    pub(crate) holder: Blamed,
}

/// A ring with many writers, and one reader at a time.
pub(crate) struct Journal {
    slots: &'static [Slot],
    written: AtomicUsize,
    read: AtomicUsize,
}

impl Journal {
    pub(super) fn new() -> Self {
        Self { slots: table::leak_slice(SLOTS), written: 0.into(), read: 0.into() }
    }

    /// `is_record` says that no wait of this line has been longer.
    #[cold]
    pub(super) fn add(
        &self,
        mut sample: Sample,
        (waiter, holder): (&'static Waiter, Blamed),
        is_record: bool,
    ) {
        let used = |written: usize| written.wrapping_sub(self.read.load(Acquire));
        // Without snapshots the ring fills. From half full, each further 32nd of it lasts twice as long.
        let thinning =
            1 << (used(self.written.load(Relaxed)).min(SLOTS) * 32 / SLOTS).saturating_sub(16);
        if !is_record {
            if thread::random_below(thinning) != 0 {
                return;
            }
            sample.weight *= thinning;
        }
        let claim = |written| (used(written) < self.slots.len()).then(|| written.wrapping_add(1));
        let Ok(position) = self.written.fetch_update(Relaxed, Relaxed, claim) else { return };
        let slot = &self.slots[position % SLOTS];
        let Sample { began, delay, weight, waiter: thread, instance } = sample;
        for (place, number) in slot.numbers.iter().zip([began, delay, weight, thread, instance]) {
            place.store(number, Relaxed);
        }
        slot.holder.store(if let Blamed::Holder(site) = holder { Some(site) } else { None });
        slot.is_wake_up.store(holder == Blamed::WakeUp, Relaxed);
        slot.waiter.store((Some(waiter), 0));
    }

    /// Passes on the entries up to the first that is still being written.
    pub(crate) fn drain(&self, mut sink: impl FnMut(Entry)) {
        for _ in 0..self.slots.len() {
            let position = self.read.load(Relaxed);
            let slot = &self.slots[position % SLOTS];
            let (Some(row), _) = slot.waiter.load() else { return };
            let [began, delay, weight, waiter, instance] =
                slot.numbers.each_ref().map(|number| number.load(Relaxed));
            let nobody = if slot.is_wake_up.load(Relaxed) { Blamed::WakeUp } else { Blamed::Other };
            let holder = slot.holder.load().map_or(nobody, Blamed::Holder);
            slot.waiter.store((None, 0));
            self.read.store(position.wrapping_add(1), Release);
            let sample = Sample { began, delay, weight, waiter, instance };
            row.key.into_iter().for_each(|waiter| sink(Entry { sample, waiter, holder }));
        }
    }

    /// For a forked child, in which no other thread is left.
    pub(super) fn clear(&self) {
        let used = self.slots.iter().filter(|slot| !slot.waiter.is_clear());
        used.for_each(|slot| slot.waiter.store((None, 0)));
        self.read.store(self.written.load(Relaxed), Relaxed);
    }
}
