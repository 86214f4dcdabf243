//! Chooses the advice for a lock. The advice addresses the cause of most of the delay, and is
//! worded for the lock's family and for whoever owns its code.

use std::time::Duration;

use super::culprit::{self, Culprit};
use super::deadlock::Deadlock;
use super::facts::{LockFacts, acquires_as, percent};
use super::gain::Estimate;
use super::hang;
use crate::code::short_function;
use crate::style::grouped;
use crate::text::printable;
use crate::{
    Family, Frame, Holder, HolderState, Mode, Owner, Party, Profile, Progress, Role, View,
};

/// A hold of this length always counts as long.
const LONG: Duration = Duration::from_millis(1);
/// A hold of this length counts as long if it was measured, or if other evidence agrees.
const FAIRLY_LONG: Duration = Duration::from_micros(100);
/// In a shorter hold no single call is worth moving out.
const WORTH_MOVING: Duration = Duration::from_micros(2);
/// An instance or a shard is hot if it has at least this percentage of its lock's delay.
const HOT: f64 = 75.0;

/// The advice for a `ReadMostly`, which cannot be sharded, and at which only writes cause waits.
const FEWER_WRITES: &str = "Each write to a ReadMostly waits for all its readers, even those that \
                            are descheduled. Write less often, or batch the writes.";

#[derive(Clone, Debug)]
pub(crate) struct Advice {
    /// The advice's key in `summary.json`.
    pub(crate) kind: &'static str,
    pub(crate) text: String,
}

/// The evidence about one lock. Most methods test for one cause, and return its advice if it fits.
struct Case<'a> {
    facts: &'a LockFacts<'a>,
    estimate: &'a Estimate,
    culprit: Option<&'a Culprit>,
}

fn advise(kind: &'static str, text: impl Into<String>) -> Option<Advice> {
    Some(Advice { kind, text: text.into() })
}

const POLL_OR_DROP: &str = "A future that has queued for the lock is kept but no longer polled, as when `select!` is \
    given `&mut future` and another branch wins. Drop that future before the task awaits anything else, or spawn it.";

pub(super) fn for_deadlock(deadlock: &Deadlock<'_>) -> Advice {
    let holders = || deadlock.holders.iter().flatten();
    let is_in_async_code =
        holders().any(|holder| holder.task.is_some() || hang::is_in_block_on(holder));
    let text = if deadlock.has_role(Role::UnpolledFuture) {
        POLL_OR_DROP
    } else if deadlock.blocks_runtime {
        "The holder needs the runtime to go on, and every thread of the runtime is blocked on a lock. Drop the \
         guard before the `.await` or the `block_on`, or use an async lock."
    } else if deadlock.has_role(Role::QueuedWriter) {
        "A read must wait for a writer that came before it, and that writer waits for an earlier read. Do not \
         read a lock while holding it: pass the first guard on, or drop it."
    } else if deadlock.waits.len() == 1 && is_in_async_code && !deadlock.waits[0].task {
        "The thread is blocked on a lock that it holds itself, perhaps in another future. Drop the guard before \
         any `.await`, and before the lock is taken again."
    } else {
        "Take these locks in one order everywhere, and never one that the thread or task already holds. \
         `cargo gomutex lint` looks for both mistakes."
    };
    Advice { kind: "deadlock", text: text.into() }
}

pub(super) fn for_hang(profile: &Profile, holder: Option<&Holder>) -> Advice {
    let text = match holder {
        Some(holder) if holder.role == Role::UnpolledFuture => POLL_OR_DROP,
        Some(holder)
            if holder.is_leaked
                || holder.state == HolderState::Ended
                || hang::has_returned(profile, holder) =>
        {
            "The guard has outlived the code that took it. Look for `mem::forget`, `ManuallyDrop`, a leak or a \
             cycle of `Rc`s, and for a guard that was stored or sent away."
        }
        Some(_) => {
            "Its holder has not let go. Drop the guard before the step that takes so long, or that waits for one \
             of the lock's waiters."
        }
        None => {
            "Its holder has not let go. Look for a guard that lives through a second lock, a join, \
             a channel or a condition wait. `cargo gomutex lint` finds some of those."
        }
    };
    Advice { kind: "never_released", text: text.into() }
}

