//! Faults that other locks have shipped. With the feature `trace`, each program is also recorded.

use std::process::Command;

use gomutex_tests::process::run;
use gomutex_tests::project::build_folder;

const SCENARIO: &str = env!("CARGO_BIN_EXE_scenario");

/// Runs a program that checks itself. Returns how many of its profiles have contention on `lock`.
#[track_caller]
fn profiles_with(lock: &str, program: &str, arguments: &[&str]) -> Option<usize> {
    let folder = tempfile::tempdir().unwrap();
    run(Command::new(program).args(arguments).env("GOMUTEX_PROFILE", folder.path())).exits(0);
    let profiles = folder
        .path()
        .read_dir()
        .unwrap()
        .map(|entry| std::fs::read_to_string(entry.unwrap().path()).unwrap());
    let count = profiles.filter(|json| json.contains(&format!(r#""name":"{lock}""#))).count();
    (count > 0).then_some(count)
}

fn if_recorded(count: usize) -> Option<usize> {
    cfg!(feature = "trace").then_some(count)
}

#[test]
fn a_mutex_guards_the_global_allocator() {
    assert_eq!(
        profiles_with("allocator", env!("CARGO_BIN_EXE_locked_allocator"), &[]),
        if_recorded(1)
    );
}

#[test]
fn a_thread_local_destructor_waits() {
    for order in ["lock-first", "local-first"] {
        assert_eq!(
            profiles_with("in destructor", SCENARIO, &["destructor", order]),
            if_recorded(1)
        );
    }
}

#[test]
fn forked_children_contend_and_keep_profiles_of_their_own() {
    assert_eq!(profiles_with("child", SCENARIO, &["fork"]), if_recorded(5));
    assert_eq!(profiles_with("parent", SCENARIO, &["fork"]), if_recorded(1));
}

#[test]
fn two_copies_of_the_crate_share_a_lock() {
    let plugin = build_folder().join("examples/libplugin.so");
    let profiles = profiles_with("shared", SCENARIO, &["plugin", plugin.to_str().unwrap()]);
    assert_eq!(profiles.is_some(), cfg!(feature = "trace"));
}

#[test]
fn waiters_sleep_through_a_long_hold_and_through_signals() {
    for cpus in ["all", "pinned"] {
        run(Command::new(SCENARIO).args(["long-hold", cpus])).exits(0);
    }
}

#[test]
fn a_change_of_affinity_is_noticed() {
    run(Command::new(SCENARIO).arg("affinity")).exits(0);
}

#[test]
fn a_short_stress_run_loses_nothing() {
    run(Command::new(env!("CARGO_BIN_EXE_stress")).arg("2")).exits(0);
}
