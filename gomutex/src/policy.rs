//! How a lock trades throughput against waiting time, chosen at compile time.
//!
//! | Policy | Newcomers may overtake sleepers | A sleeper is handed the lock |
//! |---|---|---|
//! | [`Adaptive`] | yes | after 0.5 ms at the front of the queue, or sooner if one thread keeps retaking the lock; one waiter at a time |
//! | [`Spinning`] | yes | as under `Adaptive` |
//! | [`Go`] | yes | after 1 ms in the queue, and so is everyone behind it that waited as long |
//! | [`Barging`] | yes | never |
//! | [`Handoff`] | no | always |
//!
//! # Why there is a choice
//!
//! A running thread can take a free lock in nanoseconds, and a sleeping one needs microseconds to
//! wake. Letting the running thread go first keeps the lock busy, and lets a thread that locks in a
//! loop shut a sleeper out for as long as it likes. Handing the lock to the sleeper is fair, and
//! leaves the lock idle for a wake-up on every acquisition.
//!
//! Go lets threads overtake until a waiter has waited 1 ms. It then hands the lock to each sleeper
//! in turn, until it reaches one that has waited less. That is cheap in Go, whose scheduler passes
//! the processor along with the lock. Among a few hundred operating-system threads every sleeper
//! has waited 1 ms, so the handoffs never stop. `Adaptive` counts a waiter's time from when it
//! reached the front of the queue, and leaves starvation mode after one handoff. That keeps
//! handoffs to one or two in 0.5 ms.
//!
//! ```
//! use gomutex::{MutexWith, policy};
//!
//! let counter = MutexWith::<u64, policy::Go>::new(0);
//! *counter.lock() += 1;
//! ```

use rules::{Fairness, Rules, Spin};

/// One of this module's policies. The trait is sealed.
pub trait Policy: Rules + Send + Sync + 'static {}

/// Go's state machine, tuned for operating-system threads. The default.
///
/// The waiter in place *n* of the queue has the lock within about *n* × (0.5 ms + two holds + two
/// wake-ups).
#[derive(Clone, Copy, Debug)]
pub struct Adaptive;

/// [`Adaptive`], except that a waiter spins for up to 250 µs instead of 12.
///
/// Behind holds of 15 to 250 µs the lock is then not idle while a sleeper wakes up. The price is
/// that **every waiter keeps a core busy**. After the first 12 µs it yields between all its looks
/// at the lock, so on a busy machine it is likely to lose a whole time slice. Use this only where
/// the threads have cores to themselves.
///
/// ```
/// let pages = gomutex::MutexWith::<Vec<u8>, gomutex::policy::Spinning>::new(Vec::new());
/// pages.lock().push(7);
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Spinning;

/// The rules of Go 1.9 and later, to the letter.
#[derive(Clone, Copy, Debug)]
pub struct Go;

/// The rules of Go 1.8: no starvation mode, so no bound on a wait.
#[derive(Clone, Copy, Debug)]
pub struct Barging;

/// Strictly first come, first served.
#[derive(Clone, Copy, Debug)]
pub struct Handoff;

impl Policy for Adaptive {}
impl Policy for Spinning {}
impl Policy for Go {}
impl Policy for Barging {}
impl Policy for Handoff {}

impl Rules for Adaptive {
    const SPIN: Spin = Spin::BackOff;
    const FAIRNESS: Fairness = Fairness::Rationed;
}

impl Rules for Spinning {
    const SPIN: Spin = Spin::Long;
    const FAIRNESS: Fairness = Fairness::Rationed;
}

impl Rules for Go {
    const SPIN: Spin = Spin::Counted;
    const FAIRNESS: Fairness = Fairness::Starvation;
}

impl Rules for Barging {
    const SPIN: Spin = Spin::Counted;
    const FAIRNESS: Fairness = Fairness::None;
}

impl Rules for Handoff {
    const SPIN: Spin = Spin::Never;
    const FAIRNESS: Fairness = Fairness::Strict;
}

pub(crate) mod rules {
    /// The decisions that a policy makes for the state machines.
    pub trait Rules {
        const SPIN: Spin;
        const FAIRNESS: Fairness;
    }

    /// What a thread does between finding the lock held and going to sleep.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub enum Spin {
        Never,
        /// The thread runs a fixed number of pause instructions.
        Counted,
        /// The thread makes growing pauses, which it measures by the clock.
        BackOff,
        /// The thread begins as under `BackOff`, and then goes on for much longer.
        Long,
    }

    impl Spin {
        /// Whether the clock measures the spin.
        pub const fn is_timed(self) -> bool {
            matches!(self, Self::BackOff | Self::Long)
        }
    }

    /// When an unlock hands the lock to a sleeper instead of letting threads race for it.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub enum Fairness {
        None,
        /// There is one handoff for each waiter that has been at the front for too long.
        Rationed,
        /// Handoffs start when a waiter has waited too long, and end at the first waiter that has
        /// not.
        Starvation,
        Strict,
    }
}
