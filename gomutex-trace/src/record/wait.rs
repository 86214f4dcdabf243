//! The waiter's side: timing a wait, and sharing it out among the holders.

use std::sync::atomic::Ordering::Relaxed;

use gomutex_profile::assemble::{LONGEST_SPIN, Sample};

use super::blame_table::Account;
use super::counters::{Counter, Waiter, add};
use super::finished_wait::{DEFERRED, Waited, count_deferred};
use super::hold::Hold;
use super::lock_state::{LockState, WANTS_FIRST_STACK, WANTS_SAMPLE};
use super::sampler::{self, Weight};
use super::site::{Acquirer, Blamed, CallSite, LockName};
use super::sleepers::Listing;
use super::store::{self, Store};
use super::{events, thread};
use crate::Mode;
use crate::os::{self, Nanos};

/// What a spinner's wait is expected to take, when it decides whether to ask for the holder's stack.
const TYPICAL_SPIN: Nanos = 2_000;
/// The processor time that one sleep costs the sleeper and its waker, roughly.
const SLEEP_COST: Nanos = 5_000;

/// Whether a hold will end with a release by the thread that acquired.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Release {
    /// It will, as with the guard of a mutex.
    ByThisThread,
    /// Another thread may release it, or it may be converted to another mode.
    Uncertain,
}

/// The recorder's state for one wait. It is empty while nothing is recording.
#[derive(Default)]
pub struct Wait(Option<Timed>, Option<Sleeper>);

struct Timed {
    store: &'static Store,
    row: &'static Waiter,
    acquirer: Acquirer,
    shard: Option<u32>,
    began: Nanos,
    /// The holder at that time, and its counter.
    found: (Option<CallSite>, u32),
    found_counter: &'static Counter,
    instance: usize,
    starved: bool,
    after_notify: bool,
    /// When the current sleep began, or zero; and the length of the earlier ones.
    parked: Nanos,
    slept: Nanos,
    sleeps: u64,
}

struct Sleeper {
    _listing: Option<Listing>,
    /// `None` if the pool of ledgers was used up.
    account: Option<Account>,
    /// Whether the holder that was found still held the lock when the first sleep began.
    same_hold: bool,
}

impl Wait {
    /// Call when the lock turns out not to be free.
    pub fn began(&mut self, lock: &LockState, name: LockName, shard: Option<u32>, site: CallSite) {
        let Some(store) = store::for_wait().filter(|_| !thread::is_muted()) else { return };
        let (began, found) = (os::now(), lock.holder());
        count_deferred();
        // Rows are looked up now, while the thread has to wait anyway.
        let acquirer = Acquirer { lock: name, site };
        let row = store.waiter(acquirer);
        let found_counter =
            store.blocking(row, shard, found.0.map_or(Blamed::Other, Blamed::Holder));
        if thread::random_below(sampler::period(began)) < TYPICAL_SPIN {
            lock.ask_for_stack(WANTS_SAMPLE);
        } else if found_counter.is_empty() {
            lock.ask_for_stack(WANTS_FIRST_STACK);
        }
        self.0 = Some(Timed {
            store,
            row,
            acquirer,
            shard,
            began,
            found,
            found_counter,
            instance: lock.address(),
            starved: false,
            after_notify: false,
            parked: 0,
            slept: 0,
            sleeps: 0,
        });
    }

    /// Call after [`began`](Self::began) if the thread has just woken from a condition variable.
    pub fn follows_notify(&mut self) {
        if let Some(wait) = &mut self.0 {
            wait.after_notify = true;
        }
    }

    /// Call before each sleep.
    pub fn parked(&mut self, lock: &LockState) {
        let Some(wait) = &mut self.0 else { return };
        wait.parked = os::now();
        wait.sleeps += 1;
        if self.1.is_none() {
            let membership = lock.join_ledger(&wait.store.ledgers, wait.parked);
            let ledger = membership.as_ref().map(|membership| membership.ledger);
            let is_writer = wait.acquirer.site.mode == Mode::Write;
            self.1 = Some(Sleeper {
                account: membership
                    .map(|membership| Account::open(membership, is_writer, wait.parked)),
                same_hold: lock.holder() == wait.found,
                _listing: wait.store.sleepers.list(wait.began, wait.row, wait.shard, ledger),
            });
        }
        lock.show_holder();
    }

    /// Call after each sleep that another thread ended.
    pub fn woken(&mut self) {
        if let Some(wait) = &mut self.0 {
            wait.end_sleep(os::now());
        }
    }

    /// Call when this waiter puts the lock in starvation mode.
    pub fn starvation_entered(&mut self) {
        if let Some(wait) = &mut self.0 {
            wait.starved = true;
            add(&wait.row.value.starvation_episodes, 1);
        }
    }

