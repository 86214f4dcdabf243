//! Tests the linter's lifetimes of temporaries against the compiler's. Small programs are generated
//! and run with a lock that notes when it is taken while a guard is alive. The linter must find
//! exactly those cases.

use std::collections::BTreeSet;
use std::process::Command;

/// Ways to pass on `$`, which is an `Option<u8>` that was read through a temporary guard.
const WRAPPERS: [&str; 11] = [
    "$",
    "({ $ })",
    "({ let x = $; x })",
    "(if yes() { $ } else { None })",
    "(match 0 { _ => $ })",
    "(match $ { x => x })",
    "(if let Some(x) = $ { Some(x) } else { None })",
    "same($)",
    "(*&$)",
    "($, 0).0",
    "yes().then(|| $).unwrap()",
];

/// In these shapes, `SOME` and `NONE` stand for such a value. `AGAIN` stands for a second
/// acquisition, which is always reached.
const USES: [&str; 27] = [
    "SOME; AGAIN;",
    "let x = SOME; AGAIN;",
    "let x = (SOME, AGAIN);",
    "let x = [SOME, AGAIN];",
    "let x = SOME == AGAIN;",
    "let x = SOME.is_some() && AGAIN.is_some();",
    "let x = SOME.or(AGAIN);",
    "let x = NONE.or_else(|| AGAIN);",
    "let x = &SOME; AGAIN;",
    "let Some(x) = NONE else { AGAIN; return };",
    "let Some(x) = SOME else { return }; AGAIN;",
    "if SOME.is_some() { AGAIN; }",
    "if let Some(x) = SOME { AGAIN; }",
    "if let Some(x) = NONE {} else { AGAIN; }",
    "if let Some(x) = SOME {} AGAIN;",
    "match SOME { _ => { AGAIN; } }",
    "match SOME { x if AGAIN.is_some() => {} _ => {} }",
    "match 0 { _ if SOME.is_some() => { AGAIN; } _ => {} }",
    "while let Some(x) = SOME { AGAIN; break }",
    "while let Some(x) = NONE {} AGAIN;",
    "while SOME.is_some() { AGAIN; break }",
    "for x in SOME { AGAIN; }",
    "let mut x = None; (x = SOME, AGAIN);",
    "let x = format!(\"{:?} {:?}\", SOME, AGAIN);",
    "let x = (format!(\"{:?}\", SOME), AGAIN);",
    "assert_eq!(SOME, AGAIN);",
    "assert!(SOME.is_some()); AGAIN;",
];

/// Initialisers that may or may not extend the guard's life.
const BORROWS: [&str; 16] = [
    "x = &m.lock()",
    "x = &m.lock().some",
    "x = &mut *m.lock()",
    "x = &m.lock().list[0]",
    "x = &m.lock().some.clone()",
    "x = { &m.lock().some }",
    "x = (&m.lock().some, 0)",
    "x = [&m.lock().some]",
    "x = Holder { part: &m.lock().some }",
    "x = &m.lock().some as *const Option<u8>",
    "x = same(&m.lock().some).is_some()",
    "ref x = m.lock().some",
    "(ref x, _) = m.lock().pair",
    "(x, _) = m.lock().pair",
    "_ = m.lock()",
    "_ = &m.lock()",
];

const LOCK: &str = "
extern crate self as gomutex;
use std::{cell::Cell, ops::{Deref, DerefMut}};
#[derive(Clone, Copy)]
pub struct Data { some: Option<u8>, none: Option<u8>, list: [u8; 1], pair: (u8, u8) }
pub struct Mutex<T>(T, Cell<u32>, Cell<bool>);
pub struct Guard<'a, T>(T, &'a Cell<u32>);
impl<T: Copy> Mutex<T> {
    fn lock(&self) -> Guard<'_, T> {
        if self.1.replace(self.1.get() + 1) > 0 { self.2.set(true) }
        Guard(self.0, &self.1)
    }
}
impl<T> Drop for Guard<'_, T> { fn drop(&mut self) { self.1.set(self.1.get() - 1) } }
impl<T> Deref for Guard<'_, T> { type Target = T; fn deref(&self) -> &T { &self.0 } }
impl<T> DerefMut for Guard<'_, T> { fn deref_mut(&mut self) -> &mut T { &mut self.0 } }
struct Holder<'a> { part: &'a Option<u8> }
fn yes() -> bool { true }
fn same<T>(value: T) -> T { value }
fn run(line: usize, case: fn(&Mutex<Data>)) {
    let lock = Mutex(Data { some: Some(1), none: None, list: [0], pair: (0, 0) }, 0.into(), false.into());
    case(&lock);
    if lock.2.get() { println!(\"{line}\") }
}";

fn bodies() -> Vec<String> {
    let wrapped = USES.iter().flat_map(|body| {
        WRAPPERS.map(|wrapper| {
            let value = |field| wrapper.replace('$', &format!("m.lock().{field}.clone()"));
            body.replace("SOME", &value("some")).replace("NONE", &value("none"))
        })
    });
    let borrowed = BORROWS
        .iter()
        .flat_map(|one| [format!("let {one}; AGAIN;"), format!("{{ let {one}; }} AGAIN;")]);
    wrapped.chain(borrowed).map(|body| body.replace("AGAIN", "m.lock().some.clone()")).collect()
}

fn agrees_with_the_compiler(edition: u16) {
    let bodies = bodies();
    let function = |(line, body)| format!("fn f{line}(m: &gomutex::Mutex<Data>) {{ {body} }}\n");
    let cases: String = (1..).zip(&bodies).map(function).collect();
    let calls: String = (1..=bodies.len()).map(|line| format!("run({line}, f{line});")).collect();

    let folder = tempfile::tempdir().unwrap();
    let (source, program) = (folder.path().join("main.rs"), folder.path().join("main"));
    std::fs::write(&source, format!("{cases}{LOCK} fn main() {{ {calls} }}")).unwrap();
    let mut rustc = Command::new(std::env::var_os("RUSTC").unwrap_or("rustc".into()));
    rustc
        .args(["--cap-lints=allow", &format!("--edition={edition}"), "-o"])
        .args([&program, &source]);
    assert!(rustc.status().unwrap().success());
    let printed = String::from_utf8(Command::new(program).output().unwrap().stdout).unwrap();

    let real: BTreeSet<usize> = printed.lines().map(|line| line.parse().unwrap()).collect();
    let believed =
        super::lint(edition, &[("a.rs", &cases)]).into_iter().map(|(_, line, _)| line).collect();
    let shown = |lines: std::collections::btree_set::Difference<'_, usize>| {
        Vec::from_iter(lines.map(|line| &bodies[line - 1]))
    };
    let (missed, invented) = (shown(real.difference(&believed)), shown(believed.difference(&real)));
    assert!(
        missed.is_empty() && invented.is_empty(),
        "missed: {missed:#?}\ninvented: {invented:#?}"
    );
    assert!(real.len() > 50 && real.len() < bodies.len() - 50);
}

#[test]
fn in_edition_2021() {
    agrees_with_the_compiler(2021);
}

#[test]
fn in_edition_2024() {
    agrees_with_the_compiler(2024);
}
