//! Programs that need a process of their own. The first argument names one.

mod endings;
mod faults;
#[cfg(feature = "trace")]
mod limits;

use std::time::Duration;

use gomutex::Mutex;
use gomutex_tests::queue::spawn_until_asleep;
use gomutex_tests::threads::{join, leak};

/// Makes one thread wait for a new lock called `name`, for at least `length`.
fn contend(name: &'static str, length: Duration) {
    let lock = leak(Mutex::named(name, ()));
    let guard = lock.lock();
    let waiter = spawn_until_asleep(|| drop(lock.lock()));
    std::thread::sleep(length);
    drop(guard);
    join(waiter);
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["destructor", order] => faults::thread_local_destructor(*order == "lock-first"),
        ["affinity"] => faults::affinity(),
        ["fork"] => faults::fork(),
        ["plugin", path] => faults::plugin(path),
        ["long-hold", cpus] => faults::long_hold(*cpus == "pinned"),
        ["end", how] => endings::end(how),
        #[cfg(feature = "trace")]
        ["limits", which] => limits::run(which),
        other => panic!("no scenario {other:?}"),
    }
}