    /// Call when this waiter is handed the lock.
    pub fn handed_off(&mut self) {
        if let Some(wait) = &self.0 {
            add(&wait.row.value.handoffs, 1);
        }
    }

    /// Call when the thread has got the lock, before [`Hold::acquired`].
    ///
    /// The wait is counted at once, unless it was brief and this very thread is sure to go on to
    /// [`Hold::released`].
    pub fn ended(&mut self, hold: &mut Hold, release: Release) {
        if let Some(wait) = &mut self.0 {
            hold.waited = wait.finish(self.1.as_ref(), None);
            self.1 = None;
            if release == Release::Uncertain {
                count_deferred();
            }
        }
    }

    /// Call when the thread has given up.
    pub fn timed_out(&mut self, lock: &LockState) {
        if let Some(wait) = &mut self.0 {
            add(&wait.row.value.timeouts, 1);
            let waited = wait.finish(
                self.1.as_ref(),
                Some(lock.holder().0.map_or(Blamed::Other, Blamed::Holder)),
            );
            self.1 = None;
            count_deferred();
            waited.report(wait.acquirer, 0, Weight::default());
        }
    }
}

impl std::fmt::Debug for Wait {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Wait").field("recorded", &self.0.is_some()).finish()
    }
}

impl Timed {
    fn end_sleep(&mut self, now: Nanos) {
        if self.parked != 0 {
            self.slept += now.saturating_sub(std::mem::take(&mut self.parked));
        }
    }

    /// Counts the wait. `holder` has the lock now, unless this thread does.
    fn finish(&mut self, sleeper: Option<&Sleeper>, holder: Option<Blamed>) -> Waited {
        let now = os::now();
        self.end_sleep(now);
        let delay = now.saturating_sub(self.began).max(1);
        let counters = &self.row.value;
        let blamed = if sleeper.is_none() && delay <= LONGEST_SPIN {
            DEFERRED.set(Some((self.row, self.found_counter, delay)));
            self.found_holder()
        } else {
            let spun = delay.saturating_sub(self.slept).min(LONGEST_SPIN * (self.sleeps + 1));
            counters.count(delay, self.slept, spun + SLEEP_COST * self.sleeps);
            self.share_out(sleeper, now, delay, holder)
        };
        if self.after_notify {
            add(&counters.after_notify, delay);
        }

        let mut stands_for = sampler::weigh(now, delay, delay).count;
        if stands_for > 0 {
            self.add_to_journal(delay, stands_for, blamed);
        }
        if !counters.has_stack.load(Relaxed) {
            counters.has_stack.store(true, Relaxed);
            stands_for = stands_for.max(1);
        }
        let starved = self.starved && events::starvation_is_due(&counters.starvation_logged, now);
        Waited::new(delay, stands_for, starved)
    }

    fn found_holder(&self) -> Blamed {
        self.found.0.map_or(Blamed::Other, Blamed::Holder)
    }

    #[cold]
    fn add_to_journal(&self, delay: Nanos, weight: u64, holder: Blamed) {
        let (waiter, instance) = (thread::id().into(), self.instance as u64);
        self.store.journal.add(
            Sample { began: self.began, delay, weight, waiter, instance },
            (self.row, holder),
            delay > LONGEST_SPIN && self.row.value.is_longest(delay),
        );
    }

    /// Charges `delay` to the holders, and the contention to the one that is charged most. Returns
    /// that one, or the wake-up if that took longer.
    #[cold]
    fn share_out(
        &self,
        sleeper: Option<&Sleeper>,
        now: Nanos,
        delay: Nanos,
        holder: Option<Blamed>,
    ) -> Blamed {
        let to_found = match sleeper {
            Some(Sleeper { account: None, .. }) => delay,
            Some(Sleeper { account: Some(account), same_hold, .. }) => {
                let spun = account.opened.saturating_sub(self.began);
                if *same_hold { spun } else { spun.min(LONGEST_SPIN) }
            }
            None if holder.is_some() => delay,
            None => LONGEST_SPIN,
        };
        let mut left = delay;
        let mut most = (0, self.found_counter, self.found_holder());
        let mut charge = |counter: &'static Counter, blamed, nanos: Nanos| {
            let nanos = nanos.min(left);
            counter.add(0, nanos);
            left -= nanos;
            if nanos > most.0 {
                most = (nanos, counter, blamed);
            }
        };
        let counter = |blamed| self.store.blocking(self.row, self.shard, blamed);
        charge(self.found_counter, self.found_holder(), to_found);
        if let Some(Sleeper { account: Some(account), .. }) = sleeper {
            account.settle(now, holder, |blamed, nanos| charge(counter(blamed), blamed, nanos));
        }
        most.1.add(1, 0);
        if left > 0 {
            counter(Blamed::WakeUp).add(0, left);
        }
        if left > most.0 { Blamed::WakeUp } else { most.2 }
    }
}
