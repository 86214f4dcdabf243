//! What the tests share.

pub mod process;
pub mod project;
pub mod queue;

#[path = "../../gomutex/tests/lock/threads.rs"]
pub mod threads;
