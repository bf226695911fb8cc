//! This process and its threads: signals, forks, limits and scheduling.

mod fork;
pub mod group_guard;
mod limit;
pub mod privilege;
mod schedule;
mod signal;

use std::io;

use nix::unistd::Group;

pub use fork::{forks, watch_forks};
pub(crate) use limit::check_file_size;
pub use limit::{is_shortage, limit_cure, raise_file_limit};
pub use schedule::{
    SHORTEST_SLICE, allowed_cpus, cpus_of, current_cpu, move_to_cpu, pin_to_cpu, preemptions,
    set_time_slice, set_timer_slack,
};
pub use signal::{
    Termination, block_signals_on_this_thread, end_with_this_thread, hear_of_children,
};

/// A number that nobody can guess, fit for keys and epochs.
///
/// # Panics
///
/// If a sandbox forbids `getrandom`. A guessable key would be worse.
pub fn random_u64() -> u64 {
    getrandom::u64().expect("getrandom must be allowed in the seccomp profile")
}

/// The monotonic clock. Spin loops read it, and `Instant`'s arithmetic would double the cost.
#[inline]
pub fn monotonic_nanos() -> u64 {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the pointer leads to a `timespec`. The call cannot fail for this clock.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &raw mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// The id of a group given by name or by number.
pub fn group_id(name_or_number: &str) -> io::Result<u32> {
    if let Ok(number) = name_or_number.parse() {
        return Ok(number);
    }
    let group = Group::from_name(name_or_number)?.ok_or_else(|| {
        let reason = format!("no group is named '{name_or_number}': `getent group` lists them");
        io::Error::new(io::ErrorKind::NotFound, reason)
    })?;
    Ok(group.gid.as_raw())
}
