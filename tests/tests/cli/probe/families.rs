//! The locks of futures-util, async-lock and spin.

use std::collections::BTreeSet;

use gomutex::trace::Family;
use gomutex_tests::process::{assert_has, start};
use gomutex_tests::project::Project;

use super::accuracy::assert_agrees_with_clocks;
use super::{line, profile, project, stored, summary};
use crate::gomutex;

const MANIFEST: &str = "async-executor = '1'
async-lock = '3'
futures-lite = '2'
futures-util = { version = '0.3', default-features = false, features = ['std'] }
old_spin = { package = 'spin', version = '0.9' }
spin = { version = '0.12', features = ['ticket_mutex', 'fair_mutex'] }";

/// It is one test so that the program is built once.
#[test]
fn each_family_has_the_right_blame_and_its_deadlocks_found() {
    let project = project("families", "families", MANIFEST);
    assert_blame_is_right(&project);
    assert_deadlocks_are_found(&project);
}

fn assert_blame_is_right(project: &Project) {
    const LOCKS: usize = 13;
    let (finished, profile) = profile(project, "--profile dev -- clocks");
    assert_has(
        &finished.stderr,
        &["Watched: async-lock 3", "futures-util 0.3", "spin 0.9", "spin 0.12"],
    );
    assert!(!profile.coverage().watched.iter().any(|name| name.starts_with("async-task")));
    assert_eq!(finished.stdout.lines().count(), LOCKS * 3 * 2);
    assert_agrees_with_clocks(&profile, &finished.stdout);
    // The mutex inside async-lock's `RwLock` is not among them.
    let locks = profile.locks().into_iter().filter(|lock| lock.origin().family != Family::Std);
    let waits = Vec::from_iter(locks.map(|lock| lock.contentions()));
    assert_eq!(waits, [2; LOCKS], "{}", finished.stderr);
}

fn assert_deadlocks_are_found(project: &Project) {
    let mut running = start(&mut gomutex(project, "profile --out out --profile dev -- deadlocks"));
    let expected = [["futures", "async-lock"], ["spin", "blocking"]]
        .map(|names| BTreeSet::from(names.map(|name| u64::from(line(project, name)))));
    for line in expected.iter().flatten() {
        running.wait_for(&format!("(src/main.rs:{line})"));
    }
    running.signal_group(libc::SIGINT);
    let report = running.finish().stderr;

    let summary = summary(project);
    let found = summary["deadlocks"].as_array().unwrap().iter().map(|deadlock| {
        assert_eq!(deadlock["certain"], true, "{report}");
        let waits = deadlock["waits"].as_array().unwrap().iter();
        BTreeSet::from_iter(waits.map(|wait| wait["holder"]["line"].as_u64().unwrap()))
    });
    assert_eq!(BTreeSet::from_iter(found), expected.into(), "{report}");

    let profile = stored(project);
    let waits = profile.open_waits();
    let slow = waits.iter().find(|wait| wait.lock.ends_with("SLOW")).unwrap();
    let holders = Vec::from_iter(slow.holders.iter().map(|holder| holder.at.site.to_string()));
    assert_has(&holders.concat(), &[&format!("src/main.rs:{}", line(project, "slow"))]);
}
