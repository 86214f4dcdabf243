//! Go's side of the benchmark passes Go's own linters.

use std::fs;

use gomutex_tests::process::run;
use gomutex_tests::project::{repository, tool};

#[test]
#[ignore = "needs Go"]
fn the_peer_is_formatted_and_vetted_with_go() {
    let source = fs::read_to_string(repository().join("bench/go/main.go")).unwrap();
    // `go fmt` rewrites its file, so it gets a copy.
    let folder = tempfile::tempdir().unwrap();
    let copy = folder.path().join("main.go");
    fs::write(&copy, &source).unwrap();
    for linter in ["fmt", "vet"] {
        run(tool("go").args([linter, "main.go"]).current_dir(&folder)).exits(0);
    }
    assert!(fs::read_to_string(copy).unwrap() == source, "run `go fmt bench/go/main.go`");
}
