//! What the compiler and clippy make of code that uses the locks.
//!
//! Each test builds a project of its own, so they run in only one of this package's configurations.
#![cfg(not(any(feature = "trace", feature = "check")))]

use gomutex_tests::process::{assert_has, run};
use gomutex_tests::project::Project;

#[test]
fn clippy_knows_our_guards() {
    let project = Project::new("clippy-guards", "gomutex = { GOMUTEX, default-features = false }");
    project.file(
        "src/lib.rs",
        "pub async fn held(lock: &gomutex::Mutex<u8>) { let _guard = lock.lock(); async {}.await }
         pub async fn read(lock: &gomutex::RwLock<u8>) { let _guard = lock.read(); async {}.await }
         pub fn dropped(lock: &gomutex::Mutex<u8>) { let _ = lock.lock(); }",
    );
    let output = run(&mut project.cargo("clippy --message-format json")).stdout;
    let count = |lint: &str| output.matches(&format!(r#""code":"clippy::{lint}""#)).count();
    assert_eq!((count("await_holding_lock"), count("let_underscore_lock")), (2, 1), "{output}");
}

#[test]
fn a_profiled_test_fails_without_the_profiler_even_if_it_should_panic() {
    let project = Project::new("untraced-tests", "gomutex = { GOMUTEX }");
    project.file("src/lib.rs", "#[gomutex::profiled_test] fn a() {}\n#[gomutex::profiled_test] #[should_panic] fn b() { panic!() }");
    let output = run(&mut project.shared_build("test --profile gomutex --lib")).exits(101).stdout;
    assert_has(&output, &["0 passed; 2 failed", "without gomutex's feature `trace`"]);
}

/// The instructions of each function in an assembly file.
#[cfg(target_arch = "x86_64")]
fn instructions<'a>(assembly: &'a str, function: &str) -> Vec<&'a str> {
    let body = assembly
        .lines()
        .skip_while(|line| *line != format!("{function}:"))
        .take_while(|line| !line.contains(".cfi_endproc"));
    let found: Vec<_> = body
        .filter_map(|line| line.strip_prefix('\t'))
        .filter(|line| !line.starts_with('.'))
        .collect();
    assert!(!found.is_empty(), "no {function} in the assembly");
    found
}

#[test]
#[cfg(target_arch = "x86_64")]
fn no_hooks_add_no_instructions() {
    let project = Project::new("codegen", "gomutex = { GOMUTEX }");
    project.file("src/lib.rs", include_str!("../../fixtures/codegen.rs.txt"));
    run(project
        .shared_build("rustc --profile gomutex -- -C debuginfo=0 -C codegen-units=1 --emit")
        .arg(format!("asm={}", project.path("out.s").display())))
    .exits(0);
    let assembly = project.read("out.s");
    let fast_path = |function| {
        instructions(&assembly, function)
            .into_iter()
            .take_while(|line| !line.starts_with("ret"))
            .collect::<Vec<_>>()
    };

    let (plain, by_hand) = (fast_path("plain"), fast_path("by_hand"));
    assert!(plain.len() <= by_hand.len(), "{plain:#?} {by_hand:#?}");
    // A compare-and-swap loop in its place costs a tenth of the uncontended throughput.
    assert!(plain.iter().any(|line| line.contains("bts")), "{plain:#?}");
    assert_eq!(instructions(&assembly, "field").len(), instructions(&assembly, "plain").len());
    assert!(fast_path("hooked").len() > by_hand.len(), "the check cannot tell hooks from none");
}
