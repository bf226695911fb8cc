//! The limits that `ulimit` and batch systems set.

use std::io;

use nix::errno::Errno;
use nix::sys::resource::Resource::{
    RLIMIT_AS, RLIMIT_DATA, RLIMIT_FSIZE, RLIMIT_NOFILE, RLIMIT_NPROC,
};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};

/// A limit, its option to `ulimit`, the unit that bash counts it in, and the errors that it causes.
type Limit = (Resource, char, u64, &'static [Errno]);

/// Starting a thread reports a lack of room for its stack as EAGAIN.
const LIMITS: [Limit; 5] = [
    (RLIMIT_NOFILE, 'n', 1, &[Errno::EMFILE, Errno::ETOOMANYREFS]),
    (RLIMIT_NPROC, 'u', 1, &[Errno::EAGAIN]),
    (RLIMIT_AS, 'v', 1024, &[Errno::ENOMEM, Errno::EAGAIN]),
    (RLIMIT_DATA, 'd', 1024, &[Errno::ENOMEM, Errno::EAGAIN]),
    (RLIMIT_FSIZE, 'f', 1024, &[Errno::EFBIG]),
];

fn current(resource: Resource) -> Option<u64> {
    let (soft, _) = getrlimit(resource).ok()?;
    (soft != RLIM_INFINITY).then_some(soft)
}

/// Whether one of the process's limits can cause this error.
pub fn is_shortage(error: &io::Error) -> bool {
    suspects(error).next().is_some()
}

fn suspects(error: &io::Error) -> impl Iterator<Item = &Limit> {
    let errno = error.raw_os_error().map(Errno::from_raw);
    LIMITS
        .iter()
        .filter(move |limit| errno.is_some_and(|errno| limit.3.contains(&errno)))
}

/// What to do about a resource that the system refused. It names the limits that may be the cause.
pub fn limit_cure(error: &io::Error) -> String {
    let named: Vec<_> = suspects(error)
        .filter_map(|&(resource, option, unit, _)| {
            Some(format!(
                "`ulimit -{option}`, which is {}",
                current(resource)? / unit
            ))
        })
        .collect();
    match named.is_empty() {
        true => "check the process's limits".into(),
        false => format!("raise {}", named.join(", or ")),
    }
}

/// Fails where making a file this long would kill the process with SIGXFSZ.
pub(crate) fn check_file_size(len: u64) -> nix::Result<()> {
    match current(RLIMIT_FSIZE) {
        Some(limit) if len > limit => Err(Errno::EFBIG),
        _ => Ok(()),
    }
}

/// Raises the limit on open descriptors as far as is allowed, and returns it.
pub fn raise_file_limit() -> u64 {
    let (soft, hard) = getrlimit(RLIMIT_NOFILE).unwrap_or((1024, 1024));
    setrlimit(RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard)
}
