//! The same lines are blamed however the program is built.

use std::fs::File;

use gomutex::trace::{Profile, View};
use gomutex_tests::process::run;
use gomutex_tests::project::Project;

use crate::folded;

const MANIFEST: &str = "gomutex = { GOMUTEX }";
const BUILD: &str = "rustc --features gomutex/trace --profile gomutex";

#[test]
fn debug_release_fat_lto_and_stripped_builds_agree() {
    let project = Project::new("builds", MANIFEST);
    project.file(
        "src/main.rs",
        &format!("{}fn main() {{ contend() }}", include_str!("../../fixtures/program.rs.txt")),
    );
    // A debug build of the package alone, since its dependencies are never optimised here.
    let builds = ["-- -Copt-level=0", "-- -Copt-level=3", "-- -Clto=fat", "-- -Cstrip=symbols"];
    for flag in builds {
        run(&mut project.shared_build(&format!("{BUILD} {flag}"))).exits(0);
        let out = tempfile::tempdir().unwrap();
        run(project
            .command(Project::target().join("gomutex/builds"), "")
            .env("GOMUTEX_PROFILE", out.path()))
        .exits(0);
        let stored = Profile::read_json(
            File::open(out.path().read_dir().unwrap().next().unwrap().unwrap().path()).unwrap(),
        )
        .unwrap();

        let path = |view| {
            folded(&stored, view).into_iter().map(|(path, _)| path).collect::<Vec<_>>().join("\n")
        };
        let (holder, waiter) = (path(View::Holders), path(View::Waiters));
        let is_stripped = flag.contains("strip");
        assert_eq!(stored.lacks_symbols(), is_stripped);
        if is_stripped {
            assert_eq!(
                (&*holder, &*waiter),
                ("[unknown] (src/main.rs:6);[guilty]", "[unknown] (src/main.rs:10);[guilty]")
            );
        } else {
            assert!(
                holder.starts_with("builds::main (src/main.rs:18);builds::contend (")
                    && holder.ends_with(" (src/main.rs:6);[guilty]"),
                "{holder}"
            );
            assert_eq!(waiter, "builds::wait (src/main.rs:10);[guilty]", "{flag}");
        }
    }
}

/// The holders' call path in a build with these flags. The program deletes itself if `deleted`.
fn holder_in_build(name: &str, flags: &str, deleted: bool) -> String {
    let project = Project::new(name, MANIFEST);
    let delete = format!(
        "if {deleted} {{ std::fs::remove_file(std::env::current_exe().unwrap()).unwrap() }}"
    );
    let program = include_str!("../../fixtures/program.rs.txt");
    project.file("src/main.rs", &format!("{program}fn main() {{ {delete} contend() }}"));
    run(&mut project.shared_build(&format!("{BUILD} -- {flags}"))).exits(0);
    let out = tempfile::tempdir().unwrap();
    let program = Project::target().join("gomutex").join(name);
    run(project.command(program, "").env("GOMUTEX_PROFILE", out.path())).exits(0);
    let file = File::open(out.path().read_dir().unwrap().next().unwrap().unwrap().path()).unwrap();
    folded(&Profile::read_json(file).unwrap(), View::Holders).remove(0).0
}

#[test]
fn without_debug_information_a_line_is_not_put_under_the_function_that_inlined_it() {
    let holder = holder_in_build("lineless", "-Cstrip=debuginfo", false);
    assert!(holder.starts_with("lineless::"), "{holder}");
    assert!(holder.ends_with(";[unknown] (src/main.rs:6);[guilty]"), "{holder}");
}

#[test]
#[cfg(target_os = "linux")]
fn callers_survive_compressed_sections_and_a_deleted_program() {
    let zstd = "-Clink-arg=-Wl,--compress-debug-sections=zstd";
    for (name, flags, deleted) in [("zstd", zstd, false), ("deleted", "-Copt-level=3", true)] {
        let holder = holder_in_build(name, flags, deleted);
        assert!(
            holder.starts_with(&format!("{name}::main (src/main.rs:18);{name}::contend (")),
            "{holder}"
        );
    }
}
