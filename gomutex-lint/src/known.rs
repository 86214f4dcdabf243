//! The types of other crates that the lints know.

use std::rc::Rc;

use super::types::{Family, Kind, Lock, Ty};

/// A package whose files have none of these words has no locks of its own.
pub(super) const LOCK_WORDS: [&str; 8] =
    ["Mutex", "RwLock", "Sharded", "DashMap", "DashSet", "ReadMostly", "contended", "gomutex"];

pub(super) fn is_lock_crate(name: &str) -> bool {
    ["gomutex", "std", "parking_lot", "tokio", "dashmap"].contains(&name)
}

/// The type at `path`, which starts with its crate's real name. `arguments` are its type arguments.
pub(super) fn ty(path: &[String], arguments: &[Ty]) -> Ty {
    let argument = |position: usize| Rc::new(arguments.get(position).cloned().unwrap_or_default());
    let Some(name) = path.last() else { return Ty::Unknown };
    if let Some((lock, is_guard)) = lock(path) {
        let data = match arguments.first() {
            _ if lock.family == Family::Dashmap => argument(1),
            Some(Ty::Lock(_, data)) if name == "Sharded" => data.clone(),
            _ => argument(0),
        };
        return if is_guard { Ty::Guard(lock, data) } else { Ty::Lock(lock, data) };
    }
    match &**name {
        "Arc" | "Rc" => Ty::Counted(argument(0)),
        // actix-web's `Data` is an `Arc` around the handlers' shared state.
        "Data" if path[0] == "actix_web" => Ty::Counted(argument(0)),
        "Weak" => Ty::Counted(argument(0)).optional(),
        "NonNull" => Ty::Pointer(argument(0)),
        "Box" | "Pin" | "LazyLock" | "Lazy" | "CachePadded" => Ty::Boxed(argument(0)),
        "ManuallyDrop" => Ty::Undropped(argument(0)),
        "Option" | "Result" | "LockResult" | "TryLockResult" | "OnceLock" | "OnceCell" => {
            Ty::Optional(argument(0))
        }
        "Vec" | "VecDeque" | "HashSet" | "BTreeSet" | "Slab" => Ty::Collection(argument(0)),
        "HashMap" | "BTreeMap" | "IndexMap" | "FxHashMap" | "FnvHashMap" | "AHashMap" => {
            Ty::Map(argument(1))
        }
        "String" | "bool" | "usize" | "isize" => Ty::Plain,
        _ if name.strip_prefix(['u', 'i', 'f']).is_some_and(|bits| bits.parse::<u8>().is_ok()) => {
            Ty::Plain
        }
        _ => Ty::Unknown,
    }
}

/// The lock at `path`, and whether the path is that of its guard.
pub(super) fn lock(path: &[String]) -> Option<(Lock, bool)> {
    let [krate, modules @ .., name] = path else { return None };
    let is_in = |module| modules.iter().any(|name| name == module);
    let (family, kind) = match &**krate {
        "gomutex" if is_in("bare") => (Family::Gomutex, Kind::Bare),
        "gomutex" if is_in("poison") => (Family::Gomutex, Kind::Poisoning),
        "gomutex" => (Family::Gomutex, Kind::Guarded),
        "std" if is_in("sync") => (Family::Std, Kind::Poisoning),
        "parking_lot" => (Family::ParkingLot, Kind::Guarded),
        "tokio" | "async_std" if is_in("sync") => (Family::Async, Kind::Guarded),
        "futures" | "futures_util" | "smol" if is_in("lock") => (Family::Async, Kind::Guarded),
        "async_lock" => (Family::Async, Kind::Guarded),
        "dashmap" => {
            let is_guard = ["Ref", "RefMut", "Entry"].contains(&&**name);
            let lock = Lock { family: Family::Dashmap, kind: Kind::Sharded };
            return (is_guard || name == "DashMap" || name == "DashSet")
                .then_some((lock, is_guard));
        }
        _ => return None,
    };
    let kind = match &**name {
        _ if name.starts_with("ReentrantMutex") => Kind::Reentrant,
        "Sharded" | "ShardGuards" => Kind::Sharded,
        "Mutex" | "FairMutex" | "MutexWith" | "RwLock" | "RwLockWith" | "ReadMostly"
        | "ReadMostlyWith" => kind,
        _ if name.ends_with("Guard") => kind,
        _ => return None,
    };
    Some((Lock { family, kind }, name.contains("Guard")))
}
