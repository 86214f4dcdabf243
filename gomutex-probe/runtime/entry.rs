//! Where the marks in other crates' sources lead. `marks.rs` is the other end, and has the same numbers.

use crate::layout::kind;
use crate::record;

#[no_mangle]
extern "C" fn __gomutex_mark(step: u32, class: u32, lock: u64, token: u64, task: u64) -> u64 {
    match step {
        0 => record::begin(class, lock, token, task),
        1 => record::end(kind::ACQUIRED, token),
        2 => record::end(kind::GAVE_UP, token),
        3 => return record::release(class, lock),
        4 => record::woke(lock, token),
        _ => record::release_unawaited(class, lock),
    }
    0
}
