//! Tasks in processes of their own, which a test can stop and kill.
//!
//! A child is this program again, running one ignored test: its *role*. The two talk over a
//! socket that is the child's standard input.

use std::any::type_name_of_val;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::process::{self, Command, ExitStatus, Stdio};
use std::time::Duration;
use std::{env, fmt, io};

use mbcf_lab::Signal;
use mbcf_os::poll;
use mbcf_os::socket::Connection;
use mbcf_user::{Handle, Task};

use super::{Cluster, HANG, Via, eventually};

const IS_CHILD: &str = "CLUSTER_TEST_CHILD";

/// One end of the line between a test and its child.
pub struct Line(Connection);

impl Line {
    /// `None` if a role was run by hand, with `--ignored`.
    pub fn to_parent() -> Option<Self> {
        let stdin = || io::stdin().as_fd().try_clone_to_owned().unwrap();
        env::var_os(IS_CHILD).map(|_| Self(stdin().into()))
    }

    pub fn say(&self, text: impl fmt::Display) {
        self.0.send(text.to_string().as_bytes(), &[]).unwrap();
    }

    pub fn pass(&self, fd: BorrowedFd<'_>) {
        self.0.send(b"fd", &[fd]).unwrap();
    }

    /// Whether [`Line::hear`] would return at once.
    pub fn has_spoken(&self) -> bool {
        poll::wait(&[self.0.as_fd()], Some(Duration::ZERO)) != 0
    }

    /// The next message, which is empty once the other end has gone.
    #[track_caller]
    pub fn hear(&self) -> String {
        self.receive().0
    }

    #[track_caller]
    pub fn hear_handle(&self) -> Handle {
        self.hear().parse().unwrap()
    }

    #[track_caller]
    pub fn take_fd(&self) -> OwnedFd {
        self.receive().1.pop().unwrap()
    }

    #[track_caller]
    fn receive(&self) -> (String, Vec<OwnedFd>) {
        let (mut message, mut fds) = ([0; 1024], Vec::new());
        let ready = poll::wait(&[self.0.as_fd()], Some(HANG));
        assert_ne!(ready, 0, "the other process says nothing");
        let len = self.0.receive(&mut message, &mut fds).unwrap_or(0);
        (String::from_utf8_lossy(&message[..len]).into(), fds)
    }
}

/// A running role. Dropping it kills it.
pub struct Child {
    process: process::Child,
    pub line: Line,
}

impl Child {
    /// `command` must end with this program's name.
    pub fn spawn(mut command: Command, role: impl Fn()) -> Self {
        let (_, name) = type_name_of_val(&role).split_once("::").unwrap();
        let (ours, theirs) = Connection::pair().unwrap();
        command.args(["--exact", name, "--ignored", "--nocapture"]);
        command.env(IS_CHILD, "1").stdout(Stdio::null());
        Self {
            process: command.stdin(OwnedFd::from(theirs)).spawn().unwrap(),
            line: Line(ours),
        }
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    pub fn signal(&self, signal: Signal) {
        super::process::signal(self.pid(), signal);
    }

    /// Returns once none of its threads runs.
    pub fn stop(&self) {
        super::process::stop(self.pid());
    }

    /// Waits for it to end.
    #[track_caller]
    pub fn status(mut self) -> ExitStatus {
        eventually("the child ends", || {
            self.process.try_wait().unwrap().is_some()
        });
        self.process.wait().unwrap()
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // Both fail only if it has been waited for already.
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

impl Cluster {
    /// Runs a role on a node. Its `Task::attach` goes `via`.
    pub fn child(&self, node: u16, via: Via, role: impl Fn()) -> Child {
        let mut command = self.command(node, env::current_exe().unwrap());
        command.env("MBCF_DIRECT", if via == Via::Lane { "1" } else { "0" });
        Child::spawn(command, role)
    }

    /// A process that only exports memory, and the handle of that.
    #[track_caller]
    pub fn exporter(&self, node: u16, via: Via) -> (Child, Handle) {
        let child = self.child(node, via, exporter);
        let handle = child.line.hear_handle();
        (child, handle)
    }
}

/// Exports 1 MiB, and tells its handle or why it cannot. Answers each message with the first word.
#[test]
#[ignore = "a role"]
pub fn exporter() {
    let Some(parent) = Line::to_parent() else {
        return;
    };
    let region = match Task::attach().and_then(|task| task.export(1 << 20)) {
        Ok(region) => region,
        Err(error) => return parent.say(error),
    };
    parent.say(region.handle());
    while !parent.hear().is_empty() {
        parent.say(format_args!("{:?}", region.atomic_u64(0)));
    }
}
