//! Child processes that are watched together: the launcher's agents, or an agent's ranks.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};
use std::{io, thread};

use mbcf_os::process::group_guard::GroupGuard;
use nix::sys::signal::Signal::{
    SIGCHLD, SIGCONT, SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2,
};
use nix::sys::signal::{SigSet, Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;

use crate::procfs;

/// How long a process may outlast SIGTERM: time to flush its files, and short for one who waits at a
/// terminal.
pub const GRACE: Duration = Duration::from_secs(2);

pub enum Event {
    /// A signal that is to be passed on.
    Signal(Signal),
    /// The child with this index has ended.
    Exited(usize, ExitStatus),
    /// Whoever started us has gone.
    Abandoned,
}

pub struct Children {
    children: Vec<Option<(Child, Option<GroupGuard>)>>,
    sender: Sender<Event>,
    events: Receiver<Event>,
    /// When the children that are left get which signal.
    deadline: Option<(Instant, Signal)>,
}

impl Children {
    pub fn new() -> Self {
        let (sender, events) = channel();
        Self {
            children: Vec::new(),
            sender,
            events,
            deadline: None,
        }
    }

    /// Starts a child in a process group of its own, so that a signal reaches whatever it starts,
    /// and reaches it once. If it `dies_with_us`, that group is killed when this process is.
    pub fn spawn(&mut self, mut command: Command, dies_with_us: bool) -> io::Result<&mut Child> {
        let child = command.process_group(0).spawn()?;
        let guard = dies_with_us.then(|| GroupGuard::new(child.id()));
        self.children.push(None);
        let last = self.children.len() - 1;
        let (child, place) = self.children[last].insert((child, None));
        *place = guard.transpose()?;
        Ok(child)
    }

    /// Turns signals into events. Call it after the last child has started, which would inherit
    /// the mask, and before any thread has, which must. A signal that is ignored stays so.
    pub fn listen(&self) -> io::Result<()> {
        // A bit for each signal, from 1, that this process was started ignoring, as under `nohup`.
        let ignored = procfs::mask("self", "SigIgn").unwrap_or(0);
        let passed_on = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2]
            .into_iter()
            .filter(|signal| ignored >> (*signal as u32 - 1) & 1 == 0);
        let watched = SigSet::from_iter(passed_on.chain([SIGCHLD]));
        watched.thread_block()?;
        let sender = self.sender();
        let relay = move || {
            while watched
                .wait()
                .is_ok_and(|signal| sender.send(Event::Signal(signal)).is_ok())
            {}
        };
        thread::Builder::new().spawn(relay).map(drop)
    }

    /// The means to add events from other threads.
    pub fn sender(&self) -> Sender<Event> {
        self.sender.clone()
    }

    /// The next event, or `None` once every child has ended.
    pub fn next(&mut self) -> Option<Event> {
        loop {
            if let Some(exit) = (0..self.children.len()).find_map(|index| self.reap(index)) {
                return Some(exit);
            }
            self.children.iter().flatten().next()?;
            let left = self.deadline.map_or(Duration::MAX, |(time, _)| {
                time.saturating_duration_since(Instant::now())
            });
            if let Some((_, signal)) = self.deadline.take_if(|_| left.is_zero()) {
                self.signal(signal);
                self.kill_after(GRACE * 2, SIGKILL);
            }
            match self.events.recv_timeout(left) {
                Ok(Event::Signal(SIGCHLD)) | Err(_) => {}
                Ok(event) => return Some(event),
            }
        }
    }

    /// A child that failed, or was told to end, takes its whole group with it. That is done before
    /// it is reaped, while the group's number cannot be anyone else's.
    fn reap(&mut self, index: usize) -> Option<Event> {
        let group = pid(self.children[index].as_ref()?);
        match waitid(
            Id::Pid(group),
            WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT,
        ) {
            Ok(WaitStatus::StillAlive) => return None,
            Ok(WaitStatus::Exited(_, 0)) if self.deadline.is_none() => {}
            _ => _ = killpg(group, SIGKILL),
        }
        let status = self.children[index].take()?.0.wait();
        Some(Event::Exited(index, status.unwrap_or_default()))
    }

    /// Signals every child's group. A stopped one is continued if it is to end.
    pub fn signal(&self, signal: Signal) {
        for group in self.children.iter().flatten().map(pid) {
            _ = killpg(group, signal);
            if signal == SIGTERM {
                _ = killpg(group, SIGCONT);
            }
        }
    }

    /// Has the children that are left after `delay` sent `signal`, and later SIGKILL.
    pub fn kill_after(&mut self, delay: Duration, signal: Signal) {
        self.deadline
            .get_or_insert((Instant::now() + delay, signal));
    }
}

fn pid((child, _): &(Child, Option<GroupGuard>)) -> Pid {
    Pid::from_raw(child.id().cast_signed())
}
