//! Trims a captured stack to the frames that a reader of a profile cares about.

use crate::{Frame, Owner};

/// Returns the program's call path in a stack, outermost frame first.
///
/// The path ends at the frame that called into the lock: the innermost one that has a name, is not
/// the standard library's, and is not `is_lock_code`. It begins at the outermost such function of
/// the thread, so the code that starts `main`, a thread or a test is left out. Between the two ends,
/// only frames without a name and the standard library's plumbing, such as `call_once`, are dropped.
pub fn trim(
    innermost_first: impl Iterator<Item = Frame>,
    is_lock_code: impl Fn(&Frame) -> bool,
) -> Vec<Frame> {
    let is_std = |frame: &Frame| frame.owner() == Owner::Std;
    let mut frames: Vec<_> = innermost_first
        .take_while(|frame| !frame.is_start_up())
        .filter(|frame| frame.function.is_some() && !frame.is_plumbing())
        .skip_while(|frame| is_std(frame) || is_lock_code(frame))
        .collect();
    while frames.last().is_some_and(is_std) {
        frames.pop();
    }
    frames.reverse();
    frames
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Trims a stack of functions. An empty name stands for a frame without one.
    fn trimmed(innermost_first: &[&str]) -> Vec<String> {
        let frame =
            |name: &&str| Frame::new((!name.is_empty()).then(|| (*name).into()), None, None);
        let frames =
            trim(innermost_first.iter().map(frame), |frame| frame.name().starts_with("locks::"));
        frames.into_iter().filter_map(|frame| frame.function).collect()
    }

    #[test]
    fn the_path_runs_from_the_threads_first_function_to_the_caller_of_the_lock() {
        let stack = [
            "locks::park",
            "",
            "core::ptr::drop_in_place",
            "locks::Mutex::lock",
            "app::get",
            "core::ops::function::FnOnce::call_once",
            "",
            "core::option::Option::map",
            "locks::Map::update",
            "app::worker",
            "std::thread::scoped::scope",
            "std::sys::backtrace::__rust_begin_short_backtrace",
            "main",
        ];
        assert_eq!(
            trimmed(&stack),
            ["app::worker", "locks::Map::update", "core::option::Option::map", "app::get"]
        );
    }

    #[test]
    fn a_stack_without_the_programs_code_leaves_nothing() {
        assert_eq!(trimmed(&["locks::park", "", "std::thread::spawn", "start_thread"]), [""; 0]);
    }
}
