//! A handle that follows its task from node to node.

use std::time::{Duration, Instant};

use mbcf_user::dir::{Entry, Name, Place, Refusal};
use mbcf_user::raw::Backoff;
use mbcf_user::{Error, Fault, Handle, Op, PBox, Reply, Result, Task};

use crate::frozen::{LINGER, is_in, relocate};

/// How long a task is taken to be where it was last found. Its lane outlasts this by far.
const LEASE: Duration = LINGER.checked_div(10).unwrap();

/// Memory of a task that may move, found by one of the task's names.
///
/// Each call returns once its operation has taken effect, so they keep their order. One that is
/// refused because the task is moving is sent again, and one whose outcome is unknown never is.
#[derive(Clone, Debug)]
pub struct Follower {
    task: Task,
    name: Name,
    handle: Handle,
    timeout: Duration,
    /// When the directory last confirmed the handle, unless that has been refused since.
    found_at: Option<Instant>,
    source: Source,
}

/// Where a follower has its handle from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Source {
    /// The program. Its key stays as it was, so a stranger who takes the name later refuses us.
    Program,
    /// The name's entry, whose contents were here when they were last read.
    Entry(Option<Place>),
}

impl Follower {
    /// Follows the handle that a task has published of its own memory. `timeout` bounds the wait
    /// for that, and later the attempts of each call.
    ///
    /// If a task later publishes another handle under the name, as a service that has been restarted
    /// does, that is followed instead.
    pub fn new(task: &Task, name: impl Into<Name>, timeout: Duration) -> Result<Self> {
        let (name, directory, backoff) = (name.into(), task.directory(), Backoff::new(timeout));
        let left = || backoff.left().unwrap_or_default();
        let find = || directory.wait_entry(&name, left());
        let mut before = find()?.owner();
        loop {
            let handle = directory.wait_for(&name, left())?;
            let after = find()?.owner();
            if is_in(handle, before) || is_in(handle, after) {
                let source = Source::Entry(None);
                return Ok(Self {
                    source,
                    ..Self::of(task, name, handle, timeout)
                });
            } else if std::mem::replace(&mut before, after) == after {
                return Err(Error::Invalid(format!(
                    "{name} holds a handle of another task than its owner; follow a name of that task"
                )));
            }
        }
    }

    /// Follows any handle of the task that owns `name`, which may be its global name. It
    /// follows that one task through its moves, and no other that takes the name.
    pub fn of(task: &Task, name: impl Into<Name>, handle: Handle, timeout: Duration) -> Self {
        Self {
            task: task.clone(),
            name: name.into(),
            handle,
            timeout,
            found_at: None,
            source: Source::Program,
        }
    }

    /// Where the memory was last found.
    pub fn handle(&self) -> Handle {
        self.handle
    }

    /// Sends the operation that `build` makes from the handle. If the time runs out, the error is
    /// the last refusal, or the interruption that let part of a write land.
    pub fn call<'a>(&mut self, build: impl Fn(Handle) -> PBox<'a>) -> Result<Reply> {
        self.retry(build, None)
    }

    /// Appends a record to the FIFO that the handle is of, waiting for room too.
    pub fn send(&mut self, record: &[u8]) -> Result<()> {
        self.retry(|fifo| PBox::fifo(fifo, record), Some(Fault::Full))
            .map(drop)
    }

    fn retry<'a>(
        &mut self,
        build: impl Fn(Handle) -> PBox<'a>,
        passing: Option<Fault>,
    ) -> Result<Reply> {
        let (mut backoff, mut interruption) = (Backoff::new(self.timeout), None);
        loop {
            let error = match self.locate().and_then(|at| self.task.call(&build(at))) {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            if may_be_moving(&error) || self.is_outdated(&error) {
                self.found_at = None;
            } else if passing.is_none() || error.fault() != passing {
                return Err(error);
            }
            if !backoff.lasts(&self.task)? {
                return Err(interruption.unwrap_or(error));
            } else if error.fault() == Some(Fault::Interrupted) {
                interruption = Some(error);
            }
        }
    }

    /// Whether the refusal came of a handle that has been replaced in the directory.
    fn is_outdated(&mut self, error: &Error) -> bool {
        let tried = self.handle;
        matches!(error.fault(), Some(Fault::WrongKey | Fault::OutOfRange)) && {
            self.found_at = None;
            self.locate().is_ok_and(|handle| handle != tried)
        }
    }

    fn locate(&mut self) -> Result<Handle> {
        if self.found_at.is_none_or(|time| time.elapsed() > LEASE) {
            let (time, directory) = (Instant::now(), self.task.directory());
            let entry = match self.name.id() {
                Some(_) => directory.remote_query(&self.name),
                None => directory.query(&self.name),
            };
            self.handle = self.handle_for(&entry?)?;
            self.found_at = Some(time);
        }
        Ok(self.handle)
    }

    fn handle_for(&mut self, entry: &Entry) -> Result<Handle> {
        if matches!(self.source, Source::Entry(place) if place != entry.contents) {
            match self.task.directory().lookup(&self.name) {
                Ok(handle) if is_in(handle, entry.owner()) => {
                    self.source = Source::Entry(entry.contents);
                    return Ok(handle);
                }
                // The entry tells no more than where the task is.
                Ok(_) | Err(Error::Invalid(_) | Error::Directory(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(relocate(self.handle, entry.owner()))
    }
}

/// Whether a move would explain the error, and it is safe to send the operation again.
fn may_be_moving(error: &Error) -> bool {
    match error {
        Error::Directory(refusal) => *refusal == Refusal::NotFound,
        Error::Failed(failure) => match failure.fault {
            Fault::Stopped | Fault::NoSuchTask | Fault::Unreachable => true,
            // The stop overtook it. Its flag or counter is untouched, and its bytes can land twice.
            Fault::Interrupted => {
                let op = failure.request.op();
                op.is_write() || op == Op::Read
            }
            _ => false,
        },
        _ => false,
    }
}
