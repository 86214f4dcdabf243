//! What a stack says: which line asked for the lock or released it, and what kind of lock it is.

use gomutex_process::symbols::Symbol;
use gomutex_profile::code;
use gomutex_profile::{Family, Frame, Mode, Owner, Party, Site};

use crate::layout::class;

/// Crates that are all lock.
const LOCK_CRATES: [&str; 5] =
    ["parking_lot", "parking_lot_core", "lock_api", "dashmap", "scopeguard"];
/// Crates whose futures only pass a poll on, as `timeout` does.
const COMBINATORS: [&str; 6] =
    ["tokio", "tokio-util", "futures-core", "futures-util", "pin-project-lite", "tracing"];

pub(super) const CHANNEL: &str = "channel";

#[derive(Clone)]
pub(super) struct Place {
    pub(super) party: Party,
    /// Outermost first, down to the party's line.
    pub(super) frames: Vec<Frame>,
    pub(super) family: Family,
    pub(super) kind: &'static str,
    pub(super) guards: Option<String>,
    pub(super) follows_notify: bool,
    /// Whether this is gomutex's own profiler at work.
    pub(super) is_ours: bool,
}

impl Place {
    /// `stack` is innermost first.
    pub(super) fn new(class: u32, stack: &[Symbol]) -> Self {
        let family = match class & !class::MODE {
            class::STD => Family::Std,
            class::PARKING_LOT => Family::ParkingLot,
            class::DASHMAP => Family::Dashmap,
            _ => Family::Tokio,
        };
        let depth =
            stack.iter().position(|symbol| symbol.frame.is_start_up()).unwrap_or(stack.len());
        let stack = &stack[..depth];
        let outside =
            |is_async| stack.iter().position(|symbol| !is_machinery(&symbol.frame, is_async));
        // A future that was spawned as it is has no caller but the runtime.
        let taker = outside(family.is_async()).or_else(|| outside(false)).unwrap_or(depth);
        let (inside, callers) = stack.split_at(taker);
        let machinery = if family.is_async()
            && callers.first().is_some_and(|symbol| is_machinery(&symbol.frame, true))
        {
            stack
        } else {
            inside
        };

        let passes = |part: &str| machinery.iter().any(|symbol| file(&symbol.frame).contains(part));
        let calls =
            |part: &str| machinery.iter().any(|symbol| function(&symbol.frame).contains(part));
        let mut mode = match class & class::MODE {
            class::LOCK => Mode::Lock,
            class::READ => Mode::Read,
            class::UPGRADABLE => Mode::Upgradable,
            _ => Mode::Write,
        };
        let kind = match family {
            Family::Dashmap => "DashMap",
            Family::Tokio if passes("/sync/mpsc/") => CHANNEL,
            Family::Tokio if passes("/sync/mutex.rs") => "Mutex",
            Family::Tokio if passes("/sync/rwlock") => "RwLock",
            Family::Tokio if passes("/sync/once_cell.rs") => "OnceCell",
            Family::Tokio => "Semaphore",
            Family::Std if passes("/sync/mpmc/") => CHANNEL,
            _ if passes("/remutex.rs") => "ReentrantMutex",
            _ if mode == Mode::Lock => "Mutex",
            _ => "RwLock",
        };
        // These have one function for several modes.
        if kind == "RwLock" {
            let reads = calls("ReadGuard")
                || calls("read_unlock")
                || (family.is_async() && calls("::read"));
            mode = match mode {
                Mode::Write if calls("::unlock_upgradable") => Mode::Upgradable,
                Mode::Write if family == Family::Std && reads => Mode::Read,
                Mode::Lock => {
                    if reads {
                        Mode::Read
                    } else {
                        Mode::Write
                    }
                }
                mode => mode,
            };
        }

        let mut frames: Vec<_> = callers.iter().map(|symbol| symbol.frame.clone()).collect();
        frames.retain(|frame| frame.function.is_some() && !frame.is_plumbing());
        while frames.last().is_some_and(|frame| frame.owner() == Owner::Std) {
            frames.pop();
        }
        frames.reverse();
        let site = |frame: &Frame| {
            let file = frame.file.clone().unwrap_or_else(|| function(frame).into());
            Party::Site(Site::new(file, frame.line.unwrap_or(0), mode))
        };
        Self {
            party: frames.last().map_or(Party::Other, site),
            is_ours: frames
                .last()
                .is_some_and(|frame| code::crate_of(function(frame)) == "gomutex_trace")
                || frames
                    .first()
                    .is_some_and(|frame| function(frame).starts_with("gomutex_trace::os::")),
            frames,
            family,
            kind,
            guards: machinery.iter().find_map(guarded_type).filter(|_| kind != CHANNEL),
            follows_notify: passes("condvar"),
        }
    }

