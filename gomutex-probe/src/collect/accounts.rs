//! Adding up one process's events. Locks and code are still addresses here.

use std::collections::HashSet;
use std::time::Duration;

use foldhash::HashMap;
use gomutex_process::thread_name_in;
use gomutex_profile::assemble::{LONGEST_SPIN, Sample, Tracker, Union};
use gomutex_profile::{Tally, Thread, WaitStats};

use super::ledger::{Ledger, Moment};
use super::region::Event;
use crate::layout::{class, kind};

/// Past this many locks, those that nobody is waiting for are forgotten.
const MAX_INSTANCES: usize = 1 << 16;
/// Limits on the groups, and on the holders and links of all of them.
const MAX_GROUPS: usize = 1 << 15;
const MAX_ROWS: usize = 1 << 19;
const MAX_ABANDONED: usize = 1024;

/// A call that waited or released: its probe, its stack, and the lock's class.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Call {
    pub(super) probe: usize,
    pub(super) stack: u32,
    pub(super) class: u32,
}

/// A waiting call, and the lock's address if it is in a static.
pub(super) type Key = (Call, Option<u64>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Holder {
    Call(Call),
    WakeUp,
    Unseen,
    Other,
}

/// The waits of one key.
#[derive(Default)]
pub(super) struct Group {
    pub(super) holders: HashMap<Holder, Tally>,
    pub(super) stats: WaitStats,
    pub(super) tracker: Tracker<(Call, Holder)>,
}

#[derive(Default)]
struct Instance {
    ledger: Ledger<Call>,
    union: Union,
    /// The latest wait's.
    key: Option<Key>,
    /// Waits that gave up, and whose holder may yet show itself.
    abandoned: Vec<(Key, Event)>,
}

#[derive(Default)]
pub(super) struct Accounts {
    pub(super) groups: HashMap<Key, Group>,
    /// Keys that waited at the same address.
    pub(super) links: HashSet<(Key, Key)>,
    pub(super) total: Tally,
    /// Waits for which there was no room.
    pub(super) unplaced: Tally,
    instances: HashMap<u64, Instance>,
    rows: usize,
    pid: u32,
    started: u64,
}

impl Accounts {
    pub(super) fn new(pid: u32, started: u64) -> Self {
        Self { pid, started, ..Self::default() }
    }

    /// Events must come in the order of their ends.
    pub(super) fn add(&mut self, key: Key, event: &Event) {
        let instance = self.instances.entry(event.lock).or_default();
        let at = Moment { exact: event.ended, step: event.steps.1 };
        let is_async = event.class & !class::MODE == class::TOKIO;
        match event.kind {
            kind::RELEASED => {
                instance.ledger.release(key.0, event.thread, at);
                // Of tokio's releases, the one after a cancellation is always seen.
                if is_async {
                    self.settle_abandoned(event.lock, |_| true);
                }
            }
            kind::GAVE_UP => {
                instance.abandoned.push((key, *event));
                if instance.abandoned.len() > MAX_ABANDONED {
                    self.settle_abandoned(event.lock, |_| false);
                }
            }
            kind::ACQUIRED => {
                let is_exclusive =
                    !is_async && matches!(event.class & class::MODE, class::LOCK | class::WRITE);
                instance.ledger.acquire(event.thread, event.began, at, is_exclusive);
                // While this thread slept, every release was seen.
                self.settle_abandoned(event.lock, |earlier| event.began <= earlier.ended);
                self.settle(key, event, true);
            }
            _ => {
                let group = instance.key.and_then(|key| self.groups.get_mut(&key));
                group.into_iter().for_each(|group| group.tracker.burn(event.amount));
            }
        }
    }

    /// `is_witnessed` tells whether the next release after a wait's end is sure to have been seen.
    fn settle_abandoned(&mut self, lock: u64, is_witnessed: impl Fn(&Event) -> bool) {
        let abandoned =
            self.instances.get_mut(&lock).map(|instance| std::mem::take(&mut instance.abandoned));
        for (key, event) in abandoned.unwrap_or_default() {
            self.settle(key, &event, is_witnessed(&event));
        }
    }

    /// Notes that `key` waits at `lock`.
    pub(super) fn link(&mut self, key: Key, lock: u64) {
        let previous = self.instances.entry(lock).or_default().key.replace(key);
        if let Some(previous) =
            previous.filter(|previous| *previous != key && self.links.len() < MAX_ROWS)
        {
            self.links.insert((previous.min(key), previous.max(key)));
        }
    }

    fn settle(&mut self, key: Key, event: &Event, is_witnessed: bool) {
        let sample = Sample {
            began: event.began.saturating_sub(self.started),
            delay: event.ended.saturating_sub(event.began).max(1),
            weight: event.amount,
            waiter: event.waiter,
            instance: event.lock,
        };
        let whole = Tally::from_nanos(sample.weight, sample.total());
        self.total += whole;
        if self.groups.len() >= MAX_GROUPS && !self.groups.contains_key(&key) {
            return self.unplaced += whole;
        }
        self.link(key, event.lock);
        let instance = self.instances.entry(event.lock).or_default();
        let shares = shares(&instance.ledger, event, &sample, is_witnessed);

        let group = self.groups.entry(key).or_default();
        // The wait counts for the holder that caused most of it, and a stall is that holder's.
        let largest = |is_wanted: fn(&Holder) -> bool| {
            let wanted = shares.iter().filter(|(holder, _)| is_wanted(holder));
            wanted.max_by_key(|(_, delay)| *delay).map(|(holder, _)| *holder)
        };
        let cause = largest(|_| true).unwrap_or(Holder::Other);
        let counted = largest(|holder| *holder != Holder::WakeUp).unwrap_or(cause);
        for (holder, delay) in shares {
            let is_new = !group.holders.contains_key(&holder);
            self.rows += usize::from(is_new);
            let row = if is_new && self.rows > MAX_ROWS { Holder::Other } else { holder };
            let count = if holder == counted { sample.weight } else { 0 };
            *group.holders.entry(row).or_default() += Tally::from_nanos(count, delay);
        }

        group.stats.count(sample.delay, sample.weight);
        group.stats.timeouts += if event.kind == kind::GAVE_UP { sample.weight } else { 0 };
        let has_spun = event.is_brief && event.class & !class::MODE != class::TOKIO;
        *if has_spun { &mut group.stats.spin } else { &mut group.stats.sleep } +=
            Duration::from_nanos(sample.total());
        group.tracker.burn(if has_spun { sample.total() } else { 0 });
        let who =
            || (Thread::new(event.thread, thread_name_in(self.pid, event.thread)), (key.0, cause));
        group.tracker.add(&sample, instance.union.add(&sample), who);
    }

    /// Forgets what no wait can need. `oldest` has the beginnings of waits that are not yet added, by lock.
    pub(super) fn forget(&mut self, before: u64, oldest: &HashMap<u64, u64>) {
        let is_crowded = self.instances.len() > MAX_INSTANCES;
        self.instances.retain(|lock, instance| {
            let waits = instance
                .abandoned
                .iter()
                .map(|(_, event)| event.steps.0)
                .chain(oldest.get(lock).copied());
            let oldest = waits.min();
            instance.ledger.forget_before(oldest.unwrap_or(before).min(before));
            !is_crowded || oldest.is_some()
        });
    }

    pub(super) fn close(&mut self) {
        for lock in Vec::from_iter(self.instances.keys().copied()) {
            self.settle_abandoned(lock, |_| false);
        }
        self.instances = HashMap::default();
    }
}

/// Divides a wait's whole delay among those who caused it.
fn shares(
    ledger: &Ledger<Call>,
    event: &Event,
    sample: &Sample,
    is_witnessed: bool,
) -> Vec<(Holder, u64)> {
    let window = u128::from(event.steps.1.saturating_sub(event.steps.0).max(1));
    let mut left = sample.total();
    let mut shares = Vec::new();
    if is_witnessed || !ledger.was_released_since(event.ended) {
        for (call, held) in ledger.holders(event.steps) {
            let share =
                (u128::from(held) * u128::from(sample.total()) / window).min(left.into()) as u64;
            shares.push((Holder::Call(call), share));
            left -= share;
        }
    }
    let unseen = match event.kind {
        kind::GAVE_UP => left,
        // The lock passed to a waiter that had not yet gone to sleep. Any more than a spin, it spent
        // waiting for a core.
        _ if shares.is_empty() && !ledger.was_released_since(event.began) => {
            left.min(LONGEST_SPIN.saturating_mul(sample.weight))
        }
        _ => 0,
    };
    shares.extend([(Holder::Unseen, unseen), (Holder::WakeUp, left - unseen)]);
    shares.retain(|(_, delay)| *delay > 0);
    shares
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: u64 = 1_000_000;

    /// Each event is a kind, a stack, and its two times. Returns milliseconds by waiting stack and holder.
    fn play(class: u32, events: &[(u32, u32, u64, u64)]) -> Vec<String> {
        let mut accounts = Accounts::new(0, 0);
        for &(kind, stack, began, ended) in events {
            let (began, ended) = (began * MS, ended * MS);
            let event = Event {
                kind,
                class,
                began,
                ended,
                steps: (began, ended),
                amount: 1,
                thread: stack,
                ..Event::default()
            };
            accounts.add((Call { probe: 0, stack, class }, None), &event);
        }
        accounts.close();
        let rows = accounts.groups.iter().flat_map(|((waiter, _), group)| {
            group.holders.iter().map(move |(holder, tally)| match holder {
                Holder::Call(call) => {
                    format!("{} by {}: {}", waiter.stack, call.stack, tally.delay.as_millis())
                }
                other => format!("{} by {other:?}: {}", waiter.stack, tally.delay.as_millis()),
            })
        });
        Vec::from_iter(std::collections::BTreeSet::from_iter(rows))
    }

    #[test]
    fn a_wait_that_gives_up_is_not_blamed_on_some_later_holder() {
        let events = [
            (kind::GAVE_UP, 1, 10, 40),
            (kind::RELEASED, 2, 900, 900),
            (kind::ACQUIRED, 3, 800, 901),
        ];
        assert_eq!(
            play(class::PARKING_LOT, &events),
            ["1 by Unseen: 30", "3 by 2: 100", "3 by WakeUp: 1"]
        );
    }

    #[test]
    fn it_is_blamed_on_a_holder_whose_release_is_sure_to_be_the_next() {
        let events =
            [(kind::GAVE_UP, 1, 10, 40), (kind::RELEASED, 2, 90, 90), (kind::ACQUIRED, 3, 20, 90)];
        assert_eq!(play(class::PARKING_LOT, &events), ["1 by 2: 30", "3 by 2: 70"]);
        assert_eq!(play(class::TOKIO, &events[..2]), ["1 by 2: 30"]);
    }
}
