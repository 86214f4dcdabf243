//! One program, compiled against std's locks and against `gomutex::poison`.

// The point is to load it twice.
#![allow(clippy::duplicate_mod)]

#[path = "."]
mod with_std {
    use std::sync as locks;
    pub mod program;
}

#[path = "."]
mod with_gomutex {
    use gomutex::poison as locks;
    pub mod program;
}

#[test]
fn the_same_program_compiles_and_does_the_same() {
    let expected = with_std::program::run();
    assert!(expected.len() > 30);
    assert_eq!(with_gomutex::program::run(), expected);
}
