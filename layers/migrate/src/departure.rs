//! The side of a move that the task leaves.

use std::time::Duration;

use mbcf_user::dir::Name;
use mbcf_user::raw::Backoff;
use mbcf_user::{Effect, Fault, Handle, PBox, Task};
use mdir::Party;

use crate::control_block::{self, ARRIVED, Advert, COMMITTED, OPEN, READY, SENT, TAKEN, WITHDRAWN};
use crate::frozen::{self, Frozen};
use crate::{Error, Image, Result};

/// Moves a task to the [`Host`](crate::Host) of that name, along with `state`, and closes it here.
/// This is [`Departure::prepare`] and [`Departure::commit`].
pub fn migrate(task: &Task, host: &str, state: &[u8], timeout: Duration) -> Result<()> {
    Departure::prepare(task, host, state, timeout)?.commit()
}

/// A move that lacks only its commit. The task is stopped, and so is its copy at the host.
///
/// Dropping it calls the move off and lets the task go on here, unless it is in doubt.
#[derive(Debug)]
#[must_use = "dropping a departure calls the move off"]
pub struct Departure {
    frozen: Frozen,
    control_block: Handle,
    successor: Party,
    timeout: Duration,
    /// Telling the host that the move is off would only wait for it in vain.
    is_host_lost: bool,
}

impl Departure {
    /// Waits for the host to be free, stops the task, and has the host make a copy. `timeout`
    /// bounds each wait for the host, here and in the commit.
    ///
    /// From now on the program must leave the task alone: what it changes stays behind.
    pub fn prepare(task: &Task, host: &str, state: &[u8], timeout: Duration) -> Result<Self> {
        frozen::check_movable(task)?;
        let advert = take_control_block(task, &host.into(), timeout)?;
        let frozen = Frozen::begin(task).inspect_err(|_| withdraw(task, advert.control_block))?;
        let mut departure = Self {
            frozen,
            control_block: advert.control_block,
            successor: Party {
                node: advert.control_block.node(),
                task: advert.successor,
            },
            timeout,
            is_host_lost: false,
        };
        let image = Image::of(&departure.frozen, state)?;
        task.directory().name_successor(Some(departure.successor))?;
        match departure.hand_in(&image, advert.image_buffer) {
            Ok(READY) => Ok(departure),
            Ok(SENT) => Err(Error::TimedOut),
            Ok(_) => Err(departure.refusal()),
            Err(error) => Err(departure.explain(error)),
        }
    }

    /// Replaces the timeout that the commit has.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }

    /// Makes the copy the task, and closes the task here. On a direct lane that takes a second.
    ///
    /// If the host cannot be asked whether the commit reached it, the error is [`Error::InDoubt`].
    /// That holds the departure, to be committed again.
    pub fn commit(mut self) -> Result<()> {
        let (task, mut backoff) = (self.task().clone(), Backoff::new(self.timeout));
        loop {
            let error = match task.compare_swap(self.control_block, READY, COMMITTED) {
                Ok(READY | COMMITTED | ARRIVED) => break,
                Ok(_) => {
                    self.frozen.stays = false;
                    return Err(self.refusal());
                }
                Err(error) => error,
            };
            let fault = error.fault();
            if !self.frozen.stays && fault.map(Fault::effect) == Some(Effect::None) {
                return Err(self.explain(error));
            }
            self.frozen.stays = true;
            let may_answer = fault.is_some_and(Fault::is_loss);
            if !may_answer && self.does_copy_run() {
                break;
            } else if !may_answer || !backoff.lasts(&task).unwrap_or(false) {
                return Err(Error::InDoubt(Box::new(self)));
            }
        }
        // The names must not be let go before the copy has them. Whatever ends this wait, the move
        // has been made.
        _ = self.stage_after(COMMITTED);
        self.frozen.retire();
        Ok(())
    }

    /// Lets a task that is in doubt go on here. Call this only when you know that the host did not
    /// take it, or has died and taken with it whatever peers did to the copy.
    pub fn resume_anyway(mut self) {
        self.is_host_lost = self.frozen.stays;
        self.frozen.stays = false;
    }

