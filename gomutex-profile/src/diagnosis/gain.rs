//! How much faster a program could run if nobody waited for a lock.
//!
//! The work of a run is taken as given, and the question is how short the run could be. Three things
//! bound that, and the tightest counts:
//!
//! 1. The threads or tasks: they still need the time in which they were not waiting.
//! 2. The cores: they still have the useful work to do, which is processor time less spinning and waking.
//! 3. The other locks that the same threads use: each is still held for as long as before.

use std::collections::BTreeSet;
use std::time::Duration;

use super::facts::{Subject, sum};
use crate::{Activity, Profile, Run, Series};

/// A run is cut into this many parts, to leave out those that say nothing about a lock.
const PARTS: u32 = 64;
/// A pause in the load is at least this long, and uses less than this share of a core.
const PAUSE: (Duration, f64) = (Duration::from_secs(1), 0.02);
/// A lock that has a queue for this share of the time is all but always held.
const SATURATED: f64 = 0.75;
/// Only this many locks, those with most delay, are looked at as bounds on each other.
const RIVALS: usize = 16;

/// Why a profile does not tell the gain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unknown {
    NotRecorded,
    /// Waiters come, wait once or twice, and go.
    Arrivals,
    /// Waiters spend most of their time neither working nor waiting, and the lock is often free.
    Idle,
}

