//! `report.html`: the profile as data, and a script that draws it.
//!
//! The script makes every name a text node, so the only escaping needed is that of the data block.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use gomutex_trace::text::printable;
use gomutex_trace::{LockProfile, Party, Profile, Tally, View, WaitStats};
use serde_json::{Value, json};

use super::{hints, source, terminal};

/// Locks with a section of their own, and rows in each of its tables. All locks are in the first table.
const DETAILED_LOCKS: usize = 50;
const ROWS: usize = 12;
const SOURCES: usize = 3;

pub(super) fn write(profile: &Profile, sources: &Path, out: &mut impl Write) -> io::Result<()> {
    let folded = |view| {
        let mut text = Vec::new();
        profile.write_folded(view, &mut text).map(|()| String::from_utf8_lossy(&text).into_owned())
    };
    let lock = |(rank, lock): (usize, &LockProfile)| {
        json!({
            "name": printable(lock.name()),
            "delay": nanos(lock.delay()),
            "count": lock.contentions(),
            "waits": waits(&lock.waits()),
            "detail": (rank < DETAILED_LOCKS).then(|| detail(lock, sources)),
        })
    };
    let data = json!({
        "headline": terminal::headline(profile),
        "note": profile.lacks_symbols().then_some(terminal::HOW_TO_GET_STACKS),
        "openWaits": profile.open_waits().iter().take(100).map(ToString::to_string).collect::<Vec<_>>(),
        "locks": profile.locks().into_iter().enumerate().map(lock).collect::<Vec<_>>(),
        "holders": folded(View::Holders)?,
        "waiters": folded(View::Waiters)?,
    });
    write!(
        out,
        include_str!("page/page.html"),
        style = include_str!("page/page.css"),
        data = data.to_string().replace('<', "\\u003c"),
        script = concat!(
            include_str!("page/dom.js"),
            include_str!("page/flamegraph.js"),
            include_str!("page/report.js")
        ),
    )
}

fn nanos(duration: Duration) -> f64 {
    duration.as_nanos() as f64
}

fn waits(stats: &WaitStats) -> Value {
    json!({
        "p50": nanos(stats.percentile(50.0)),
        "p99": nanos(stats.percentile(99.0)),
        "longest": nanos(stats.longest),
        "spin": nanos(stats.spin),
        "sleep": nanos(stats.sleep),
        "timeouts": stats.timeouts,
        "starvation": stats.starvation_episodes,
        "handoffs": stats.handoffs,
    })
}

fn detail(lock: &LockProfile, sources: &Path) -> Value {
    let site = |view, (party, tally): (&Party, Tally)| {
        json!({
            "site": party.to_string(),
            "function": lock.function(view, party).map(printable),
            "delay": nanos(tally.delay),
            "count": tally.contentions,
            "waits": lock.waits_at(party).filter(|_| view == View::Waiters).map(waits),
        })
    };
    let sites = |view| {
        lock.sites(view).into_iter().take(ROWS).map(|row| site(view, row)).collect::<Vec<_>>()
    };

    let blockings = lock.blockings().into_iter().take(ROWS).map(|row| {
        json!({ "holder": row.holder.to_string(), "waiter": row.waiter.to_string(), "delay": nanos(row.tally.delay) })
    });
    let holds = lock.holds().map(|(party, stats)| {
        json!({ "site": party.to_string(), "count": stats.acquisitions, "held": nanos(stats.held), "longest": nanos(stats.longest) })
    });
    let mut by_power_of_two = BTreeMap::<u32, f64>::new();
    for (start, count) in lock.waits().histogram() {
        *by_power_of_two.entry(start.as_nanos().max(1).ilog2()).or_default() += count as f64;
    }
    json!({
        "hints": hints::for_lock(lock),
        "holders": sites(View::Holders),
        "waiters": sites(View::Waiters),
        "blockings": blockings.collect::<Vec<_>>(),
        "holds": holds.collect::<Vec<_>>(),
        "histogram": by_power_of_two,
        "shards": lock.shards().into_iter().map(|(shard, tally)| (shard, nanos(tally.delay))).collect::<BTreeMap<_, _>>(),
        "sources": hot_sources(lock, sources),
    })
}

fn hot_sources(lock: &LockProfile, root: &Path) -> Vec<Value> {
    let mut sites = Vec::new();
    for view in [View::Holders, View::Waiters] {
        for site in lock.sites(view).into_iter().filter_map(|(party, _)| party.site()).take(SOURCES)
        {
            if !sites.contains(&site) {
                sites.push(site);
            }
        }
    }
    let excerpt = |site| {
        let lines = source::around(site, root)?
            .into_iter()
            .map(|(number, text)| (number, printable(&text).into_owned()));
        Some(
            json!({ "site": site.to_string(), "line": site.line, "lines": lines.collect::<Vec<_>>() }),
        )
    };
    sites.into_iter().filter_map(excerpt).collect()
}
