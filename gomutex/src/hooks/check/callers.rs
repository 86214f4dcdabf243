//! The calling thread's stack. A finding shows it when all its lines lie in one helper function,
//! and so do not show the caller.

use std::backtrace::Backtrace;

const MOST: usize = 8;
const LIBRARIES: [&str; 6] = ["std::", "core::", "alloc::", "test::", "gomutex::", "lock_api::"];

/// The program's own functions on the stack, innermost first, with their lines if those are known.
pub(super) fn callers() -> Vec<String> {
    own_frames(&Backtrace::force_capture().to_string())
}

/// `Backtrace` shows its frames only as text: `7: function`, and then perhaps `at file:line`.
fn own_frames(backtrace: &str) -> Vec<String> {
    let mut frames = Vec::new();
    let mut lines = backtrace.lines().map(str::trim).peekable();
    while let Some(line) = lines.next() {
        let location = lines.next_if(|next| next.starts_with("at "));
        let function = line.split_once(": ").map_or(line, |(_, function)| function);
        let path = function.trim_start_matches(['<', '&', '(']);
        let is_library = LIBRARIES
            .iter()
            .any(|library| path.starts_with(library) || function.contains(" as gomutex::"));
        if !is_library
            && path.contains("::")
            && !location.is_some_and(|at| at.starts_with("at /rustc/"))
        {
            let frame =
                location.map_or(function.to_owned(), |location| format!("{function} {location}"));
            frames.push(frame.replace(char::is_control, "?"));
        }
    }
    frames.truncate(MOST);
    frames
}
