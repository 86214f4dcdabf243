//! In the files under `cases`, `//~ name` marks each line on which a lint must fire. It must fire
//! nowhere else: the rest are near misses.

use std::path::Path;

use super::diagnose;
use super::files::Names;
use crate::syntax::Source;

type Found = Vec<(String, usize, String)>;

fn lint(files: &[(&str, &str)]) -> Found {
    let sources: Vec<_> = files
        .iter()
        .map(|(path, text)| Source::parse(Path::new(path), text, true).unwrap())
        .collect();
    let names =
        Names { gomutex: vec!["gomutex".into(), "renamed".into()], library: Some("app".into()) };
    let found = diagnose(&sources, &names)
        .into_iter()
        .map(|found| (found.path, found.places[0].start.0, found.lint.name().into()));
    let mut found: Found = found.collect();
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
    let found = lint(files);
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
    names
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
        let source = Source::parse(Path::new("a.rs"), &text, true).unwrap();
        let found = diagnose(&[source], &Names { gomutex: vec!["gomutex".into()], library: None });
        let place = &found[0].places[0];
        assert_eq!(
            (found.len(), place.start, &found[0].excerpt[place.bytes.clone()]),
            (1, (3, 33), "lock")
        );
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
    let check = move || {
        for (open, core, close) in shapes {
            for depth in [200, 1200, 2400, 4900, 100_000] {
                let body = format!("{}{core}{}", open.repeat(depth), close.repeat(depth));
                let text = format!("fn f(m: &gomutex::Mutex<u8>) {{ {body}; }}");
                match Source::parse(Path::new("a.rs"), &text, true) {
                    Ok(source) => {
                        assert!(depth < 100_000, "{open}");
                        diagnose(
                            &[source],
                            &Names { gomutex: vec!["gomutex".into()], library: None },
                        );
                    }
                    Err(error) => {
                        assert!(depth < 100_000 || error.to_string().contains("limit"), "{error}")
                    }
                }
            }
        }
    };
    crate::syntax::thread().spawn(check).unwrap().join().unwrap();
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
