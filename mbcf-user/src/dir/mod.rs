//! MDIR: a directory that the whole cluster shares.
//!
//! ```no_run
//! # use std::time::Duration;
//! # fn main() -> mbcf_user::Result<()> {
//! # let task = mbcf_user::Task::attach()?;
//! // On one node:
//! let inbox = task.fifo(64 * 1024)?;
//! task.directory().publish("inbox", inbox.handle())?;
//!
//! // On another, before or after:
//! let inbox = task.directory().wait_for("inbox", Duration::from_secs(60))?;
//! task.send(inbox, "hello")?;
//! # Ok(()) }
//! ```

mod gname;
mod handover;
mod keeper;
mod memory;
mod own;
mod read;

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use mbcf_proto::attach::Ask;
use mdir::{Codec, Request, Response};
pub use mdir::{Entry, Flags, MAX_CONTENTS, Name, Place, Refusal};

use crate::control::{Control, garbled};
use crate::thread::lock;
use crate::{Error, Handle, Result, Task};
pub use gname::parent_gname;
#[doc(hidden)]
pub use handover::Holding;
use keeper::Keeper;
pub use memory::{Contents, Memory};

/// A task's view of the directory: a map from a [`Name`] to contents in its owner's memory.
///
/// An entry belongs to the task that registered it, and goes when that task does. When a change
/// returns, every node in reach sees it. The directory's own refusals are [`Error::Directory`].
#[derive(Clone, Debug)]
pub struct Directory {
    task: Task,
}

/// What a task keeps for the directory. It costs nothing until it is used.
#[derive(Default)]
pub(crate) struct State {
    /// Held from an owner's request to its answer.
    keeper: Mutex<Option<Keeper>>,
    /// Connections for lookups, so that one thread's wait holds up no other.
    idle: Mutex<Vec<Control>>,
    /// Where contents were last found.
    places: Mutex<HashMap<Name, Entry>>,
}

impl State {
    /// Deletes the task's entries.
    pub fn close(&self) {
        if let Some(keeper) = lock(&self.keeper).take() {
            // It sends nothing, so there is no failure to hear of.
            _ = keeper.task.close();
        }
        lock(&self.idle).clear();
    }
}

impl Task {
    /// The cluster's directory.
    pub fn directory(&self) -> Directory {
        Directory { task: self.clone() }
    }
}

impl Directory {
    /// Registers a handle under a name, for anyone in the cluster to look up. That gives them the
    /// task's key, which opens all its regions.
    pub fn publish(&self, name: impl Into<Name>, handle: Handle) -> Result<Name> {
        self.insert(name, &handle.to_string())
    }

    /// The handle that has been published under a name.
    pub fn lookup(&self, name: impl Into<Name>) -> Result<Handle> {
        parse_handle(&self.get(name)?)
    }

    /// Waits at most `timeout` for a handle to be published under a name.
    pub fn wait_for(&self, name: impl Into<Name>, timeout: Duration) -> Result<Handle> {
        parse_handle(&self.wait(name, timeout)?)
    }

    /// MDIR_NOP: checks that the directory answers.
    pub fn nop(&self) -> Result<()> {
        self.ask(&Request::Nop).map(drop)
    }

    fn state(&self) -> Result<&State> {
        let session = &self.task.session;
        session.check_process()?;
        session.check_attached()?;
        Ok(&session.directory)
    }

    /// Makes a request that needs no owner.
    fn ask(&self, request: &Request) -> Result<Response> {
        let idle = &self.state()?.idle;
        let spare = lock(idle).pop();
        let connect = || Control::connect(&self.task.session.socket).map_err(|_| Error::DaemonGone);
        let control = spare.map_or_else(connect, Ok)?;
        let response = self.ask_on(&control, request);
        if matches!(response, Ok(_) | Err(Error::Directory(_))) {
            lock(idle).push(control);
        }
        response
    }

    fn ask_on(&self, control: &Control, request: &Request) -> Result<Response> {
        // A request can wait for one silent node to be given up, and then for another.
        let delay = self.task.session.peer_timeout * 4;
        let answer = control.ask_with(&Ask::new(Ask::DIRECTORY), &request.encode(), delay)?;
        match Response::decode(&answer).ok_or_else(garbled)? {
            Response::Refused(refusal) => Err(refusal.into()),
            response => Ok(response),
        }
    }
}

fn checked(name: impl Into<Name>) -> Result<Name> {
    let cure = || {
        Error::invalid(format_args!(
            "a string key has from 1 to {} bytes",
            Name::MAX_LEN
        ))
    };
    Some(name.into()).filter(Name::is_valid).ok_or_else(cure)
}

fn entry_of(response: Response) -> Result<Entry> {
    match response {
        Response::Entry(entry) => Ok(entry),
        _ => Err(garbled()),
    }
}

fn parse_handle(contents: &[u8]) -> Result<Handle> {
    let handle = str::from_utf8(contents)
        .ok()
        .and_then(|text| text.parse().ok());
    handle.ok_or_else(|| {
        Error::invalid("the entry does not hold a handle; read it with Directory::get")
    })
}
