//! The owner's line to the supervisor: one JSON request a line, and one reply to each.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::config::Plan;
use crate::error::{Context, Result};
use crate::faults::Fault;
use crate::{hooks, layout};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// Make the lab's directory. The reply is its path.
    MakeDirectory,
    /// Move into a new user namespace, for which the owner then writes the id maps.
    Isolate,
    /// Build the network. The reply is a [`Namespaces`](crate::layout::Namespaces).
    Build(Plan),
    Inject(Fault),
    /// Start writing the network's frames to this file.
    Capture(OsString),
    /// End every process. The reply is an optional [`Captured`](crate::Captured).
    End,
}

/// Either end of the line.
#[derive(Debug)]
pub(crate) struct Channel(BufReader<UnixStream>);

impl Channel {
    pub fn new(stream: UnixStream) -> Self {
        Self(BufReader::new(stream))
    }

    pub fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        self.0.get_mut().write_all(&line)
    }

    /// The next message, or `None` once the other end has closed.
    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        let mut line = String::new();
        match self.0.read_line(&mut line)? {
            0 => Ok(None),
            _ => Ok(Some(serde_json::from_str(&line)?)),
        }
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.get_ref().as_fd()
    }
}

/// The owner's hold on the supervisor. Dropping it ends the lab and waits for the clean-up.
#[derive(Debug)]
pub(crate) struct Control {
    supervisor: Child,
    channel: Channel,
}

impl Control {
    pub fn spawn(mbcfctl: &Path) -> Result<Self> {
        let (ours, theirs) = UnixStream::pair().trying_to("make a socket pair")?;
        let supervisor = Command::new(mbcfctl)
            .arg(hooks::KEEP)
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            // Neither a signal to the owner's whole group nor the end of an enclosing lab may
            // take the supervisor before it has cleaned up.
            .process_group(0)
            .env_remove(layout::LAB_VARIABLE)
            .spawn()
            .trying_to(format_args!("run {}", mbcfctl.display()))?;
        let channel = Channel::new(ours);
        Ok(Self {
            supervisor,
            channel,
        })
    }

    pub fn pid(&self) -> u32 {
        self.supervisor.id()
    }

    pub fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        const ACTION: &str = "reach the lab's supervisor process";
        self.channel.send(request).trying_to(ACTION)?;
        let reply = self.channel.receive().trying_to(ACTION)?;
        reply.ok_or("it has exited").trying_to(ACTION)?
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        // Unlike closing, this reaches the supervisor even while a forked child shares the socket.
        // Both calls fail only if the supervisor has already gone.
        let _ = self.channel.0.get_ref().shutdown(Shutdown::Both);
        let _ = self.supervisor.wait();
    }
}
