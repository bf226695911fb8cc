//! Finding and ending every process of a lab.
//!
//! A PID namespace would do this by itself, but only the children of a process that enters one are
//! in it: a command's pid could not be the program's own. Process groups are left too easily. So
//! we look through `/proc` for the lab's user namespace, and for its directory in the environment,
//! which is all that marks the processes of a loopback lab.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::layout::LAB_VARIABLE;

/// How long a process has to tidy up after SIGTERM.
const GRACE: Duration = Duration::from_secs(1);
/// When to give up on a process that is stuck in the kernel.
const TIMEOUT: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(3);

/// Returns once no process of the lab is running. `isolated` says that everything in our own
/// user namespace belongs to it.
pub(super) fn end_processes(directory: &Path, isolated: bool) {
    let marks = Marks::new(directory, isolated);
    let start = Instant::now();
    let mut warned = Vec::new();
    loop {
        // Looked up afresh each time, since they may fork as we go.
        let members = marks.members();
        if members.is_empty() || start.elapsed() > TIMEOUT {
            return;
        }
        // A signal fails only for a process that has just ended or that we could never end.
        for pid in members {
            if start.elapsed() > GRACE {
                let _ = kill(pid, Signal::SIGKILL);
            } else if !warned.contains(&pid) {
                let _ = kill(pid, Signal::SIGTERM);
                let _ = kill(pid, Signal::SIGCONT);
                warned.push(pid);
            }
        }
        sleep(POLL_INTERVAL);
    }
}

/// What tells the lab's processes from all others.
struct Marks {
    /// When the supervisor started. Older processes are not ours, and are not looked into.
    since: u64,
    user_namespace: Option<PathBuf>,
    environment_entry: Vec<u8>,
}

impl Marks {
    fn new(directory: &Path, isolated: bool) -> Self {
        let supervisor = Pid::this();
        let directory = directory.as_os_str().as_bytes();
        Self {
            since: start_time_if_running(supervisor).unwrap_or(0),
            user_namespace: user_namespace(supervisor).filter(|_| isolated),
            environment_entry: [LAB_VARIABLE.as_bytes(), b"=", directory].concat(),
        }
    }

    fn members(&self) -> Vec<Pid> {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        entries
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .map(Pid::from_raw)
            .filter(|&pid| pid != Pid::this() && self.are_on(pid))
            .collect()
    }

    fn are_on(&self, pid: Pid) -> bool {
        let in_namespace =
            || self.user_namespace.is_some() && user_namespace(pid) == self.user_namespace;
        let in_environment = || {
            let environment = fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
            let mut entries = environment.split(|&byte| byte == 0);
            entries.any(|entry| entry == self.environment_entry)
        };
        start_time_if_running(pid).is_some_and(|time| time >= self.since)
            && (in_namespace() || in_environment())
    }
}

fn user_namespace(pid: Pid) -> Option<PathBuf> {
    fs::read_link(format!("/proc/{pid}/ns/user")).ok()
}

/// In clock ticks since boot. `None` for a process that has ended, reaped or not.
fn start_time_if_running(pid: Pid) -> Option<u64> {
    let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
    let stat = String::from_utf8_lossy(&stat);
    // Field 2 is the program's name, in parentheses, and may hold anything.
    let fields: Vec<_> = stat.rsplit_once(')')?.1.split_whitespace().collect();
    let field = |number: usize| fields.get(number - 3).copied();
    let (state, threads, start_time) = (field(3)?, field(20)?, field(22)?);
    // A process also shows as a zombie when only its first thread has ended.
    if state == "Z" && threads == "1" {
        return None;
    }
    start_time.parse().ok()
}
