use std::num::ParseIntError;
use std::panic::Location;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use gomutex::{Mutex, Sharded, contended};
use gomutex_tests::queue::spawn_until_asleep;
use gomutex_tests::threads::{join, leak, panic_message, within_deadline};

type Body<'a> = &'a mut dyn FnMut();

/// Whether a call of `second` has to wait while another thread is inside `first`.
fn excludes(first: fn(Body<'_>), second: fn(Body<'_>)) -> bool {
    let (entered, resume) = (leak(AtomicBool::new(false)), leak(std::sync::Barrier::new(2)));
    let (mut thread, mut was_excluded) = (None, false);
    first(&mut || {
        // It sleeps either on the lock or, having got in, at the barrier.
        thread = Some(spawn_until_asleep(move || {
            second(&mut || {
                entered.store(true, SeqCst);
                resume.wait();
            });
        }));
        was_excluded = !entered.load(SeqCst);
    });
    resume.wait();
    join(thread.unwrap());
    was_excluded
}

#[contended]
fn generic<T: Default>(body: Body<'_>) -> T {
    body();
    T::default()
}

#[contended(name = "ledger")]
fn credit(body: Body<'_>) {
    body();
}

mod elsewhere {
    #[gomutex::contended(name = "ledger")]
    pub(super) fn debit(body: super::Body<'_>) {
        body();
    }

    #[gomutex::contended]
    pub(super) fn generic(body: super::Body<'_>) {
        body();
    }
}

struct Account(String);

impl Account {
    #[contended(shards = 64, key = self.0)]
    fn visit(&self, body: Body<'_>) {
        body();
    }
}

#[test]
fn who_shares_a_lock() {
    let shards = Sharded::<Mutex<()>>::new(64, || ());
    assert_ne!(shards.shard_index("alice"), shards.shard_index("bob"));
    let alice = |body: Body<'_>| Account("alice".into()).visit(body);

    assert!(excludes(|body| _ = generic::<u8>(body), generic::<()>));
    assert!(!excludes(generic::<()>, elsewhere::generic));
    assert!(excludes(credit, elsewhere::debit));
    assert!(excludes(alice, alice));
    assert!(!excludes(alice, |body| Account("bob".into()).visit(body)));
}

#[contended(shards = auto, key = text)]
fn parse(text: String, (low, high): (u8, u8)) -> Result<impl Iterator<Item = u8>, ParseIntError> {
    #![allow(clippy::needless_return)]
    let number: u8 = text.parse()?;
    assert!(number != 0, "zero");
    drop(text);
    return Ok((low..high).map(move |step| step * number));
}

#[contended]
#[track_caller]
fn caller() -> u32 {
    Location::caller().line()
}

trait Greeter {
    #[contended]
    fn greet(&self) -> &'static str {
        "hello"
    }
}

impl Greeter for () {}

macro_rules! locked {
    ($name:ident $body:block) => {
        #[contended]
        fn $name() -> u8 $body
    };
}
locked!(from_macro { 5 });

#[test]
fn the_body_works_as_before_and_every_way_out_releases() {
    within_deadline(|| {
        for _ in 0..2 {
            assert_eq!(parse("3".into(), (1, 3)).unwrap().collect::<Vec<_>>(), [3, 6]);
            assert!(parse("x".into(), (0, 0)).is_err());
            assert_eq!(panic_message(|| parse("0".into(), (0, 0)).is_ok()), "zero");
        }
        assert_eq!((caller(), ().greet(), from_macro()), (line!(), "hello", 5));
    });
}

#[test]
fn functions_that_disagree_about_shards_say_so() {
    #[contended(name = "disputed", shards = 4, key = 1)]
    fn four() {}
    #[contended(name = "disputed")]
    fn none() {}
    four();
    let message = panic_message(none);
    gomutex_tests::process::assert_has(
        &message,
        &["\"disputed\" disagree", "`shards = 4` at", "no `shards` at", file!()],
    );
}
