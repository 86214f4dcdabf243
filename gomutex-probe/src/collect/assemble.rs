//! One process's profile, from its accounts and its symbols.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use gomutex_process::symbols::Symbolizer;
use gomutex_profile::OTHER;
use gomutex_profile::assemble::{Editor, Path, Tracker};
use gomutex_profile::{Family, Mode, OpenWait, Party, Profile, Site, Tally};

use super::accounts::{Call, Holder, Key};
use super::names::{self, Use};
use super::place::{CHANNEL, Place};
use super::process::Outcome;

struct Places(HashMap<Call, Place>, Place);

impl Places {
    fn of(&self, call: Call) -> &Place {
        self.0.get(&call).unwrap_or(&self.1)
    }

    fn path(&self, holder: Holder) -> Path<'_> {
        match holder {
            Holder::Call(call) => (&self.of(call).party, &self.of(call).frames),
            Holder::WakeUp => (&Party::WakeUp, &[]),
            Holder::Unseen => (&Party::Unseen, &[]),
            Holder::Other => (&Party::Other, &[]),
        }
    }
}

fn is_full_channel(place: &Place) -> bool {
    place.family == Family::Tokio && place.kind == CHANNEL
}

pub(super) fn profile(outcome: Outcome, symbolizer: &mut Symbolizer<'_>) -> Profile {
    let places = places(&outcome, symbolizer);
    let names = lock_names(&outcome, &places, symbolizer);
    let Outcome { mut run, coverage, accounts, open_waits, .. } = outcome;
    let mut profile = Profile::default();
    let mut editor = Editor(&mut profile);
    *editor.coverage() = coverage;

    let mut trackers = BTreeMap::<&String, (Tracker<_>, Tally)>::new();
    for (key, mut group) in accounts.groups {
        let (name, place) = (&names[&key], places.of(key.0));
        let total: Tally = group.holders.values().copied().sum();
        if is_full_channel(place) {
            editor.coverage().full_channels += total;
        }
        if is_full_channel(place) || place.is_ours {
            continue;
        }
        for (holder, tally) in group.holders {
            editor.charge(name, places.path(holder), (&place.party, &place.frames), tally);
        }
        if place.follows_notify {
            group.stats.after_notify = total.delay;
        }
        editor.add_waits(name, &place.party, &group.stats);
        describe(&mut editor, name, place);
        let (tracker, sum) = trackers.entry(name).or_default();
        tracker.merge(group.tracker);
        *sum += total;
    }
    for (name, (tracker, total)) in trackers {
        let parties = |(waiter, holder)| {
            [Holder::Call(waiter), holder].map(|party| places.path(party).0.clone())
        };
        run.locks.insert(name.clone(), tracker.finish((total.contentions, total.delay), parties));
    }
    if accounts.unplaced != Tally::default() {
        let nobody = places.path(Holder::Other);
        editor.charge(OTHER, nobody, nobody, accounts.unplaced);
        editor.origin(OTHER).family = Family::Std;
    }

    let mut waits = Vec::new();
    for (key, thread, waited) in open_waits {
        let place = places.of(key.0);
        if !is_full_channel(place) && !place.is_ours {
            let site =
                place.party.site().cloned().unwrap_or(Site::new("[unknown]".into(), 0, Mode::Lock));
            let mut wait = OpenWait::new(names[&key].clone(), waited, thread, site);
            (wait.task, wait.frames) = (place.family.is_async(), place.frames.clone());
            describe(&mut editor, &wait.lock, place);
            waits.push(wait);
        }
    }
    editor.add_run(run, waits);
    profile
}

fn describe(editor: &mut Editor<'_>, lock: &str, place: &Place) {
    let origin = editor.origin(lock);
    (origin.family, origin.kind) = (place.family, place.kind.into());
    origin.guards.extend(place.guards.clone());
    if place.frames.is_empty() && place.guards.is_none() {
        editor.set_lacks_symbols();
    }
}

fn places(outcome: &Outcome, symbolizer: &mut Symbolizer<'_>) -> Places {
    let place = |(call, addresses): (&Call, &Vec<u64>)| {
        let frames = addresses
            .iter()
            .flat_map(|address| symbolizer.frames(&outcome.modules, *address).to_vec());
        (*call, Place::new(call.class, &frames.collect::<Vec<_>>()))
    };
    Places(outcome.stacks.iter().map(place).collect(), Place::new(0, &[]))
}

fn lock_names(
    outcome: &Outcome,
    places: &Places,
    symbolizer: &mut Symbolizer<'_>,
) -> HashMap<Key, String> {
    let accounts = &outcome.accounts;
    let open = outcome.open_waits.iter().map(|(key, ..)| key);
    let keys = Vec::from_iter(accounts.groups.keys().chain(open).copied().collect::<BTreeSet<_>>());
    let to_use = |key: &Key| Use {
        place: places.of(key.0),
        symbol: key.1.and_then(|address| symbolizer.static_at(&outcome.modules, address)),
        waits: accounts
            .groups
            .get(key)
            .map_or(1, |group| group.holders.values().copied().sum::<Tally>().contentions),
    };
    let uses: Vec<_> = keys.iter().map(to_use).collect();
    let links = accounts.links.iter().filter_map(|(first, second)| {
        keys.binary_search(first).ok().zip(keys.binary_search(second).ok())
    });
    keys.iter().copied().zip(names::assign(&uses, links)).collect()
}
