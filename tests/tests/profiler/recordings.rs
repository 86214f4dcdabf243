//! Starting, stopping and looking.

use gomutex::Mutex;
use gomutex::trace::{Profile, Recording, View, blocked_now};
use gomutex_tests::threads::{join, leak};

use crate::{contend, folded, queue};

#[test]
fn recordings_overlap_and_follow_each_other() {
    let count = |profile: Profile| profile.lock("overlap").map_or(0, |lock| lock.contentions());
    let first = Recording::start();
    contend("overlap");
    let second = Recording::start();
    contend("overlap");
    assert_eq!((count(first.snapshot()), count(first.finish())), (2, 2));
    contend("overlap");
    contend("overlap");
    assert_eq!((count(second.finish()), count(Recording::start().finish())), (3, 0));
}

#[test]
fn an_unnamed_lock_is_known_by_the_line_that_made_it() {
    let recording = Recording::start_with_holds();
    let (lock, name) = (Mutex::<()>::default(), format!("{}:{}", file!(), line!()));
    (0..5).for_each(|_| drop(lock.lock()));
    let profile = recording.finish();
    let lock = profile.lock(&name).unwrap();
    assert_eq!(
        (lock.contentions(), lock.holds().map(|(_, stats)| stats.acquisitions).collect()),
        (0, vec![5])
    );
}

#[test]
fn the_live_view_names_both_threads_and_lines() {
    let (lock, _recording) = (leak(Mutex::named("live", ())), Recording::start());
    let (guard, held_at) = (lock.lock(), line!());
    let waiter = queue("live", || (lock.lock(), line!()).1);
    let wait = blocked_now().unwrap().into_iter().find(|wait| wait.lock == "live").unwrap();
    drop(guard);
    let holder = wait.holder.unwrap();
    assert_eq!(
        (holder.site.line, holder.thread.id as i32),
        (held_at, gomutex_tests::queue::thread_id())
    );
    assert!(holder.thread.name.is_some() && wait.waiter.thread.id != holder.thread.id);
    assert_eq!(wait.waiter.site.line, join(waiter));
    assert!(blocked_now().unwrap().iter().all(|wait| wait.lock != "live"));
}

#[inline(never)]
fn outer<const N: usize>(_: [u8; N]) {
    let lock = leak(Mutex::named("stack", ()));
    let guard = lock.lock();
    let waiter = queue("stack", || drop(lock.lock()));
    // Long waits and holds are always sampled.
    std::thread::sleep(std::time::Duration::from_millis(15));
    drop(guard);
    join(waiter);
}

#[test]
fn stacks_have_the_programs_frames_and_no_others() {
    let recording = Recording::start();
    join(std::thread::spawn(|| outer([0; 32])));
    let profile = recording.finish();
    let path = |view| {
        folded(&profile, view)
            .into_iter()
            .find(|(path, _)| path.ends_with(";[stack]") && !path.starts_with('['))
            .unwrap()
            .0
    };
    let (holder, waiter) = (path(View::Holders), path(View::Waiters));
    for (path, depth) in [(&holder, 2), (&waiter, 1)] {
        let frames: Vec<_> = path.split(';').collect();
        assert_eq!(frames.len(), depth + 1, "{path}");
        assert!(
            frames[..depth].iter().all(|frame| frame.contains(concat!(" (", file!(), ":"))),
            "{path}"
        );
    }
    assert!(holder.split(';').nth(1).unwrap().contains("outer"), "{holder}");
}
