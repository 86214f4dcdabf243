//! The condition variables: a bounded queue between producers and consumers.
//!
//! With two threads and room for one item it is ping-pong.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::Options;
use crate::grid::{Contender, Grid};
use crate::harness::{self, Alone, Load, Measurement, Work, Worker};

/// Writes a function that measures one pair of types. `$wait` takes the guard and gives it back.
macro_rules! queue {
    ($name:ident, $($module:ident)::+, |$mutex:ident| $lock:expr, |$condvar:ident, $guard:ident| $wait:expr) => {
        fn $name(load: Load) -> Measurement {
            let room = load.locks;
            let (Alone($mutex), changed) = (&Alone($($module)::+::Mutex::new(0)), &[(); 2].map(|()| Alone($($module)::+::Condvar::new())));
            let closed = AtomicBool::new(false);
            let operation = |worker: &mut Worker| {
                let side = worker.index % 2;
                let (mut $guard, $condvar) = ($lock, &changed[side].0);
                while *$guard == [room, 0][side] {
                    if closed.load(Relaxed) {
                        return;
                    }
                    $guard = $wait;
                }
                worker.entered();
                *$guard = if side == 0 { *$guard + 1 } else { *$guard - 1 };
                drop($guard);
                changed[1 - side].0.notify_one();
            };
            // A thread may be waiting for a partner that has stopped, so it must be woken at the
            // end.
            let close = || {
                let _guard = $lock;
                closed.store(true, Relaxed);
                changed.iter().for_each(|condvar| _ = condvar.0.notify_all());
            };
            harness::run_and_close(load, operation, || {}, close).0
        }
    };
    ($name:ident, $module:ident) => {
        queue!($name, $module, |mutex| mutex.lock(), |condvar, guard| {
            let mut guard = guard;
            condvar.wait(&mut guard);
            guard
        });
    };
}

queue!(with_gomutex, gomutex);
queue!(with_std, std::sync, |mutex| mutex.lock().unwrap(), |condvar, guard| condvar
    .wait(guard)
    .unwrap());
queue!(with_parking_lot, parking_lot);
queue!(with_parking_lot_012, parking_lot_012);
queue!(with_usync, usync);

pub fn run(options: &Options) -> anyhow::Result<()> {
    let contenders = vec![
        Contender::other("gomutex", with_gomutex),
        Contender::peer("std", with_std),
        Contender::peer("pl 0.13", with_parking_lot),
        Contender::peer("pl 0.12", with_parking_lot_012),
        Contender::peer("usync", with_usync),
    ];
    let load = |threads, room, outside| Load {
        locks: room,
        ..Load::new(threads, Work { inside: 0, outside }, options.length())
    };
    let queues = options.threads_or(&[2, 4, 16, 64]).into_iter().filter(|threads| *threads > 1);
    let queues = queues.map(|threads| (format!("queue of 16 ×{threads}"), load(threads, 16, 200)));
    let grid = Grid::run(
        options,
        contenders,
        [("ping-pong".into(), load(2, 1, 0))].into_iter().chain(queues).collect(),
    )
    .with_waits();
    grid.print_rates("Condvar");
    grid.print_details("Condvar");
    grid.print_summary("Condvar");
    Ok(())
}
