//! `lint`: its files, its output and its exit status. The lints' own cases are in gomutex-lint.

use gomutex_tests::process::{assert_has, run};
use gomutex_tests::project::Project;

use crate::gomutex;

const TWICE: &str =
    "pub fn f(lock: &locks::Mutex<u8>) {\n    let a = lock.lock();\n    let b = lock.lock();\n}\n";

#[test]
fn findings_look_like_rustcs_and_set_the_exit_status() {
    let project = Project::new("linted", "locks = { package = 'gomutex', GOMUTEX }");
    project.file("src/lib.rs", "").file("target/CACHEDIR.TAG", "").file("target/made.rs", TWICE);
    assert_eq!(run(&mut gomutex(&project, "lint")).exits(0).stdout, "");

    project.file("src/größe.rs", TWICE);
    let expected = "\
warning[double_lock]: `lock` is locked while this thread holds it
 --> src/größe.rs:3:18
  |
2 |     let a = lock.lock();
  |                  ---- first locked here
3 |     let b = lock.lock();
  |                  ^^^^ this waits for ever
";
    assert_has(&run(&mut gomutex(&project, "lint")).exits(1).stdout, &[expected, "= help: "]);
    let json: serde_json::Value = serde_json::from_str(
        &run(&mut gomutex(&project, "lint src --format json")).exits(1).stdout,
    )
    .unwrap();
    assert_eq!(
        (&json["lint"], &json["line"], &json["spans"][1]["line"]),
        (&"double_lock".into(), &3.into(), &2.into())
    );
}

#[test]
fn bad_files_are_named_and_the_rest_go_on() {
    let project = Project::new("faulty", "");
    project.file("src/lib.rs", &TWICE.replace("locks", "spin")).file("src/broken.rs", "fn (");
    project
        .file("src/deep.rs", &format!("const A: u8 = {}1{};", "(".repeat(300), ")".repeat(300)))
        .file("src/big.rs", &" ".repeat(5 << 20));
    let finished = run(&mut gomutex(&project, "lint src missing.rs --assume spin")).exits(2);
    assert_has(
        &finished.stderr,
        &[
            "broken.rs: it does not parse",
            "deep.rs: brackets",
            "big.rs: it is larger",
            "cannot read missing.rs",
        ],
    );
    assert_has(&finished.stdout, &["double_lock"]);
}

#[test]
fn calls_and_orders_are_followed_across_a_workspace() {
    let project = Project::new("front", "shop = { package = 'back', path = 'back' }");
    project.package("back", "back", "").file(
        "back/src/lib.rs",
        "use std::sync::Mutex;\npub struct Shop { pub till: Mutex<u8>, pub stock: Mutex<u8> }\n\
         impl Shop {\n    pub fn sell(&self) { let _till = self.till.lock(); self.count() }\n    \
         pub fn count(&self) { drop(self.stock.lock()) }\n}\n",
    );
    project.file(
        "src/lib.rs",
        "pub fn f(shop: &shop::Shop) {\n    let _stock = shop.stock.lock();\n    shop.sell();\n}\n",
    );
    let front = run(&mut gomutex(&project, "lint -p front")).exits(1);
    let expected = [
        "[double_lock]: `shop.stock` is locked",
        "[lock_order]: `Shop.stock` and `Shop.till` are taken in opposite orders",
        "back/src/lib.rs:4",
        "2. through this call",
        "3. this waits for ever",
    ];
    assert_has(&front.stdout, &expected);
    assert_has(&front.stderr, &["1 file with 4 lines", "1 lock recognised, 2 findings"]);
    assert_has(
        &run(&mut gomutex(&project, "lint -p back")).exits(0).stderr,
        &["2 locks recognised"],
    );
    assert_has(
        &run(&mut gomutex(&project, "lint -p side")).exits(2).stderr,
        &["no package `side`", "back"],
    );

    project.file("src/lib.rs", "");
    assert_has(
        &run(&mut gomutex(&project, "lint src")).exits(0).stderr,
        &["no lock was recognised"],
    );
}
