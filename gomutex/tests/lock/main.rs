//! The locks through their public interface.

mod actors;
mod bare;
mod condvar;
mod deadlines;
mod family;
mod hooks;
mod model;
mod poison;
mod read_mostly;
mod rules;
mod rwlock;
mod scenarios;
mod sharded;
mod threads;
