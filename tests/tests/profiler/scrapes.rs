//! What Pyroscope's and Parca's scrapers count on, as properties of successive scrapes.

use std::collections::{BTreeMap, HashMap};
use std::io::Read;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use gomutex::trace::{Recording, http};
use gomutex::{Mutex, Sharded};
use gomutex_tests::process::assert_has;
use gomutex_tests::threads::{join, leak, wait_until};
use prost::Message;

#[derive(Message)]
struct Pprof {
    #[prost(message, repeated, tag = "2")]
    samples: Vec<Sample>,
    #[prost(message, repeated, tag = "4")]
    locations: Vec<Location>,
    #[prost(string, repeated, tag = "6")]
    strings: Vec<String>,
    #[prost(int64, tag = "9")]
    time: i64,
    #[prost(int64, tag = "10")]
    duration: i64,
}

#[derive(Message)]
struct Sample {
    #[prost(uint64, repeated, tag = "1")]
    locations: Vec<u64>,
    #[prost(int64, repeated, tag = "2")]
    values: Vec<i64>,
    #[prost(message, repeated, tag = "3")]
    labels: Vec<Label>,
}

#[derive(Message)]
struct Label {
    #[prost(int64, tag = "2")]
    value: i64,
}

#[derive(Message)]
struct Location {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "3")]
    address: u64,
}

fn scrape(recording: &Recording, target: &str) -> Pprof {
    let mut bytes = Vec::new();
    let body = http::respond(recording, target).body;
    flate2::read::GzDecoder::new(&body[..]).read_to_end(&mut bytes).unwrap();
    Pprof::decode(&bytes[..]).unwrap()
}

/// The values by addresses and labels, which is all that Grafana Alloy knows a sample by.
fn by_identity(profile: &Pprof) -> BTreeMap<(Vec<u64>, Vec<String>), Vec<i64>> {
    let addresses: HashMap<_, _> = profile.locations.iter().map(|at| (at.id, at.address)).collect();
    let entry = |sample: &Sample| {
        let labels =
            sample.labels.iter().map(|label| profile.strings[label.value as usize].clone());
        let stack = sample.locations.iter().map(|id| addresses[id]);
        ((stack.collect(), labels.collect()), sample.values.clone())
    };
    profile.samples.iter().map(entry).collect()
}

type Locks = Sharded<Mutex<()>>;

#[inline(never)]
fn hold(locks: &Locks, key: usize) {
    let _guard = locks.lock(key);
    std::thread::sleep(Duration::from_micros(50));
}

#[test]
fn samples_keep_their_identity_and_never_fall() {
    const SCRAPES: usize = 12;
    let recording = Recording::start();
    let (locks, phase) = (leak(Locks::named("scraped", 2, || ())), leak(AtomicUsize::new(0)));
    let rounds = leak(AtomicUsize::new(0));
    let workers = [(); 4].map(|()| {
        std::thread::spawn(|| {
            // The line that leads to the lock changes, so the estimate of each stack's share does.
            while let now @ ..SCRAPES = phase.load(SeqCst) {
                let key = rounds.fetch_add(1, SeqCst) / 3;
                match now % 3 {
                    0 => hold(locks, key),
                    _ => hold(locks, key + 1),
                }
            }
        })
    });
    let mut earlier = [BTreeMap::new(), BTreeMap::new()];
    for _ in 0..SCRAPES {
        let start = rounds.load(SeqCst);
        wait_until("more work is done", || rounds.load(SeqCst) > start + 200);
        for (path, earlier) in ["/debug/pprof/mutex", "/debug/pprof/block"].iter().zip(&mut earlier)
        {
            let profile = scrape(&recording, path);
            let samples = by_identity(&profile);
            assert_eq!(samples.len(), profile.samples.len(), "two samples have one identity");
            for (identity, before) in &*earlier {
                let has_grown =
                    samples[identity].iter().zip(before).all(|(now, before)| now >= before);
                assert!(has_grown, "{identity:?} fell from {before:?} to {:?}", samples[identity]);
            }
            *earlier = samples;
        }
        phase.fetch_add(1, SeqCst);
    }
    _ = workers.map(join);
    let ours = earlier[0].iter().filter(|((_, labels), _)| labels[0] == "scraped");
    assert!(ours.clone().count() >= 2);
    assert!(ours.into_iter().all(|((_, labels), _)| labels.len() <= 2), "a shard is a label");
}

#[test]
fn only_an_interval_has_a_duration_and_both_forms_have_the_time() {
    let recording = Recording::start();
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos() as i64;
    let before = now();
    let [whole, interval] = ["", "?seconds=0.05"]
        .map(|query| scrape(&recording, &format!("/debug/pprof/mutex{query}")));
    assert!(
        before <= whole.time && whole.time + 50_000_000 <= interval.time && interval.time <= now()
    );
    assert!(whole.duration == 0 && interval.duration >= 50_000_000);
}

#[test]
fn debug_gives_gos_text() {
    let recording = Recording::start();
    crate::contend("as\ntext");
    let text = |target| String::from_utf8(http::respond(&recording, target).body).unwrap();
    let mutex = text("/debug/pprof/mutex?debug=1");
    assert!(mutex.starts_with("--- mutex:\ncycles/second=1000000000\nsampling period=1\n"));
    assert_has(&mutex, &[" 1 @ 0x", r#"# labels: {"lock":"as\ntext""#, "::contend+0x0\t"]);
    assert!(text("/debug/pprof/block?debug=1").starts_with("--- contention:\n"));
    assert_eq!(http::respond(&recording, "/debug/pprof/mutex?debug=1&seconds=1").status, 400);
}
