//! Tells from a future's stack whether anything else can wake its task.
//!
//! A chain of plain `.await`s is suspended at exactly one place. Any future that is written by hand, such
//! as `select!`, `join!` or `timeout`, may poll other futures beside it, or drop it.

use gomutex_process::symbols::Symbol;
use gomutex_profile::Owner;

use super::call_site::{crate_name, file, function, is_probe};

/// How a future that waits for a lock, a timer or I/O is run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Awaited {
    /// It is all that its task waits for.
    ByTask,
    /// It is all that a thread's `block_on` waits for, or one of async-lock's `_blocking` methods.
    ByBlockOn,
    /// It is all that the main future of a runtime without workers waits for. The thread goes on with
    /// the runtime's tasks meanwhile.
    ByMainFuture,
    /// Its task may wait for other things too, or the stack does not tell.
    AmongOthers,
}

const EXECUTORS: [&str; 5] =
    ["async_task", "futures_executor", "pollster", "async_io", "futures_lite"];

/// The files of tokio's futures that wait for one thing only.
const TOKIO_RESOURCES: [&str; 6] = [
    "src/sync/",
    "src/util/trace.rs",
    "src/time/sleep.rs",
    "src/net/",
    "src/io/",
    "src/runtime/io/",
];

/// `stack` is innermost first.
pub(super) fn of(stack: &[Symbol]) -> Awaited {
    let mut inner = stack.iter().take_while(|symbol| only_passes_the_poll_on(symbol));
    if inner.any(blocks_its_thread) {
        return Awaited::ByBlockOn;
    }
    let mut outer = stack.iter().skip_while(|symbol| only_passes_the_poll_on(symbol)).peekable();
    let Some(first) = outer.peek().copied() else { return Awaited::AmongOthers };
    let is_executor = |symbol: &&Symbol| {
        let (name, path) = (crate_name(&symbol.frame), file(&symbol.frame));
        (name == "tokio" && (path.contains("src/runtime/") || path.contains("src/task/coop")))
            || (EXECUTORS.contains(&&*name) && !function(&symbol.frame).contains("Future>::poll"))
    };
    if !is_executor(&first) {
        return Awaited::AmongOthers;
    }
    let executor =
        outer.take_while(|symbol| is_executor(symbol) || symbol.frame.owner() == Owner::Std);
    let mut kinds = executor.filter_map(|symbol| match function(&symbol.frame) {
        name if name.contains("::task::core::") || name.contains("async_task::") => {
            Some(Awaited::ByTask)
        }
        name if name.contains("::current_thread::") && name.contains("block_on") => {
            Some(Awaited::ByMainFuture)
        }
        name => name.contains("block_on").then_some(Awaited::ByBlockOn),
    });
    kinds.next().unwrap_or(Awaited::AmongOthers)
}

fn blocks_its_thread(symbol: &Symbol) -> bool {
    crate_name(&symbol.frame) == "async_lock" && function(&symbol.frame).contains("_blocking")
}

fn only_passes_the_poll_on(symbol: &Symbol) -> bool {
    let (frame, path) = (&symbol.frame, file(&symbol.frame));
    let is_resource = match &*crate_name(frame) {
        "tokio" => TOKIO_RESOURCES.iter().any(|part| path.contains(part)),
        "futures_util" => path.contains("src/lock/"),
        // These wrap a task's future, to clean up after it or to check its thread.
        "async_executor" => function(frame).contains("AsyncCallOnDrop"),
        "async_task" => function(frame).contains("Checked"),
        "tracing" => path.ends_with("src/instrument.rs"),
        name => ["async_lock", "event_listener", "event_listener_strategy"].contains(&name),
    };
    // std's `Pin`, `Box` and references are futures too, but so is its `poll_fn`.
    let is_pointer =
        frame.owner() == Owner::Std && !path.contains("poll_fn") && !path.contains("future/join");
    is_resource || is_pointer || is_probe(frame) || symbol.generic_name.starts_with("{async_")
}
