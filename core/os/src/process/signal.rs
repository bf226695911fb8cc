//! Which signals this process gets, and on which threads.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

/// A descriptor that becomes readable, and stays so, once SIGTERM or SIGINT arrives.
#[derive(Debug)]
pub struct Termination(SignalFd);

impl Termination {
    /// Diverts both signals to the descriptor.
    ///
    /// Call it before starting threads: one that began earlier would still die of them.
    pub fn new() -> io::Result<Self> {
        Self::divert(Signal::SIGTERM | Signal::SIGINT)
    }

    /// As [`Termination::new`], for a process that reloads on SIGHUP, which is diverted too.
    pub fn or_hangup() -> io::Result<Self> {
        Self::divert(Signal::SIGTERM | Signal::SIGINT | Signal::SIGHUP)
    }

    fn divert(signals: SigSet) -> io::Result<Self> {
        let fd = SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
        signals.thread_block()?;
        Ok(Self(fd))
    }

    /// Takes the signal that has made it readable, and returns whether that was SIGHUP.
    pub fn take_hangup(&self) -> bool {
        matches!(self.0.read_signal(), Ok(Some(it)) if it.ssi_signo == Signal::SIGHUP as u32)
    }
}

impl AsFd for Termination {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Leaves the program's signals to its own threads. For threads that a library starts.
pub fn block_signals_on_this_thread() {
    let mut signals = SigSet::all();
    // A fault while its signal is blocked kills the process without running its crash handler.
    for fault in [
        Signal::SIGSEGV,
        Signal::SIGBUS,
        Signal::SIGFPE,
        Signal::SIGILL,
    ] {
        signals.remove(fault);
    }
    let _ = signals.thread_block();
}

/// Has the kernel send SIGTERM to the command's process if the thread that starts it ends first.
pub fn end_with_this_thread(command: &mut Command) {
    let arm = || Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGTERM)?);
    // SAFETY: it makes one system call, which is safe between fork and exec.
    unsafe { command.pre_exec(arm) };
}

/// Undoes an ignored SIGCHLD, which a process inherits. The kernel would say nothing of a child's
/// end, and throw its status away.
pub fn hear_of_children() {
    // SAFETY: the default disposition runs no code of ours.
    let _ = unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) };
}
