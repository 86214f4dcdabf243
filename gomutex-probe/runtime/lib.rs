//! The probe: what `cargo gomutex profile` links into a program to see other crates' locks.
//!
//! The program's own compiler builds it, so it has no dependencies and keeps to old Rust. It only
//! writes down what happens, in memory that it shares with the command. It takes no lock, calls no
//! allocator, starts no thread and keeps no file open.
//!
//! ```text
//! marks in parking_lot, dashmap and tokio ─▶ entry ────┐
//!                                                      ├─▶ record ─▶ stack, attach ─▶ layout, os
//! calls of std's slow paths ───────────────▶ std_locks ┘
//! ```

#![cfg(target_os = "linux")]
#![allow(unsafe_code)]

mod attach;
mod entry;
mod layout;
mod os;
mod record;
mod stack;
#[cfg(any(std_locks, clippy))]
mod std_locks;

// This goes into other crates, and is here only to be checked.
#[cfg(clippy)]
#[allow(dead_code)]
mod marks;
