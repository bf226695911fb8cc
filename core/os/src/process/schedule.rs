//! Where and when the calling thread runs.

use std::io;
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::sys::prctl::set_timerslack;
use nix::sys::resource::{UsageWho, getrusage};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// Keeps this thread, and those it starts later, on one CPU.
pub fn pin_to_cpu(cpu: usize) -> io::Result<()> {
    let mut set = CpuSet::new();
    let pinned = set
        .set(cpu)
        .and_then(|()| sched_setaffinity(THIS_THREAD, &set));
    pinned.map_err(|errno| {
        let reason = format!(
            "cannot run on CPU {cpu}: choose one of {:?}",
            allowed_cpus()
        );
        io::Error::new(io::Error::from(errno).kind(), reason)
    })
}

/// Moves this thread to `cpu`, if it may run there, and leaves Linux free to move it again.
pub fn move_to_cpu(cpu: u16) {
    if let Ok(allowed) = sched_getaffinity(THIS_THREAD)
        && allowed.is_set(cpu.into()) == Ok(true)
        && pin_to_cpu(cpu.into()).is_ok()
    {
        _ = sched_setaffinity(THIS_THREAD, &allowed);
    }
}

/// The CPU that this thread is on, which takes no system call. Linux has at most 8,192.
#[inline]
pub fn current_cpu() -> u16 {
    sched_getcpu().map_or(0, |cpu| cpu as u16)
}

/// The CPUs that this thread may run on, in rising order. Empty if the kernel will not say.
pub fn allowed_cpus() -> Vec<usize> {
    cpus_of_thread(THIS_THREAD)
}

/// The same for another process's first thread.
pub fn cpus_of(pid: u32) -> Vec<usize> {
    let pid = i32::try_from(pid).ok().filter(|pid| *pid != 0);
    pid.map_or(Vec::new(), |pid| cpus_of_thread(Pid::from_raw(pid)))
}

fn cpus_of_thread(thread: Pid) -> Vec<usize> {
    let set = sched_getaffinity(thread).unwrap_or_default();
    let allowed = |&cpu: &usize| set.is_set(cpu) == Ok(true);
    (0..CpuSet::count()).filter(allowed).collect()
}

/// How often this thread has lost its CPU to another while it could have run, yields included.
pub fn preemptions() -> u64 {
    getrusage(UsageWho::RUSAGE_THREAD)
        .map_or(0, |usage| usage.involuntary_context_switches() as u64)
}

/// The shortest time slice that Linux grants. With it, a thread takes the core from one that computes
/// as soon as it wakes.
pub const SHORTEST_SLICE: Duration = Duration::from_micros(100);

/// Asks for a time slice of this length for this thread, or for the default with `None`.
///
/// A thread with a short slice gets no more CPU time, but it preempts others when it wakes.
/// Linux honours 0.1 to 100 ms from version 6.12, and ignores the request before that.
pub fn set_time_slice(slice: Option<Duration>) {
    let size = size_of::<libc::sched_attr>() as u32;
    // SAFETY: the structure holds only integers.
    let mut attributes: libc::sched_attr = unsafe { std::mem::zeroed() };
    // SAFETY: the kernel writes at most `size` bytes.
    let read = unsafe { libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) };
    // Under other policies the field means something else, or nothing.
    let policy = attributes.sched_policy as libc::c_int;
    if read != 0 || !matches!(policy, libc::SCHED_OTHER | libc::SCHED_BATCH) {
        return;
    }
    attributes.size = size;
    attributes.sched_runtime = slice.map_or(0, |slice| slice.as_nanos().try_into().unwrap_or(!0));
    // SAFETY: the kernel reads `size` bytes.
    unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) };
}

/// Lets this thread's timeouts run late by at most `slack`, in place of the default 50 µs.
pub fn set_timer_slack(slack: Duration) {
    // Zero would restore the default.
    let _ = set_timerslack(slack.as_nanos().max(1).try_into().unwrap_or(!0));
}
