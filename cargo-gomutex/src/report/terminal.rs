//! The report as text.

use std::fmt::{self, Write};

use gomutex_trace::text::{Readable, printable};
use gomutex_trace::{LockProfile, Party, Profile, View};

use super::{hints, percent};
use crate::style::{BAD, BOLD, DIM, HINT, counted, grouped};

const DETAILED_LOCKS: usize = 5;
const LISTED_LOCKS: usize = 15;
const SITES: usize = 4;
const OPEN_WAITS: usize = 10;
/// A lock or a line with less of the delay than this percentage gets no detail.
const MINOR: f64 = 1.0;

pub(super) const HOW_TO_GET_STACKS: &str = "Call stacks are missing because the program is stripped. Files and lines are still exact. \
     For stacks, build with `strip = false` and `debug = \"limited\"`, as `cargo gomutex profile` does by default.";

/// The text has colour codes, which the stream that it is written to may strip.
pub(crate) fn render(profile: &Profile) -> String {
    fmt::from_fn(|out| write_profile(profile, out)).to_string()
}

pub(super) fn headline(profile: &Profile) -> String {
    let span =
        format!("{} of {}", Readable(profile.duration()), counted(profile.processes(), "process"));
    match profile.contentions() {
        0 if profile.open_waits().is_empty() => {
            format!("No contention: no thread had to wait for a lock in {span}.")
        }
        0 => format!("Threads are waiting for locks, and none got one in {span}."),
        waits => format!(
            "Threads waited {} for locks, in {}, during {span}.",
            Readable(profile.delay()),
            counted(waits, "wait")
        ),
    }
}

fn write_profile(profile: &Profile, out: &mut impl Write) -> fmt::Result {
    writeln!(out, "{BOLD}{}{BOLD:#}", headline(profile))?;
    // Any busy program has some thread asleep at any moment.
    let stuck: Vec<_> =
        profile.open_waits().iter().filter(|wait| wait.waited.as_millis() >= 100).collect();
    if !stuck.is_empty() {
        writeln!(
            out,
            "\n{BAD}Still waiting{BAD:#} when the profile was taken: {}",
            counted(stuck.len() as u64, "thread")
        )?;
        stuck.iter().take(OPEN_WAITS).try_for_each(|wait| writeln!(out, "  {wait}"))?;
    }

    let locks = profile.locks();
    for (rank, lock) in locks.iter().enumerate().take(LISTED_LOCKS) {
        let share = percent(lock.delay(), profile.delay());
        let (name, delay, waits) =
            (printable(lock.name()), Readable(lock.delay()), counted(lock.contentions(), "wait"));
        writeln!(out, "\n{BOLD}{}. {name}{BOLD:#}: {delay} ({share:.0}%) in {waits}", rank + 1)?;
        if rank < DETAILED_LOCKS && share >= MINOR {
            write_lock(lock, out)?;
        }
        write_holds(lock, out)?;
    }
    if locks.len() > LISTED_LOCKS {
        writeln!(
            out,
            "\n… and {} in report.html",
            counted((locks.len() - LISTED_LOCKS) as u64, "more lock")
        )?;
    }
    writeln!(out, "\n{DIM}{}{DIM:#}", profile.coverage())?;
    if profile.lacks_symbols() {
        writeln!(out, "\n{HINT}note{HINT:#}: {HOW_TO_GET_STACKS}")?;
    }
    writeln!(out)
}

fn write_lock(lock: &LockProfile, out: &mut impl Write) -> fmt::Result {
    let waits = lock.waits();
    let [median, p99, longest] =
        [waits.percentile(50.0), waits.percentile(99.0), waits.longest].map(Readable);
    write!(out, "   {DIM}median {median}, p99 {p99}, longest {longest}")?;
    if waits.timeouts > 0 {
        write!(out, ", {}", counted(waits.timeouts, "timeout"))?;
    }
    if let shards @ [(shard, tally), ..] = &lock.shards()[..] {
        let (count, share) =
            (counted(shards.len() as u64, "contended shard"), percent(tally.delay, lock.delay()));
        write!(out, "; {count}, the hottest #{shard} with {share:.0}%")?;
    }
    writeln!(out, "{DIM:#}")?;

    for (view, heading) in [(View::Holders, "held at"), (View::Waiters, "waited at")] {
        let sites = lock
            .sites(view)
            .into_iter()
            .take(SITES)
            .map(|(party, tally)| (party, tally, percent(tally.delay, lock.delay())));
        for (index, (party, tally, share)) in
            sites.filter(|(.., share)| *share >= MINOR).enumerate()
        {
            let heading = if index == 0 { heading } else { "" };
            let count = if *party == Party::WakeUp {
                String::new()
            } else {
                format!("{}×", grouped(tally.contentions))
            };
            write!(
                out,
                "   {heading:<9} {:>8} {share:>4.0}% {count:>11}  {party}",
                Readable(tally.delay)
            )?;
            match lock.function(view, party) {
                Some(function) => writeln!(out, "  {DIM}{}{DIM:#}", printable(function))?,
                None => writeln!(out)?,
            }
        }
    }
    hints::for_lock(lock).iter().try_for_each(|hint| writeln!(out, "   {HINT}hint{HINT:#}: {hint}"))
}

fn write_holds(lock: &LockProfile, out: &mut impl Write) -> fmt::Result {
    let mut holds: Vec<_> = lock.holds().collect();
    holds.sort_by_key(|(_, stats)| std::cmp::Reverse(stats.held));
    for (index, (party, stats)) in holds.into_iter().take(SITES).enumerate() {
        let heading = if index == 0 { "all holds" } else { "" };
        let (held, count) = (Readable(stats.held), grouped(stats.acquisitions));
        writeln!(
            out,
            "   {heading:<9} {held:>8} {count:>16}×  {party}  {DIM}longest {}{DIM:#}",
            Readable(stats.longest)
        )?;
    }
    Ok(())
}
