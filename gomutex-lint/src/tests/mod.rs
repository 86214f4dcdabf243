//! In the files under `cases`, `//~ name` marks each line on which a lint must fire. It must fire
//! nowhere else: the rest are near misses.

mod against_rustc;

use std::path::Path;

use super::analysis::Analysis;
use super::files::{File, Package};
use super::locate::{self, Diagnostic};
use crate::syntax::Source;

type Found = Vec<(String, usize, String)>;

/// Lints the files of one package, `app`, and gives the diagnostics to `read`.
fn diagnose<R>(
    edition: u16,
    files: &[(&str, &str)],
    read: impl FnOnce(Vec<Diagnostic<'_>>) -> R,
) -> R {
    let mut package = Package::default();
    package
        .files
        .extend(files.iter().map(|(path, _)| File { path: path.into(), is_asked_for: true }));
    (package.manifest.edition, package.manifest.library) = (edition, Some("app".into()));
    package.manifest.renamed.insert("renamed".into(), "gomutex".into());
    let packages = [package];
    let analysis = Analysis::new(&packages);
    let text = |file: &File| files.iter().find(|(path, _)| file.path == Path::new(path)).unwrap().1;
    let outcome = analysis.run(&|file| Source::parse(&file.path, text(file), true)).unwrap();
    for error in outcome.errors {
        assert!(error.to_string().contains("limit"), "{error}");
    }
    read(locate::all(outcome.findings, |file| analysis.text(file)))
}

fn lint(edition: u16, files: &[(&str, &str)]) -> Found {
    let brief = |found: &Diagnostic<'_>| {
        (found.spans[0].path.clone(), found.spans[0].start.0, found.lint.name().into())
    };
    let mut found: Found = diagnose(edition, files, |found| found.iter().map(brief).collect());
    found.sort();
    found
}

#[track_caller]
fn assert_marked(files: &[(&str, &str)]) {
    let marks = |&(path, text): &(&str, &str)| -> Found {
        (1..)
            .zip(text.lines())
            .filter_map(|(line, text)| Some((path.into(), line, text.split_once("//~ ")?.1.into())))
            .collect()
    };
    let mut expected: Found = files.iter().flat_map(marks).collect();
    expected.sort();
    assert!(!expected.is_empty());
    let found = lint(2024, files);
    let only_in = |these: &Found, those: &Found| {
        these.iter().filter(|one| !those.contains(one)).cloned().collect::<Found>()
    };
    assert_eq!(
        found,
        expected,
        "\nmissed: {:?}\nfalse alarms: {:?}",
        only_in(&expected, &found),
        only_in(&found, &expected)
    );
}

macro_rules! cases {
    ($($name:ident),*) => {$(
        #[test]
        fn $name() {
            assert_marked(&[("case.rs", include_str!(concat!("cases/", stringify!($name), ".txt")))]);
        }
    )*};
}

cases!(
    cross_thread_unlock,
    copied_guard,
    const_lock,
    double_lock,
    unlock_without_lock,
    held_on_return,
    names,
    through_calls,
    families,
    lock_order,
    held_across_await,
    optional_guards
);

#[test]
fn names_are_followed_across_files() {
    let twice = |path| {
        format!("fn f(s: &{path}) {{\nlet a = s.count.lock();\ns.count.lock(); //~ double_lock\n}}")
    };
    assert_marked(&[
        ("src/lib.rs", "mod sync; pub mod state; mod work;"),
        ("src/sync.rs", "pub use renamed::Mutex as Lock;"),
        ("src/state/mod.rs", "use crate::sync::*; pub struct State { pub count: Lock<u8> }"),
        ("src/work.rs", &twice("super::state::State")),
        ("tests/it.rs", &twice("app::state::State")),
    ]);
}

#[test]
fn a_byte_order_mark_crlf_and_a_shebang_move_nothing() {
    let text = "// 锁\nfn größe(锁: &gomutex::Mutex<u8>) {\n    let (ä, ö) = (*锁.lock(), *锁.lock());\n}\n";
    for text in [
        text.into(),
        format!("\u{feff}{text}"),
        text.replace('\n', "\r\n"),
        text.replacen("// ", "#!/bin/cargo ", 1),
    ] {
        diagnose(2024, &[("a.rs", &text)], |found| {
            let span = &found[0].spans[0];
            assert_eq!(
                (found.len(), span.start, &span.file.text[span.bytes.clone()]),
                (1, (3, 33), "lock")
            );
        });
    }
}

#[test]
fn every_kind_of_nesting_is_either_analysed_or_refused() {
    let shapes = [
        ("(", "1", ")"),
        ("-", "1", ""),
        ("&", "1", ""),
        ("1+", "1", ""),
        ("a=", "1", ""),
        ("|a,b|", "1", ""),
        ("return ", "1", ""),
        ("", "a", ".b()"),
        ("", "a", "?"),
        ("if a {} else ", "{}", ""),
        ("loop{let g=m.lock();", "", "}"),
        ("A::<B,", "C", ">"),
        ("a as fn()->", "u8", ""),
    ];
    for (open, core, close) in shapes {
        for depth in [200, 1200, 2400, 4900, 100_000] {
            let body = format!("{}{core}{}", open.repeat(depth), close.repeat(depth));
            let text =
                format!("fn f(m: &gomutex::Mutex<u8>) {{ let a = m.lock(); m.lock(); {body}; }}");
            let is_analysed = !lint(2024, &[("a.rs", &text)]).is_empty();
            assert!(
                is_analysed == (depth == 200) || (201..100_000).contains(&depth),
                "{open} {depth}"
            );
        }
    }
}

#[test]
fn a_lock_is_found_at_the_end_of_a_long_chain_and_through_a_maze_of_calls() {
    let mut text =
        "static M: gomutex::Mutex<u8> = new();\nfn top() { let a = M.lock(); f0() }\n".to_owned();
    for depth in 0..500 {
        let next = depth + 1;
        text += &format!("fn f{depth}() {{ f{next}(); f{next}(); f{}(); }}\n", depth / 2);
    }
    diagnose(2024, &[("a.rs", &(text + "fn f500() { M.lock(); }"))], |found| {
        let lines = Vec::from_iter(found[0].spans.iter().map(|span| span.start.0));
        assert_eq!((found.len(), lines[0], lines.last(), lines.len()), (1, 2, Some(&503), 13));
    });
}

#[test]
fn long_flat_files_are_not_mistaken_for_deep_ones() {
    for line in [
        "#[inline] fn f(a: u8) -> u8 { a }",
        "/// Documentation.\n",
        "const A: [u8; 3] = [1, 2, 3];",
    ] {
        Source::parse(Path::new("a.rs"), &(line.repeat(10_000) + "fn last() {}"), true).unwrap();
    }
}
