//! Follows each function's control flow, and knows at each point which locks are held for certain.
//!
//! Whatever is uncertain is forgotten: a state on which two branches disagree, a guard that is moved,
//! a bare lock that is passed to other code. So the lints miss mistakes rather than invent them.
//!
//! `walk` defines the walker, `Flow`, and the other files add its methods. `control`, `lifetimes`,
//! `patterns`, `expressions`, `macros`, `calls`, `closures` and `containers` go through the syntax,
//! and `attempts` tracks guards inside an `Option`. `functions` makes summaries and `callees`
//! applies them. `locks`, `maps`, `copies` and `threads` have the lints' rules.

mod attempts;
mod callees;
mod calls;
mod closures;
mod containers;
mod control;
mod copies;
mod expressions;
mod functions;
mod lifetimes;
mod locks;
mod macros;
mod maps;
mod patterns;
mod state;
mod threads;
mod value;
mod walk;

pub(super) use functions::check;
pub(super) use walk::Summaries;
