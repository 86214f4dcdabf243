//! The locks through their public interface.

mod actors;
mod bare;
mod condvar;
mod deadlines;
mod family;
mod hooks;
mod model;
mod park_token;
mod poison;
mod read_mostly;
mod rules;
mod rwlock;
mod scenarios;
mod sharded;
mod threads;
