//! Keeps a sample of single waits until the next snapshot.
//!
//! The counters have only sums. These samples tell when waits happened, which threads waited, and for
//! which of the locks that share a name.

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
    /// The writer sets this last, to publish the slot. The reader clears it.
    waiter: AtomicTagged<Waiter>,
    holder: AtomicSite,
    is_wake_up: AtomicBool,
    /// The fields of a [`Sample`].
    numbers: [AtomicU64; 5],
}

/// A sampled wait. Its `began` is a reading of the clock, not yet relative to a recording's start.
pub(crate) struct SampledWait {
    pub(crate) sample: Sample,
    pub(crate) waiter: Acquirer,
    pub(crate) holder: Blamed,
}

/// A ring with many writers, and one reader at a time.
pub(crate) struct SampleRing {
    slots: &'static [Slot],
    written: AtomicUsize,
    read: AtomicUsize,
}

impl SampleRing {
    pub(super) fn new() -> Self {
        Self { slots: table::leak_slice(SLOTS), written: 0.into(), read: 0.into() }
    }

    /// Adds a wait if there is room. One that `is_longest` of its line's waits is never thinned out.
    #[cold]
    pub(super) fn add(
        &self,
        mut sample: Sample,
        (waiter, holder): (&'static Waiter, Blamed),
        is_longest: bool,
    ) {
        let used = |written: usize| written.wrapping_sub(self.read.load(Acquire));
        // The ring fills up if nobody takes a snapshot. Once it is half full only one sample in
        // `thinning` is kept, and `thinning` doubles with each further 32nd of the ring.
        let thinning =
            1 << (used(self.written.load(Relaxed)).min(SLOTS) * 32 / SLOTS).saturating_sub(16);
        if !is_longest {
            if thread::random_below(thinning) != 0 {
                return;
            }
            sample.weight *= thinning;
        }
        let claim = |written| (used(written) < self.slots.len()).then(|| written.wrapping_add(1));
        let Ok(position) = self.written.fetch_update(Relaxed, Relaxed, claim) else { return };
        let slot = &self.slots[position % SLOTS];
        let Sample { began, delay, weight, waiter: thread, instance } = sample;
        for (field, number) in slot.numbers.iter().zip([began, delay, weight, thread, instance]) {
            field.store(number, Relaxed);
        }
        slot.holder.store(if let Blamed::Holder(site) = holder { Some(site) } else { None });
        slot.is_wake_up.store(holder == Blamed::WakeUp, Relaxed);
        slot.waiter.store((Some(waiter), 0));
    }

    /// Passes on the entries up to the first that is still being written.
    pub(crate) fn drain(&self, mut sink: impl FnMut(SampledWait)) {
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
            row.key.into_iter().for_each(|waiter| sink(SampledWait { sample, waiter, holder }));
        }
    }

    /// Empties the ring. This is only for a forked child, in which no other thread is left.
    pub(super) fn clear(&self) {
        let used = self.slots.iter().filter(|slot| !slot.waiter.is_clear());
        used.for_each(|slot| slot.waiter.store((None, 0)));
        self.read.store(self.written.load(Relaxed), Relaxed);
    }
}
