//! `GOMUTEX_PROFILE`, and the profiler at its limits.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use gomutex::trace::Profile;
use gomutex_tests::process::{assert_has, run, start};
use gomutex_tests::threads::wait_until;

fn scenario(arguments: [&str; 2]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_scenario"));
    command.args(arguments);
    command
}

/// The one profile in `folder`. It must be whole at every moment.
fn profile_in(folder: &Path) -> Option<Profile> {
    let mut paths = fs::read_dir(folder)
        .ok()?
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().unwrap() == "json");
    let profile = Profile::read_json(File::open(paths.next()?).unwrap()).unwrap();
    assert_eq!(paths.next(), None);
    Some(profile)
}

#[test]
fn the_profile_is_there_however_the_program_ends() {
    for (how, code) in [("return", 0), ("panic", 101), ("exit", 7), ("sigwait", 0)] {
        let folder = tempfile::tempdir().unwrap();
        run(scenario(["end", how]).current_dir(&folder).env("GOMUTEX_PROFILE", "new/folder"))
            .exits(code);
        let profile = profile_in(&folder.path().join("new/folder")).unwrap();
        assert_eq!(profile.lock("before the end").unwrap().contentions(), 1, "{how}");
    }
}

#[test]
fn a_hung_program_that_was_killed_explains_itself() {
    let folder = tempfile::tempdir().unwrap();
    let mut program = start(scenario(["end", "deadlock"]).env("GOMUTEX_PROFILE", folder.path()));
    program.wait_for("deadlocking");
    wait_until("both waits are stored", || {
        profile_in(folder.path()).is_some_and(|profile| profile.open_waits().len() == 2)
    });
    program.signal(libc::SIGKILL);
    program.finish();

    let profile = profile_in(folder.path()).unwrap();
    let [one, other] = profile.open_waits() else { panic!() };
    assert_eq!((&*one.lock, &*other.lock), ("left", "right"));
    assert_eq!(one.holder.as_ref().unwrap().thread.id, other.waiter.thread.id);
    assert_eq!(other.holder.as_ref().unwrap().thread.id, one.waiter.thread.id);
    assert!(profile.lock("before the end").is_some());
}

#[test]
fn a_bad_folder_or_a_full_disk_gives_one_warning_and_the_program_runs_on() {
    let folder = tempfile::tempdir().unwrap();
    // With this limit every write to a file fails, so the warning has to come through a pipe.
    let mut no_room = Command::new("sh");
    no_room.args([
        "-c",
        "(ulimit -f 0; \"$0\" end exit; echo status $?) 2>&1 | cat",
        env!("CARGO_BIN_EXE_scenario"),
    ]);
    let full = run(no_room.env("GOMUTEX_PROFILE", folder.path())).stdout;
    assert_has(&full, &["status 7"]);
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);

    let bad =
        run(scenario(["end", "exit"]).env("GOMUTEX_PROFILE", "/dev/null/folder")).exits(7).stderr;
    for output in [full, bad] {
        assert_eq!(output.matches("gomutex: cannot write a profile in").count(), 1, "{output}");
    }
}

#[test]
fn without_a_recording_no_thread_is_started() {
    run(&mut scenario(["end", "alone"])).exits(0);
}

#[test]
fn memory_does_not_grow_with_locks_or_threads() {
    run(&mut scenario(["limits", "locks-and-threads"])).exits(0);
}

#[test]
fn what_passes_a_limit_is_counted_under_other() {
    run(&mut scenario(["limits", "names"])).exits(0);
}

#[test]
fn slow_waits_and_starvation_reach_a_subscriber_that_itself_contends() {
    let log = run(&mut scenario(["limits", "subscriber"])).exits(0).stdout;
    assert_has(
        &log,
        &[
            r#"WARN checkout{id=7}: gomutex: slow lock wait lock="orders" mode="lock" file="tests/src"#,
            r#"WARN gomutex: slow lock wait lock="inside""#,
            r#"INFO gomutex: lock starvation lock="hogged""#,
        ],
    );
    assert_eq!(log.matches("busy").count(), 80);
}

#[test]
fn a_subscriber_is_not_called_from_inside_itself() {
    run(&mut scenario(["limits", "own-subscriber"])).exits(0);
}
