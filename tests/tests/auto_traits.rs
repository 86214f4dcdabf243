//! Which locks and guards are `Send` and `Sync`. The compiler works out each answer.

use std::cell::Cell;
use std::rc::Rc;

use gomutex::*;

/// Whether `$type` is `Send` and `Sync`. An inherent constant hides the trait's where it applies.
macro_rules! traits {
    ($type:ty) => {
        const { (<Probe<$type>>::IS_SEND, <Probe<$type>>::IS_SYNC) }
    };
}

struct Probe<T>(T);

trait Otherwise {
    const IS_SEND: bool = false;
    const IS_SYNC: bool = false;
}

impl<T> Otherwise for Probe<T> {}

impl<T: Send> Probe<T> {
    const IS_SEND: bool = true;
}

impl<T: Sync> Probe<T> {
    const IS_SYNC: bool = true;
}

#[test]
fn no_guard_is_send_and_each_is_sync_only_if_its_data_is() {
    macro_rules! guards {
        ($($guard:ty),*) => {$({
            mod shared { pub type T = u8; }
            {
                use shared::T;
                assert_eq!(traits!($guard), (false, true), stringify!($guard));
            }
            type T = Cell<u8>;
            assert_eq!(traits!($guard), (false, false), stringify!($guard));
        })*};
    }
    guards!(
        MutexGuard<'static, T>,
        MappedMutexGuard<'static, T>,
        FairMutexGuard<'static, T>,
        MappedFairMutexGuard<'static, T>,
        ReentrantMutexGuard<'static, T>,
        MappedReentrantMutexGuard<'static, T>,
        RwLockReadGuard<'static, T>,
        RwLockWriteGuard<'static, T>,
        RwLockUpgradableReadGuard<'static, T>,
        MappedRwLockReadGuard<'static, T>,
        MappedRwLockWriteGuard<'static, T>,
        ArcMutexGuard<RawMutex, T>,
        ArcRwLockReadGuard<RawRwLock, T>,
        ArcRwLockWriteGuard<RawRwLock, T>,
        ShardGuards<MutexGuard<'static, T>>,
        poison::MutexGuard<'static, T>,
        poison::RwLockReadGuard<'static, T>,
        poison::RwLockWriteGuard<'static, T>
    );
}

#[test]
fn a_lock_is_as_shareable_as_its_data_allows() {
    let both = [
        traits!(Mutex<Cell<u8>>),
        traits!(ReentrantMutex<Cell<u8>>),
        traits!(Sharded<Mutex<Cell<u8>>>),
        traits!(poison::Mutex<Cell<u8>>),
        traits!(RwLock<u8>),
        traits!(Condvar),
        traits!(bare::Mutex),
        traits!(bare::RwLock),
    ];
    assert_eq!(both, [(true, true); 8]);
    assert_eq!([traits!(RwLock<Cell<u8>>), traits!(poison::RwLock<Cell<u8>>)], [(true, false); 2]);
    assert_eq!(
        [traits!(Mutex<Rc<u8>>), traits!(RwLock<Rc<u8>>), traits!(Sharded<Mutex<Rc<u8>>>)],
        [(false, false); 3]
    );
}
