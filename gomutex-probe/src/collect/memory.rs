//! The memory that one probe shares, and the thread that keeps the coarse clock in all such memory.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Sender, TryRecvError};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use gomutex_process::clock;
use memmap2::{MmapOptions, MmapRaw};

use crate::layout::Region;

/// The least and the most microseconds between two ticks. A fixed distance could fall into step with
/// the program's own timers.
const TICK: (u64, u64) = (1000, 5000);

pub(super) struct Memory(MmapRaw);

impl Memory {
    pub(super) fn map(file: &OwnedFd) -> io::Result<Self> {
        let memory = MmapOptions::new().map_raw(file)?;
        if memory.len() != size_of::<Region>() {
            return Err(io::Error::other("the probe is of another version"));
        }
        Ok(Self(memory))
    }

    pub(super) fn region(&self) -> &Region {
        // SAFETY: the mapping has this size and a page's alignment, and lives as long as `self`. A region
        // is made of atomic integers, so any content is valid, whoever changes it.
        unsafe { &*self.0.as_ptr().cast() }
    }

    pub(super) fn uses_counter(&self) -> bool {
        self.region().header.uses_counter.load(Relaxed) != 0
    }

    fn tick(&self) {
        let (header, now) = (
            &self.region().header,
            if self.uses_counter() { clock::counter() } else { clock::now() },
        );
        header.coarse_before.store(header.coarse.load(Relaxed), Relaxed);
        header.coarse.store(now, Relaxed);
    }
}

/// Its thread does nothing else, so that it takes a core from the program only for a moment. It ends when
/// this is dropped.
pub(super) struct Ticker(Sender<Weak<Memory>>);

impl Ticker {
    pub(super) fn start() -> Self {
        let (sender, receiver) = mpsc::channel::<Weak<Memory>>();
        thread::spawn(move || {
            let (mut memories, mut random) = (Vec::new(), clock::now());
            loop {
                let arrival = match memories.is_empty() {
                    true => receiver.recv().map_err(|_| TryRecvError::Disconnected),
                    false => receiver.try_recv(),
                };
                match arrival {
                    Ok(memory) => memories.push(memory),
                    Err(TryRecvError::Empty) => {}
                    Err(TryRecvError::Disconnected) => return,
                }
                memories
                    .retain(|memory| memory.upgrade().inspect(|memory| memory.tick()).is_some());
                random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
                thread::sleep(Duration::from_micros(TICK.0 + (random >> 40) % (TICK.1 - TICK.0)));
            }
        });
        Self(sender)
    }

    /// Keeps the clock in `memory` for as long as that is mapped.
    pub(super) fn add(&self, memory: &Arc<Memory>) {
        let _ = self.0.send(Arc::downgrade(memory));
    }
}