    /// The type whose method took the lock, or else the function. It is in the lock's name, so it must
    /// not depend on which of a type's methods happened to wait.
    pub(super) fn scope(&self) -> Option<String> {
        let frame = self.frames.last()?;
        let scope = scope_of(code::enclosing_function(frame.function.as_deref()?));
        Some(match frame.owner() {
            Owner::Dependency(name) if code::crate_of(&scope) != name.replace('-', "_") => {
                format!("{scope} of {name}")
            }
            _ => scope,
        })
    }
}

fn file(frame: &Frame) -> &str {
    frame.file.as_deref().unwrap_or_default()
}

fn function(frame: &Frame) -> &str {
    frame.function.as_deref().unwrap_or_default()
}

fn is_machinery(frame: &Frame, is_async: bool) -> bool {
    let name = code::crate_of(function(frame));
    match frame.owner() {
        Owner::Std => true,
        _ if frame.function.is_none()
            || name == "gomutex_probe"
            || function(frame).starts_with("__gomutex_") =>
        {
            true
        }
        Owner::Dependency("tokio") if file(frame).contains("/src/loom/") => true,
        Owner::Dependency(package) => {
            LOCK_CRATES.contains(&package) || (is_async && COMBINATORS.contains(&package))
        }
        // One of those crates may come from a path.
        _ => LOCK_CRATES.contains(&name) || (is_async && name == "tokio"),
    }
}

/// The guarded type, if this is a lock's own generic function.
fn guarded_type(symbol: &Symbol) -> Option<String> {
    let (path, arguments) = (file(&symbol.frame), code::type_arguments(&symbol.generic_name));
    let owner = code::crate_of(function(&symbol.frame));
    let is_lock = ["/mutex.rs", "/rwlock.rs", "/condvar.rs", "/remutex.rs", "/once_cell.rs"]
        .iter()
        .any(|end| path.ends_with(end));
    let guarded = match (owner, &arguments[..]) {
        ("dashmap", [key, value, _, ..]) if !key.ends_with("RawRwLock") => {
            &format!("{key}, {value}")
        }
        // The raw lock comes first. A shard's type is dashmap's own business.
        ("lock_api", [raw, _, guarded]) if path.ends_with("/remutex.rs") && raw.contains("Raw") => {
            *guarded
        }
        ("lock_api", [raw, guarded, ..])
            if is_lock && !raw.starts_with("dashmap") && !path.ends_with("/remutex.rs") =>
        {
            guarded
        }
        ("std" | "tokio" | "parking_lot", [guarded, ..]) if is_lock && !path.contains("/sys/") => {
            guarded
        }
        _ => return None,
    };
    Some(code::short_type(guarded))
}

fn scope_of(function: &str) -> String {
    // `<a::B as c::D>::e`, `<a::B>::e` and `m::<impl c::D for a::B>::e` are all methods of `a::B`.
    let receiver = match (function.starts_with('<'), function.contains("<impl ")) {
        (false, false) => None,
        _ => code::type_arguments(function).first().map(|inner| {
            let inner = inner.trim_start_matches("impl ");
            inner
                .split_once(" as ")
                .map_or(inner.rsplit(" for ").next().unwrap_or(inner), |(own, _)| own)
        }),
    };
    let path =
        receiver.unwrap_or(function).trim_start_matches(['&', '*']).trim_start_matches("mut ");
    let without_arguments = path.split('<').next().unwrap_or(path).trim_end_matches("::");
    let segments: Vec<_> = without_arguments.split("::").collect();
    let type_end = segments.iter().position(|segment| segment.starts_with(char::is_uppercase));
    segments[..type_end.map_or(segments.len(), |position| position + 1)].join("::")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_methods_of_a_type_have_one_scope() {
        let methods = [
            "app::Store::get",
            "app::Store<K,V>::get",
            "<app::Store<u8>>::get::<u16>",
            "<&app::Store<K> as std::io::Write>::flush",
            "app::more::<impl app::Store>::get",
            "app::more::<impl core::fmt::Debug for app::Store<K>>::fmt",
        ];
        assert_eq!(methods.map(scope_of), ["app::Store"; 6]);
        assert_eq!(["app::jobs::run", "app::jobs::run::<u8>"].map(scope_of), ["app::jobs::run"; 2]);
    }
}
