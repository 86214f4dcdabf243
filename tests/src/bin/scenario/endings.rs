//! A program that contends once, and then ends in one of the ways that programs do.
#![allow(unsafe_code)]

use std::time::Duration;
use std::{mem, ptr};

use gomutex::Mutex;
use gomutex_tests::queue::spawn_until_asleep;
use gomutex_tests::threads::wait_until;

pub fn end(how: &str) {
    // The profile's folder is relative, and must not follow.
    std::env::set_current_dir("/").unwrap();
    crate::contend("before the end", Duration::from_millis(10));
    match how {
        "return" => {}
        "alone" => wait_until("no other thread is left", || {
            std::fs::read_dir("/proc/self/task").unwrap().count() == 1
        }),
        "panic" => panic!("as planned"),
        "exit" => std::process::exit(7),
        "deadlock" => deadlock(),
        "daemon" => daemon(),
        "sigwait" => sigwait(),
        _ => unreachable!(),
    }
}

fn deadlock() {
    static LEFT: Mutex<()> = Mutex::named("left", ());
    static RIGHT: Mutex<()> = Mutex::named("right", ());
    let _left = LEFT.lock();
    spawn_until_asleep(|| drop((RIGHT.lock(), LEFT.lock())));
    wait_until("the other thread has its first lock", || RIGHT.is_locked());
    println!("deadlocking");
    // gomutex-allow: lock_order
    drop(RIGHT.lock());
}

/// Leaves a child that contends for as long as the file in `WHILE_EXISTS` is there.
fn daemon() {
    // SAFETY: the child has no other threads to miss.
    if unsafe { libc::fork() } == 0 {
        while std::fs::exists(std::env::var("WHILE_EXISTS").unwrap()).unwrap() {
            crate::contend("in the daemon", Duration::from_millis(10));
        }
    }
}

/// Takes SIGTERM as servers do, which works only if no other thread has it unblocked.
fn sigwait() {
    // SAFETY: zeros are a valid set, and the calls write only to their arguments.
    unsafe {
        let (mut set, mut signal) = (mem::zeroed(), 0);
        libc::sigaddset(&mut set, libc::SIGTERM);
        libc::pthread_sigmask(libc::SIG_BLOCK, &set, ptr::null_mut());
        libc::kill(libc::getpid(), libc::SIGTERM);
        libc::sigwait(&set, &mut signal);
    }
}