    fn task(&self) -> &Task {
        &self.frozen.task
    }

    /// Sends the image, and returns the stage that comes of it.
    fn hand_in(&self, image: &Image, image_buffer: Handle) -> mbcf_user::Result<u64> {
        let (task, bytes) = (self.task(), image.as_bytes());
        task.call(&PBox::migration(image_buffer, bytes))?;
        task.write(
            self.control_block.at(control_block::LENGTH),
            bytes.len() as u64,
        )?;
        task.compare_swap(self.control_block, TAKEN, SENT)?;
        self.stage_after(SENT)
    }

    /// Waits for the control block to leave a stage. Returns that stage if the time runs out.
    fn stage_after(&self, stage: u64) -> mbcf_user::Result<u64> {
        let mut backoff = Backoff::new(self.timeout);
        loop {
            // A READ would not be atomic against the host's store.
            let now = self.task().fetch_add(self.control_block, 0)?;
            if now != stage || !backoff.lasts(self.task())? {
                return Ok(now);
            }
        }
    }

    /// The control block may be gone by the time that it can be asked. But only a commit opens the copy.
    fn does_copy_run(&self) -> bool {
        let copy = frozen::gate(self.successor, self.task());
        self.task().call(&PBox::nop(copy)).is_ok()
    }

    fn refusal(&mut self) -> Error {
        let mut reason = [0; control_block::SIZE - control_block::REASON];
        match self
            .task()
            .read(self.control_block.at(control_block::REASON), &mut reason)
        {
            Ok(()) => {
                let reason = String::from_utf8_lossy(&reason);
                Error::Refused(reason.chars().filter(|c| !c.is_control()).collect())
            }
            Err(error) => self.lose_host(error),
        }
    }

    /// Why an operation on the host failed.
    fn explain(&mut self, error: mbcf_user::Error) -> Error {
        match error.fault() {
            // A host that gives up withdraws the memory for the image.
            Some(Fault::OutOfRange | Fault::Interrupted) => self.refusal(),
            _ => self.lose_host(error),
        }
    }

    fn lose_host(&mut self, error: mbcf_user::Error) -> Error {
        self.is_host_lost = true;
        attribute(error)
    }
}

impl Drop for Departure {
    fn drop(&mut self) {
        if !self.frozen.stays {
            // The gate comes first, since the rest may wait for a node that is gone. Each step
            // fails only if this task has ended.
            _ = frozen::open(self.task());
            if !self.is_host_lost {
                withdraw(self.task(), self.control_block);
            }
            _ = self.task().directory().name_successor(None);
        }
    }
}

/// Waits until the host is free, and keeps other tasks out.
fn take_control_block(task: &Task, host: &Name, timeout: Duration) -> Result<Advert> {
    let mut backoff = Backoff::new(timeout);
    loop {
        let left = backoff.left().unwrap_or_default();
        let contents = match task.directory().wait(host, left) {
            Err(mbcf_user::Error::TimedOut) => break,
            contents => contents?,
        };
        let advert = Advert::decode(&contents).ok_or_else(|| Error::NotAHost(host.clone()))?;
        match task.compare_swap(advert.control_block, OPEN, TAKEN) {
            Ok(OPEN) => return Ok(advert),
            Ok(_) => {}
            Err(error) if matches!(error.fault(), Some(Fault::OutOfRange | Fault::NoSuchTask)) => {}
            Err(error) => return Err(attribute(error)),
        }
        if !backoff.lasts(task)? {
            break;
        }
    }
    Err(Error::NoHost(host.clone()))
}

/// This only spares the host its wait, so a failure does not matter.
fn withdraw(task: &Task, control_block: Handle) {
    _ = task.swap(control_block, WITHDRAWN);
}

/// Whose failure it is that an operation on the host failed.
fn attribute(error: mbcf_user::Error) -> Error {
    match error.fault() {
        None | Some(Fault::DaemonGone) => Error::Task(error),
        Some(_) => Error::HostLost(error),
    }
}