impl Unknown {
    pub(crate) fn reason(self) -> &'static str {
        match self {
            Self::NotRecorded => "it has no record of processor time and threads",
            Self::Arrivals => {
                "the waiters each waited only once or twice, so the arrival of work may set the rate"
            }
            Self::Idle => {
                "the waiters are mostly off the processor, so the load or other programs may set the rate"
            }
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Cores {
    pub(crate) useful: f64,
    pub(crate) used: f64,
    pub(crate) available: f64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Estimate {
    pub(crate) gain: Result<f64, Unknown>,
    /// The gain if the other busy locks were mended too, if this one has a fair part in it.
    pub(super) with_others: Option<f64>,
    /// While the lock was in use.
    pub(crate) cores: Option<Cores>,
    /// The share of the time in which its hottest instance had a queue.
    pub(crate) queued: Option<f64>,
    /// The share in which that was held, if hold times were recorded.
    pub(crate) held: Option<f64>,
}

impl Estimate {
    pub(super) fn limits(&self, factor: f64) -> bool {
        match self.gain {
            Ok(gain) => gain.max(self.with_others.unwrap_or(1.0)) >= factor,
            Err(_) => self.queued.is_some_and(|queued| queued >= SATURATED),
        }
    }

    /// By what factor the load could grow before the lock is always held.
    pub(crate) fn headroom(&self) -> Option<f64> {
        self.held.map(|held| 1.0 / held)
    }
}

pub(super) struct Estimates<'a> {
    profile: &'a Profile,
    rivals: BTreeSet<&'a str>,
    together: Option<f64>,
    rivals_delay: Duration,
}

impl<'a> Estimates<'a> {
    pub(super) fn new(profile: &'a Profile, subjects: &[Subject<'a>]) -> Self {
        let mut busy: Vec<_> = subjects.iter().filter(|subject| !subject.is_idle()).collect();
        busy.sort_by_cached_key(|subject| std::cmp::Reverse(subject.lock.delay()));
        busy.truncate(RIVALS);
        let rivals: BTreeSet<_> = busy.iter().map(|subject| subject.name).collect();
        let rivals_delay = sum(busy.iter().map(|subject| subject.lock.delay()));
        let is_rival = |name: &str| rivals.contains(name);
        let views = profile.runs().iter().filter_map(|run| View::new(run, is_rival, |_| false));
        let together = gain(&views.collect::<Vec<_>>()).ok();
        Self { profile, rivals, together, rivals_delay }
    }

    /// The gain if nobody waited for any lock.
    pub(super) fn together(&self) -> Option<f64> {
        self.together
    }

    pub(super) fn of(&self, subject: &Subject<'_>) -> Estimate {
        let view = |(run, _): &(&Run, _)| {
            let is_this = |name: &str| name == subject.name;
            View::new(run, is_this, |name| !is_this(name) && self.rivals.contains(name))
        };
        let views: Vec<_> = subject.runs.iter().filter_map(view).collect();
        let busiest = views.iter().max_by(|a, b| a.delay.total_cmp(&b.delay));
        let delay = subject.lock.delay();
        let is_negligible = delay < self.profile.duration() / 100 && !views.is_empty();
        Estimate {
            gain: match gain(&views) {
                _ if subject.is_idle() || (subject.follows_notify() && !is_negligible) => {
                    Err(Unknown::Idle)
                }
                Err(Unknown::Arrivals | Unknown::Idle) if is_negligible => Ok(1.0),
                gain => gain,
            },
            with_others: self.together.filter(|_| delay >= self.rivals_delay / 5),
            cores: busiest.and_then(|view| view.cores),
            queued: busiest.map(|view| view.queued),
            held: busiest.map(|view| view.held).filter(|held| *held > 0.0),
        }
    }
}

fn gain(views: &[View]) -> Result<f64, Unknown> {
    let busiest = views.iter().max_by(|a, b| a.delay.total_cmp(&b.delay));
    busiest.ok_or(Unknown::NotRecorded)?.needed?;
    let length: f64 = views.iter().map(|view| view.length).sum();
    let needed: f64 = views.iter().map(|view| view.needed.unwrap_or(view.length)).sum();
    Some((length / needed).max(1.0)).filter(|gain| gain.is_finite()).ok_or(Unknown::NotRecorded)
}

/// One run, with some of its locks mended. Times are in seconds.
struct View {
    /// Without pauses in the load.
    length: f64,
    needed: Result<f64, Unknown>,
    delay: f64,
    cores: Option<Cores>,
    queued: f64,
    held: f64,
}

impl View {
    fn new(
        run: &Run,
        is_mended: impl Fn(&str) -> bool,
        is_rival: impl Fn(&str) -> bool,
    ) -> Option<Self> {
        let locks = run.locks.iter();
        let mended: Vec<_> =
            locks.filter(|(name, _)| is_mended(name)).map(|(_, lock)| lock).collect();
        let main = *mended.iter().max_by_key(|lock| lock.delay.total())?;
        let parts = Parts::new(run, &mended)?;
        let total = |time: fn(&Activity) -> Duration| {
            mended.iter().map(|lock| time(lock).as_secs_f64()).sum::<f64>()
        };
        let (delay, burned) = (total(|lock| lock.delay.total()), total(|lock| lock.burned));
        let length = parts.seconds(&parts.active);
        let span = parts.seconds(&parts.contended);
        let cpu = parts.amount(&run.cpu, &parts.contended);
        let useful = (cpu - burned).max(0.0);
        let available = run.cores.max(cpu / span).max(0.01);

        // A holder that never waited is not among those present, but it was at work while others queued.
        let queued = main.queued.as_secs_f64();
        let presence = presence(&mended, &parts);
        let running = (presence - delay).max(queued * hottest_share(main)).max(useful);
        let rivals = run.locks.iter().filter(|(name, lock)| is_rival(name) && meet(main, lock));
        let fullest = rivals.map(|(_, lock)| utilisation(lock, length)).fold(0.0, f64::max);
        let saturation = (queued * hottest_share(main) / length).min(1.0);
        // Beside a lock that is mostly free, the last part of the cores goes to other programs or guests.
        let is_all_it_gets = saturation < 1.0 - SATURATED && cpu / span >= SATURATED * available;
        let usable = if is_all_it_gets { cpu / span } else { available };
        let bounds = [running / (running + delay), useful / usable / span, fullest];
        let share = bounds.into_iter().fold(0.0, f64::max).min(1.0);

        // With the cores full, a thread that is not running may be waiting for one.
        let is_mostly_idle = running > 2.0 * (useful + queued) && cpu / span < available / 2.0;
        let waiters = main.waiters as f64;
        let needed = if run.cpu.total().is_zero() {
            Err(Unknown::NotRecorded)
        } else if delay == 0.0 {
            Ok(length)
        } else if (main.waits as f64) < 3.0 * waiters && waiters > 3.0 * presence / length {
            Err(Unknown::Arrivals)
        } else if saturation < SATURATED && is_mostly_idle && share < 0.95 {
            Err(Unknown::Idle)
        } else {
            Ok(length - span + span * share)
        };
        let cores = Cores { useful: useful / span, used: cpu / span, available };
        Some(Self {
            length,
            needed,
            delay,
            cores: Some(cores).filter(|_| !run.cpu.total().is_zero()),
            queued: saturation,
            held: (held(main) / length).min(1.0),
        })
    }
}

/// Whether some thread or task waited for both.
fn meet(one: &Activity, other: &Activity) -> bool {
    !one.waiter_ids.is_disjoint(&other.waiter_ids)
}

/// The time of those who took part. Locks that have the same users count them once.
fn presence(locks: &[&Activity], parts: &Parts) -> f64 {
    let mut groups = Vec::<(&Activity, f64)>::new();
    for lock in locks {
        let presence = parts.amount(&lock.presence, &parts.contended);
        match groups.iter_mut().find(|(first, _)| meet(first, lock)) {
            Some((_, most)) => *most = most.max(presence),
            None => groups.push((lock, presence)),
        }
    }
    groups.iter().map(|(_, presence)| presence).sum()
}

fn hottest_share(lock: &Activity) -> f64 {
    let even = 1.0 / lock.instances.max(1) as f64;
    // A few waits say little about where the traffic goes.
    if lock.delay.total().is_zero() || (lock.waits < 100 && !lock.held.is_zero()) {
        return even;
    }
    lock.hottest_instance.div_duration_f64(lock.delay.total()).clamp(even, 1.0)
}

fn held(lock: &Activity) -> f64 {
    lock.held.as_secs_f64() * hottest_share(lock)
}

/// The share of the time in which a lock's hottest instance is held.
fn utilisation(lock: &Activity, length: f64) -> f64 {
    if !lock.held.is_zero() {
        return held(lock) / length;
    }
    // With random arrivals and equal holds, a lock that is held for ρ of the time has a queue for
    // 1 − (1 − ρ)e^ρ of it.
    let queued = lock.queued.as_secs_f64() * hottest_share(lock) / length;
    let mut shares = (0..=1000).map(|step| f64::from(step) / 1000.0);
    shares.find(|share| 1.0 - (1.0 - share) * share.exp() >= queued).unwrap_or(1.0)
}

/// Which parts of a run count.
struct Parts {
    length: Duration,
    /// Those outside pauses.
    active: Vec<u32>,
    /// Those of them in which the lock had users. Start-up and the like stay as long as they are.
    contended: Vec<u32>,
}

impl Parts {
    fn new(run: &Run, locks: &[&Activity]) -> Option<Self> {
        let length = Some(run.duration / PARTS).filter(|length| !length.is_zero())?;
        let mut parts = Self { length, active: (0..PARTS).collect(), contended: Vec::new() };
        let has = |series: fn(&Activity) -> &Series, part: u32, parts: &Self| {
            locks.iter().any(|lock| parts.amount(series(lock), &[part]) > 0.0)
        };
        let is_quiet = |part: &u32| {
            parts.amount(&run.cpu, &[*part]) < PAUSE.1 * length.as_secs_f64()
                && !has(|lock| &lock.delay, *part, &parts)
        };
        let stretches = parts.active.chunk_by(|a, b| is_quiet(a) == is_quiet(b));
        let is_pause = |stretch: &[u32]| {
            is_quiet(&stretch[0]) && parts.seconds(stretch) >= PAUSE.0.as_secs_f64()
        };
        let active = stretches.filter(|stretch| !is_pause(stretch)).collect::<Vec<_>>().concat();
        // One short burst in a quiet run is not the run's load.
        if parts.seconds(&active) >= PAUSE.0.as_secs_f64() {
            parts.active = active;
        }
        let contended =
            parts.active.iter().filter(|part| has(|lock| &lock.presence, **part, &parts));
        parts.contended = contended.copied().collect();
        if parts.contended.is_empty() {
            parts.contended = parts.active.clone();
        }
        Some(parts)
    }

    fn seconds(&self, parts: &[u32]) -> f64 {
        self.length.as_secs_f64() * parts.len() as f64
    }

    fn amount(&self, series: &Series, parts: &[u32]) -> f64 {
        let amount = |part: &u32| series.between(self.length * *part, self.length * (part + 1));
        parts.iter().map(|part| amount(part).as_secs_f64()).sum()
    }
}
