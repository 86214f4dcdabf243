//! Hooks of your own: a warning for each hold that takes longer than a millisecond.
//!
//! `cargo run --bin own_hooks`

use std::panic::Location;
use std::time::{Duration, Instant};

use gomutex::hooks::{DefaultHooks, Event, Hooks, Labelled};
use gomutex::{MutexWith, policy};

const LIMIT: Duration = Duration::from_millis(1);

struct WarnOnLongHolds;

impl Hooks for WarnOnLongHolds {
    type Label = Labelled;
    type PerLock = ();
    type PerAcquisition = Option<(Instant, &'static Location<'static>)>;
    type PerWait = ();
    const NEW_LOCK: () = ();

    fn acquired(event: &Event<'_, ()>, hold: &mut Self::PerAcquisition) {
        *hold = Some((Instant::now(), event.site()));
    }

    // After the release, so that printing does not make the hold longer still.
    fn released(event: &Event<'_, ()>, hold: &mut Self::PerAcquisition) {
        if let Some((since, site)) = hold.filter(|(since, _)| since.elapsed() > LIMIT) {
            println!("{} was held for {:.1?} from {site}", event.lock(), since.elapsed());
        }
    }
}

/// Paired with the default hooks, the lock stays in profiles.
type WatchedMutex<T> = MutexWith<T, policy::Adaptive, (DefaultHooks, WarnOnLongHolds)>;

fn main() {
    let journal = WatchedMutex::named("journal", Vec::new());
    journal.lock().push("quick");

    let mut entries = journal.lock();
    entries.push("slow");
    std::thread::sleep(5 * LIMIT);
}
