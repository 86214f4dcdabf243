//! One sample of a running thread's registers and stack, which the kernel takes in a timer interrupt.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use memmap2::MmapOptions;
use perf_event_open_sys::bindings::{self as perf, perf_event_attr, perf_event_mmap_page};
use perf_event_open_sys::{ioctls, perf_event_open};

use super::arch;
use super::unwind::Registers;

/// How much processor time the thread uses before it is sampled.
const PERIOD_NANOS: u64 = 20_000;
/// A thread that is on another core gives its sample within this time.
const SPIN: Duration = Duration::from_micros(60);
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

/// What came of waiting for a sample.
pub enum Outcome {
    Taken(Sample),
    /// The thread ran, but only in the kernel.
    InKernel,
    OffCore,
}

/// Waits for a sample for as long as `patience`, and calls `meanwhile` when that wait is over.
///
/// Its argument says that the sample was seen the moment it was written. The thread is then still in the
/// interrupt, so what `meanwhile` reads of it belongs to the same instant as the stack.
pub fn take(
    thread: u32,
    patience: Duration,
    meanwhile: &mut dyn FnMut(bool),
) -> io::Result<Outcome> {
    let mut event = open(thread)?;
    // SAFETY: `sysconf` has no preconditions.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    // The first page is the kernel's `perf_event_mmap_page`, and the ring buffer follows it.
    let mapping = MmapOptions::new().len(page + BUFFER_BYTES).map_raw(&event)?;
    // SAFETY: the descriptor is an open perf event. This enables it for a single sample.
    if unsafe { ioctls::REFRESH(event.as_raw_fd(), 1) } < 0 {
        return Err(io::Error::last_os_error());
    }
    let control = mapping.as_mut_ptr().cast::<perf_event_mmap_page>();
    // SAFETY: the field is aligned and within the mapping, and the kernel stores to it atomically.
    let head = unsafe { AtomicU64::from_ptr(&raw mut (*control).data_head) };
    let (start, is_written) = (Instant::now(), || head.load(Ordering::Acquire) != 0);
    let was_early = is_written();
    while !is_written() && start.elapsed() < SPIN {}
    let is_prompt = !was_early && is_written() && start.elapsed() < 2 * SPIN;
    if !is_written() {
        let mut request = libc::pollfd { fd: event.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        let limit = libc::timespec { tv_sec: 0, tv_nsec: patience.subsec_nanos().into() };
        // SAFETY: the pointers are to one `pollfd` and one `timespec`. However the wait ends, the buffer
        // tells the outcome.
        unsafe { libc::ppoll(&mut request, 1, &limit, std::ptr::null()) };
    }
    let words = (head.load(Ordering::Acquire) as usize).min(BUFFER_BYTES) / 8;
    meanwhile(is_prompt);

    // SAFETY: the words are aligned and within the mapping. The kernel wrote them before it published
    // `head`, and does not write them again, because the buffer's tail never moves.
    let record = unsafe { std::slice::from_raw_parts(mapping.as_ptr().add(page).cast(), words) };
    if let Some(sample) = Sample::parse(record) {
        return Ok(Outcome::Taken(sample));
    }
    let mut used = [0; 8];
    event.read_exact(&mut used)?;
    Ok(if u64::from_ne_bytes(used) < PERIOD_NANOS { Outcome::OffCore } else { Outcome::InKernel })
}

fn open(thread: u32) -> io::Result<File> {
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
    Ok(unsafe { File::from_raw_fd(fd) })
}
