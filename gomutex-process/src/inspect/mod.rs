//! What a thread of another process is doing right now, and its stack.
//!
//! The process is never stopped or signalled. Procfs tells where a blocked thread is, and one sample
//! from `perf_event_open` where a running one is. Neither needs root if the process descends from ours.

#[cfg_attr(target_arch = "x86_64", path = "x86_64.rs")]
#[cfg_attr(target_arch = "aarch64", path = "aarch64.rs")]
mod arch;
mod memory;
mod sample;
mod tables;
mod task;
mod unwind;

use std::io;

use memory::Memory;
use tables::Tables;
use task::{Stop, Task};
use unwind::{Registers, Unwinder};

/// How often a thread is read before we accept that it moves too fast for its stack to be known.
const MAX_ATTEMPTS: usize = 8;

const MEMORY_REFUSED: &str = "This system does not let a process read its child's stacks; to allow it, \
    run `sudo sysctl kernel.yama.ptrace_scope=1`, or start the container with `--cap-add SYS_PTRACE`.";
const SAMPLE_REFUSED: &str = "This system does not let a process sample its child's running threads; to \
    allow it, run `sudo sysctl kernel.perf_event_paranoid=2`, or start the container with \
    `--cap-add PERFMON`.";

/// What one thread was doing at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Observation {
    /// Whether it ran or waited.
    pub state: State,
    /// At most 160 return addresses, innermost first, or none if the stack cannot be read.
    ///
    /// Subtract 1 from any of them, the first included, for an address within the instruction that is
    /// being executed. The list ends early where the next caller is not certain, and for a running
    /// thread after the innermost 60 KiB of its stack. On AArch64, a thread that is blocked in a leaf
    /// function lacks the frame of that function's caller.
    pub stack: Vec<u64>,
}

/// Whether a thread runs, waits or is gone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    /// It is on a processor, or ready to be.
    Running,
    /// It waits in the kernel.
    Blocked {
        /// The system call's name, such as `futex`, if the system tells it.
        call: Option<String>,
    },
    /// It has exited, whether or not its process has been reaped.
    Ended,
}

/// Looks at the threads of one process, and keeps its mappings and unwind tables between looks.
#[derive(Debug)]
pub struct Inspector {
    pid: u32,
    tables: Tables,
    refusal: Option<&'static str>,
}

impl Inspector {
    /// An inspector for the process `pid`. It reads nothing yet.
    pub fn new(pid: u32) -> Self {
        Self { pid, tables: Tables::default(), refusal: None }
    }

    /// The ids of the live threads, in ascending order.
    pub fn threads(&self) -> Vec<u32> {
        task::live_threads(self.pid)
    }

    /// What `thread` is doing now. For a running thread this may wait 30 ms.
    pub fn observe(&mut self, thread: u32) -> Observation {
        let task = Task::new(self.pid, thread);
        let mut state = State::Running;
        let mut may_sample = true;
        for _ in 0..MAX_ATTEMPTS {
            let Some(status) = task.status() else {
                return Observation { state: State::Ended, stack: Vec::new() };
            };
            let stack = if status.is_running {
                state = State::Running;
                if !std::mem::take(&mut may_sample) {
                    break;
                }
                self.running_stack(&task)
            } else {
                let stop = self.unless_refused(task.stop(), &task, MEMORY_REFUSED).flatten();
                state = State::Blocked { call: stop.as_ref().and_then(Stop::call_name) };
                stop.and_then(|stop| {
                    let stack = self.blocked_stack(&task, &stop)?;
                    // A thread that has run meanwhile is either running or has been switched out again.
                    let has_stayed = task.stop().ok()? == Some(stop) && task.status()? == status;
                    has_stayed.then_some(stack)
                })
            };
            if let Some(stack) = stack {
                return Observation { state, stack };
            }
        }
        Observation { state, stack: Vec::new() }
    }

    /// Why stacks cannot be read here and how to allow it, if [`observe`](Self::observe) was refused.
    pub fn refusal(&self) -> Option<&'static str> {
        self.refusal
    }

    fn blocked_stack(&mut self, task: &Task, stop: &Stop) -> Option<Vec<u64>> {
        let memory = self.unless_refused(Memory::open(task), task, MEMORY_REFUSED)?;
        // Within a system call the program counter is already past the instruction that made it.
        let pc = stop.pc.wrapping_add(u64::from(stop.call.is_none()));
        let registers = Registers { pc, sp: Some(stop.sp), fp: None, link: None };
        let read_stack = &|address| memory.word(address);
        Some(Unwinder { tables: &mut self.tables, memory: &memory, read_stack }.walk(registers))
    }

    fn running_stack(&mut self, task: &Task) -> Option<Vec<u64>> {
        let memory = self.unless_refused(Memory::open(task), task, MEMORY_REFUSED)?;
        let sample = self.unless_refused(sample::take(task.id), task, SAMPLE_REFUSED)??;
        let read_stack = &|address| sample.stack_word(address);
        let mut unwinder = Unwinder { tables: &mut self.tables, memory: &memory, read_stack };
        Some(unwinder.walk(sample.registers))
    }

    /// Remembers `reason` if the system forbids or lacks what was asked of it.
    fn unless_refused<T>(
        &mut self,
        result: io::Result<T>,
        task: &Task,
        reason: &'static str,
    ) -> Option<T> {
        use io::ErrorKind::{NotFound, PermissionDenied, Unsupported};
        let kind = result.as_ref().err().map(io::Error::kind);
        // A thread that is exiting gives the same errors.
        if matches!(kind, Some(NotFound | PermissionDenied | Unsupported))
            && task.status().is_some()
        {
            self.refusal.get_or_insert(reason);
        }
        result.ok()
    }
}
