//! One sample of a running thread's registers and stack, which the kernel takes in a timer interrupt.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};

use memmap2::MmapOptions;
use perf_event_open_sys::bindings::{self as perf, perf_event_attr, perf_event_mmap_page};
use perf_event_open_sys::{ioctls, perf_event_open};

use super::arch;
use super::unwind::Registers;

/// How much processor time the thread uses before it is sampled.
const PERIOD_NANOS: u64 = 100_000;
const MAX_WAIT_MILLIS: i32 = 30;
/// A record's length has 16 bits, so little more than this fits in one.
const STACK_BYTES: u32 = 60 << 10;
const BUFFER_BYTES: usize = 64 << 10;

pub struct Sample {
    pub registers: Registers,
    /// The words from the stack pointer upwards.
    stack: Vec<u64>,
}

impl Sample {
    pub fn stack_word(&self, address: u64) -> Option<u64> {
        self.stack.get(address.checked_sub(self.registers.sp?)? as usize / 8).copied()
    }

    fn parse(record: &[u64]) -> Option<Self> {
        let ([header, abi], rest) = record.split_first_chunk()?;
        if *header as u32 != perf::PERF_RECORD_SAMPLE
            || *abi != u64::from(perf::PERF_SAMPLE_REGS_ABI_64)
        {
            return None;
        }
        let (values, rest) = rest.split_at_checked(arch::SAMPLED_REGISTERS.count_ones() as usize)?;
        let [fp, link @ .., sp, pc] = values else { return None };
        let link = link.first().copied();
        let registers = Registers { pc: pc.checked_add(1)?, sp: Some(*sp), fp: Some(*fp), link };
        // The room for the stack is followed by how many bytes of it the kernel could fill.
        let (room, rest) = rest.split_first()?;
        let (stack, rest) = rest.split_at_checked(*room as usize / 8)?;
        Some(Self { registers, stack: stack.get(..*rest.first()? as usize / 8)?.to_vec() })
    }
}

/// Returns `None` if `thread` does not run in user space soon enough.
pub fn take(thread: u32) -> io::Result<Option<Sample>> {
    let event = open(thread)?;
    // SAFETY: `sysconf` has no preconditions.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    // The first page is the kernel's `perf_event_mmap_page`, and the ring buffer follows it.
    let mapping = MmapOptions::new().len(page + BUFFER_BYTES).map_raw(&event)?;
    // SAFETY: the descriptor is an open perf event. This enables it for a single sample.
    if unsafe { ioctls::REFRESH(event.as_raw_fd(), 1) } < 0 {
        return Err(io::Error::last_os_error());
    }
    let mut request = libc::pollfd { fd: event.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    // SAFETY: the pointer is to one `pollfd`. However the wait ends, the buffer tells the outcome.
    unsafe { libc::poll(&mut request, 1, MAX_WAIT_MILLIS) };

    let control = mapping.as_mut_ptr().cast::<perf_event_mmap_page>();
    // SAFETY: the field is aligned and within the mapping, and the kernel stores to it atomically.
    let head =
        unsafe { AtomicU64::from_ptr(&raw mut (*control).data_head) }.load(Ordering::Acquire);
    let words = (head as usize).min(BUFFER_BYTES) / 8;
    // SAFETY: the words are aligned and within the mapping. The kernel wrote them before it published
    // `head`, and does not write them again, because the buffer's tail never moves.
    let record = unsafe { std::slice::from_raw_parts(mapping.as_ptr().add(page).cast(), words) };
    Ok(Sample::parse(record))
}

fn open(thread: u32) -> io::Result<OwnedFd> {
    let mut attributes = perf_event_attr {
        type_: perf::PERF_TYPE_SOFTWARE,
        size: size_of::<perf_event_attr>() as u32,
        config: perf::PERF_COUNT_SW_TASK_CLOCK.into(),
        sample_type: (perf::PERF_SAMPLE_REGS_USER | perf::PERF_SAMPLE_STACK_USER).into(),
        sample_regs_user: arch::SAMPLED_REGISTERS,
        sample_stack_user: STACK_BYTES,
        ..Default::default()
    };
    attributes.__bindgen_anon_1.sample_period = PERIOD_NANOS;
    attributes.__bindgen_anon_2.wakeup_events = 1;
    attributes.set_disabled(1);
    attributes.set_exclude_kernel(1);
    attributes.set_exclude_hv(1);
    let (any_cpu, no_group, flags) = (-1, -1, perf::PERF_FLAG_FD_CLOEXEC.into());
    // SAFETY: the attributes are initialised, and `size` is their size.
    let fd = unsafe { perf_event_open(&mut attributes, thread as i32, any_cpu, no_group, flags) };
    if fd < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the descriptor is new, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}