/// Tries the causes from the most specific to the most general, and advises on the first that fits.
pub(super) fn of(facts: &LockFacts<'_>, estimate: &Estimate, culprit: Option<&Culprit>) -> Advice {
    let case = Case { facts, estimate, culprit };
    let causes = [
        Case::unwatched,
        Case::guard_outlives_recv,
        Case::tiny_jobs,
        Case::condvar_herd,
        Case::initialiser,
        Case::output,
        Case::callback,
        Case::dependency,
        Case::permits,
        Case::readers_behind_writer,
        Case::hot_shard,
        Case::hot_among_many,
        Case::long_holds,
        Case::hot_instance,
        Case::appends,
        Case::reads_only,
    ];
    causes.into_iter().find_map(|cause| cause(&case)).unwrap_or_else(|| case.short_holds())
}

impl Case<'_> {
    /// Advice for what is known only from looks at the threads. No attribute can mend any of these.
    fn unwatched(&self) -> Option<Advice> {
        let origin = Some(self.facts.lock.origin()).filter(|origin| origin.is_sampled)?;
        let calls = self.users_calls();
        match &*origin.kind {
            "allocator" => advise(
                "allocator",
                format!(
                    "Threads queue inside the memory allocator.{calls} Reuse buffers there, let glibc have more arenas \
                     (`MALLOC_ARENA_MAX`), or use an allocator with a cache for each thread, such as mimalloc."
                ),
            ),
            "pool" => advise(
                "pool",
                format!(
                    "Threads queue for this pool.{calls} Make it larger, or give back what they take from it sooner."
                ),
            ),
            "inner lock" => advise(
                "look_up_once",
                format!(
                    "This function takes one lock for the whole process.{calls} Call it once and keep the result, or less often."
                ),
            ),
            "spin loop" => advise(
                "spin_lock",
                format!(
                    "Threads spin here, and use cores that the holder may need.{calls} Move the work out of that lock, and \
                     use a mutex, which sleeps and whose holders can be profiled."
                ),
            ),
            _ => advise(
                "foreign_lock",
                format!(
                    "This is a lock in C code.{calls}{} Do less while it is held, or give each thread its own handle of that library.",
                    self.slow_call()
                ),
            ),
        }
    }

    /// A sentence that lists the user's calls which wait, after a space. It is empty if there are none.
    fn users_calls(&self) -> String {
        let is_users = |call: &Culprit| {
            Frame::new(call.function.clone(), call.file.clone(), None).owner() == Owner::User
        };
        let calls = culprit::ranked(self.facts, View::Waiters).into_iter().filter(is_users);
        let calls = Vec::from_iter(calls.take(3).map(|call| {
            format!("{call} with {:.0}%", percent(call.tally.delay, self.facts.lock.delay()))
        }));
        if calls.is_empty() {
            String::new()
        } else {
            format!(" Your calls that wait for it: {}.", calls.join(", "))
        }
    }

    /// Likewise, a sentence on the call that takes most of the time under the lock.
    fn slow_call(&self) -> String {
        let words = |(frame, share): (&Frame, f64)| {
            format!(
                " {:.0}% of the time under the lock goes to `{}`.",
                100.0 * share,
                printable(&short_function(frame.name()))
            )
        };
        self.facts.inside().slow_call().map(words).unwrap_or_default()
    }

    fn tiny_jobs(&self) -> Option<Advice> {
        self.facts.guards_a_queue().then_some(())?;
        advise(
            "larger_jobs",
            "The workers are not idle: their jobs are so small that they queue to fetch the next. Put many items \
             in each job.",
        )
    }

    fn callback(&self) -> Option<Advice> {
        let name = culprit::owning_crate(self.facts.lock)?;
        let (frame, _) =
            self.facts.inside().slow_call().filter(|(frame, _)| frame.owner() == Owner::User)?;
        advise(
            "long_holds",
            format!(
                "The crate {} calls your code while it holds this lock.{} Move `{}` to a step that does not run \
                 under the lock.",
                printable(&name),
                self.slow_call(),
                printable(&short_function(frame.name()))
            ),
        )
    }

    fn appends(&self) -> Option<Advice> {
        let guards = &self.facts.lock.origin().guards;
        let is_list = guards.iter().any(|name| name.starts_with("Vec<") || name == "String");
        (is_list && !self.is_read(View::Holders) && self.facts.instances().0 == 1).then_some(())?;
        advise(
            "per_thread",
            "Many short holds of one list. If threads only add to it, let each collect into a list of its own, and \
             merge those at the end.",
        )
    }

    fn reads_only(&self) -> Option<Advice> {
        let count = |mode| {
            let holds = self.facts.lock.holds().filter(|(party, _)| acquires_as(party, mode));
            holds.fold(0_u64, |sum, (_, holds)| sum.saturating_add(holds.acquisitions))
        };
        (count(Mode::Read) / 1000 > count(Mode::Write) && self.facts.family() != Family::Gomutex)
            .then_some(())?;
        let mend = match self.facts.family() {
            Family::Std | Family::ParkingLot if !self.is_in_std() => {
                ", or replace the lock with gomutex's #[contended(read_mostly)]"
            }
            _ => "",
        };
        advise(
            "look_up_once",
            format!(
                "Readers slow each other, since every read changes the lock. Read it once for many steps{mend}."
            ),
        )
    }

    /// Whether the lock is one that std uses itself.
    fn is_in_std(&self) -> bool {
        self.facts.family() == Family::Std
            && (self.facts.name.starts_with("std::") || self.facts.name.starts_with("std's "))
    }

    fn guard_outlives_recv(&self) -> Option<Advice> {
        self.facts.lock.origin().outlives_recv.then_some(())?;
        advise(
            "long_holds",
            "The guard is still held after `recv` returns, so only one worker at a time runs a \
             job. Receive in a statement of its own, as in `let job = receiver.lock().recv();`.",
        )
    }

    fn condvar_herd(&self) -> Option<Advice> {
        self.facts.follows_notify().then_some(())?;
        let lock = self.facts.lock;
        let share = percent(lock.waits().after_notify, lock.delay());
        advise(
            "condvar_herd",
            format!(
                "{share:.0}% of the delay follows a condvar's wake-up: the woken threads queue for the \
                 mutex. If one is enough, call `notify_one` in place of `notify_all`, and after unlocking."
            ),
        )
    }

    fn initialiser(&self) -> Option<Advice> {
        self.facts.is_initialiser().then_some(())?;
        advise(
            "long_holds",
            "Others wait while the first caller runs the initialiser. Run it at start-up, before they need \
             the value, or make it faster.",
        )
    }

    fn output(&self) -> Option<Advice> {
        let is_stream = ["stdout", "stderr"].contains(&self.facts.name);
        let writes = self
            .facts
            .lock
            .origin()
            .guards
            .iter()
            .any(|name| name == "File" || name.starts_with("LineWriter<"));
        if writes && !self.holds_are_long() {
            return advise(
                "output",
                "Threads queue to write to one file, with a system call for each line. Write less, put a `BufWriter` \
                 inside the lock, or hand the lines to one thread that writes.",
            );
        }
        (is_stream && self.facts.family() == Family::Std).then_some(())?;
        advise(
            "output",
            "Threads queue to print. Print less, collect lines in a buffer first, or hand them to one \
             thread that writes.",
        )
    }

    fn dependency(&self) -> Option<Advice> {
        if self.is_in_std() {
            let text = format!(
                "This lock is inside std, so only your calls can change.{} Make them less often.",
                self.users_calls()
            );
            return advise("dependency", text);
        }
        let name = culprit::owning_crate(self.facts.lock)?;
        let callers = match self.users_calls() {
            calls if calls.is_empty() => {
                " None of your calls waits for it: the crate's own threads do.".into()
            }
            calls => calls,
        };
        advise(
            "dependency",
            format!(
                "This lock belongs to the crate {}.{callers} Call that crate less often, \
                 spread the calls over several of its objects, or look for a setting such as \
                 a pool's size.",
                printable(&name)
            ),
        )
    }

    fn permits(&self) -> Option<Advice> {
        (self.facts.lock.origin().kind == "Semaphore").then_some(())?;
        advise(
            "permits",
            "Tasks queue for permits. If that limit is intended, nothing is wrong. Otherwise add \
             permits, or release them sooner.",
        )
    }

    fn readers_behind_writer(&self) -> Option<Advice> {
        let lock = self.facts.lock;
        let (writer, _) = lock
            .sites(View::Holders)
            .into_iter()
            .find(|(holder, _)| acquires_as(holder, Mode::Write))?;
        let rows = lock.blockings().into_iter();
        let readers =
            rows.filter(|row| row.holder == writer && acquires_as(row.waiter, Mode::Read));
        let share = percent(readers.map(|row| row.tally.delay).sum(), lock.delay());
        (share >= 50.0 && self.facts.family() != Family::Dashmap).then_some(())?;
        let mend = match self.holds_are_long() {
            true => "Build the new value outside the lock, and only swap it in.",
            false if lock.origin().read_mostly => FEWER_WRITES,
            false => "The writer's holds are short, so write less often, or shard the lock.",
        };
        advise(
            "readers_behind_writer",
            format!("Of the delay, {share:.0}% is readers behind the writer at {writer}. {mend}"),
        )
    }

    fn hot_shard(&self) -> Option<Advice> {
        let lock = self.facts.lock;
        let (shard, tally) = *lock.shards().first()?;
        let share = percent(tally.delay, lock.delay());
        // One unlucky stall could give a shard most of the delay, so it must have most waits too.
        let has_the_waits = tally.contentions >= (lock.contentions() / 4 * 3).max(10);
        (share >= HOT && has_the_waits).then_some(())?;
        advise(
            "hot_shard",
            format!(
                "Shard #{shard} has {share:.0}% of the delay. If there are several shards, one key is \
                 probably hot, and more shards will not help."
            ),
        )
    }

    /// One hot instance among many says more than long holds do, so this is tried before them.
    fn hot_among_many(&self) -> Option<Advice> {
        let is_many = self.facts.instances().0 >= 16 && self.facts.lock.contentions() >= 100;
        self.hot_instance().filter(|_| is_many)
    }

    fn hot_instance(&self) -> Option<Advice> {
        let (count, share) = self.facts.instances();
        (share >= HOT && self.facts.lock.shards().is_empty()).then_some(())?;
        if self.facts.family() == Family::Dashmap {
            return advise(
                "hot_shard",
                format!(
                    "One shard has {share:.0}% of the delay, so one key is hot, and more shards will not \
                     help. Split that key's value, or touch it less."
                ),
            );
        }
        (count > 1).then_some(())?;
        advise(
            "hot_instance",
            format!(
                "One instance of {} is hot, with {share:.0}% of the delay. More locks will not help: \
                 split that one object, or send less of the work to it.",
                grouped(count)
            ),
        )
    }

    /// Whether the holds that cause the delay are long ones.
    fn holds_are_long(&self) -> bool {
        let (lock, Some(culprit)) = (self.facts.lock, self.culprit) else { return false };
        let is_culprits = |party: &Party| {
            party.site().is_some_and(|site| {
                (Some(&site.file), Some(site.line)) == (culprit.file.as_ref(), culprit.line)
            })
        };
        let inside = self.facts.inside();
        let is_descheduled = inside.share(|row| row.state == Progress::Descheduled) >= 0.5;
        let holds = lock.holds().find(|(party, _)| is_culprits(party)).map(|(_, holds)| holds);
        let mean = holds
            .map(|holds| holds.held.div_f64(holds.acquisitions.max(1) as f64))
            .or(self.facts.mean_hold());
        if let Some(mean) = mean.filter(|_| !inside.0.is_empty()) {
            // A holder that has lost its core makes a short hold look long.
            let has_slow_call = mean >= WORTH_MOVING && inside.slow_call().is_some();
            let waits =
                inside.share(|row| matches!(row.state, Progress::Blocked | Progress::Awaiting));
            if has_slow_call || waits >= 0.5 || is_descheduled || mean < WORTH_MOVING {
                return has_slow_call || waits >= 0.5 || mean >= LONG;
            }
        }
        if let Some((holds, mean)) = holds.zip(mean)
            && (mean >= FAIRLY_LONG || holds.longest < LONG)
        {
            return mean >= FAIRLY_LONG;
        }
        // A waiter waits for one hold for each thread ahead of it. So a wait divided by the mean
        // length of the queue estimates one hold.
        let queue = self.facts.busiest().map_or(1.0, |(_, activity)| {
            activity.delay.total().div_duration_f64(activity.queued.max(Duration::from_nanos(1)))
        });
        let each =
            |delay: Duration, count: u64| delay.div_f64(count.max(1) as f64 * queue.max(1.0));
        let hold = each(culprit.tally.delay, culprit.tally.contentions);
        let others = lock.contentions().saturating_sub(culprit.tally.contentions);
        let stands_out = others > 0
            && hold / 5 >= each(lock.delay().saturating_sub(culprit.tally.delay), others);
        let sleeps = (self.estimate.cores.zip(self.estimate.queued))
            .is_some_and(|(cores, queued)| cores.used < queued / 2.0);
        // One line may have many short holds, and a few long ones that cause most of the delay.
        let has_rare_ones = each(self.typical_wait(culprit), 1) >= 10 * LONG;
        let is_saturated = self.estimate.queued.is_some_and(|queued| queued >= 0.75);
        hold >= LONG
            || (hold >= FAIRLY_LONG && (stands_out || sleeps || is_saturated))
            || has_rare_ones
    }

    /// The median wait, with each wait weighted by its length. It is zero unless the culprit causes
    /// most of the delay, because the histogram covers the whole lock.
    fn typical_wait(&self, culprit: &Culprit) -> Duration {
        let lock = self.facts.lock;
        let (waits, mut left) = (lock.waits(), lock.delay().as_secs_f64() / 2.0);
        let median = waits.histogram().find(|(start, count)| {
            left -= start.as_secs_f64() * *count as f64;
            left <= 0.0
        });
        let is_main = culprit.tally.delay >= lock.delay() / 2;
        median.filter(|_| is_main).map_or(Duration::ZERO, |(start, _)| start)
    }

    fn long_holds(&self) -> Option<Advice> {
        let culprit = self.culprit.filter(|_| self.holds_are_long())?;
        let mend = match self.facts.family() {
            family if family.is_async() => {
                "Drop the guard before the slow `.await`, or move that work out of the lock"
            }
            Family::Dashmap => {
                "Move the slow work out: copy what it needs, and drop the reference first"
            }
            _ => "Move the slow work out of the lock",
        };
        let share = percent(culprit.tally.delay, self.facts.lock.delay());
        let cause = match culprit.view {
            View::Holders => {
                format!("Long holds in {culprit} cause {share:.0}% of the delay.")
            }
            View::Waiters => format!("Long holds keep {culprit} waiting."),
        };
        let doubt = match self.facts.lock.origin().read_mostly && self.is_read(View::Holders) {
            true => &format!(
                " If that reader does no slow work, it lost its core to another thread \
                 while it held the lock. {FEWER_WRITES}"
            ),
            false => "",
        };
        advise("long_holds", format!("{cause}{} {mend}.{doubt}", self.slow_call()))
    }

    fn is_read(&self, view: View) -> bool {
        self.facts.lock.sites(view).iter().any(|(party, _)| acquires_as(party, Mode::Read))
    }

    fn short_holds(&self) -> Advice {
        let is_read = self.is_read(View::Holders) || self.is_read(View::Waiters);
        let sharded =
            if is_read { "#[contended(rw, shards = 64)]" } else { "#[contended(shards = 64)]" };
        let is_spread = self.facts.instances().0 > 1;
        let mend = match self.facts.family() {
            _ if self.facts.lock.origin().read_mostly => FEWER_WRITES,
            Family::Dashmap => {
                "Give the map more shards, with `with_shard_amount`, or do less per entry."
            }
            _ if !self.facts.lock.shards().is_empty() => {
                "Give the lock more shards, or do less while holding it."
            }
            _ if is_spread => {
                "They are already spread over several locks. Do less while holding each, or \
                 use more locks."
            }
            Family::Gomutex => {
                &format!("Shard the lock, as in {sharded}, or do less while holding it.")
            }
            family if family.is_async() => {
                "If no guard lives across an `.await`, a plain mutex is far cheaper. Otherwise split the \
                 data over several locks."
            }
            _ => &format!(
                "Shard the lock by replacing it with gomutex's {sharded}, or do less while \
                 holding it."
            ),
        };
        let caveat = match self.facts.lock.waits().percentile(50.0).as_nanos() {
            ..1000 => {
                " With holds this short, moving the data between cores will cost part of the gain."
            }
            _ => "",
        };
        Advice { kind: "short_holds", text: format!("Many short holds. {mend}{caveat}") }
    }
}
