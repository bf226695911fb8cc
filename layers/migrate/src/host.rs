//! The side of a move that the task comes to.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::time::Duration;

use mbcf_user::dir::{Contents, Flags, Name};
use mbcf_user::{Options, Region, Rights, Task};

use crate::control_block::{self, ARRIVED, Advert, COMMITTED, OPEN, READY, REFUSED, SENT, TAKEN};
use crate::successor::Successor;
use crate::{Arrival, Error, Image, MAX_IMAGE, Result};

/// How long a host waits for each step at first: time to send the largest image at 150 Mbit/s.
const TIMEOUT: Duration = Duration::from_secs(60);

/// How many past moves a host can still answer for. Each keeps one region of its user's quota.
const REMEMBERED_MOVES: usize = 64;

/// A name under which tasks can come to this process, one at a time.
///
/// Whoever can look the name up can send a task, so start it with `~UID/` to keep other users out.
/// A task hears why it was refused, and how a move in doubt ended, for as long as the host is kept.
#[derive(Debug)]
pub struct Host {
    /// Its key is public, so it holds nothing but control blocks and images.
    reception: Task,
    name: Name,
    options: Options,
    max_wait: Duration,
    /// The control blocks of the last moves, oldest first.
    control_blocks: VecDeque<Region>,
}

impl Host {
    /// Registers the name. The tasks that come attach with `options`, but are never privileged:
    /// their senders choose their keys.
    pub fn open(options: &Options, name: &str) -> Result<Self> {
        let options = options.clone().unprivileged();
        let reception = options.clone().direct(false).attach()?;
        let name = reception
            .directory()
            .set(name, Contents::NONE, Flags::empty())?;
        Ok(Self {
            reception,
            name,
            options,
            max_wait: TIMEOUT,
            control_blocks: VecDeque::new(),
        })
    }

    /// How long to wait for each step of a task that has begun to come. It is 60 s at first.
    pub fn set_patience(&mut self, max_wait: Duration) {
        self.max_wait = max_wait;
    }

    /// Waits at most `timeout` for a task to start coming, and takes it. After an error, the host
    /// can accept again.
    pub fn accept(&mut self, timeout: Duration) -> Result<Arrival> {
        self.accept_if(timeout, |_| Ok(()))
    }

    /// As [`Host::accept`], unless `admit` gives a reason not to. Both ends then get that in
    /// [`Error::Refused`].
    pub fn accept_if(
        &mut self,
        timeout: Duration,
        admit: impl FnOnce(&Image) -> Result<(), String>,
    ) -> Result<Arrival> {
        let task = self.options.attach()?;
        let control_block = self.reception.export(control_block::SIZE)?;
        let image_buffer = self.reception.export_with(MAX_IMAGE, Rights::WRITE)?;
        let advert = Advert {
            control_block: control_block.handle(),
            image_buffer: image_buffer.handle(),
            successor: task.id(),
        };
        let directory = self.reception.directory();
        directory.update(&self.name, &advert.encode(), Flags::OPEN)?;
        if wait_past(&control_block, OPEN, timeout)? == REFUSED {
            return Err(Error::TimedOut);
        }
        if self.control_blocks.len() == REMEMBERED_MOVES {
            self.control_blocks.pop_front();
        }
        self.control_blocks.push_back(control_block.clone());

        let successor = self.prepare(task, &control_block, &image_buffer, admit);
        let successor = successor.inspect_err(|error| refuse(&control_block, error))?;
        drop(image_buffer);
        let stage = control_block.atomic_u64(0);
        // If this fails the task has withdrawn, and the wait says so.
        _ = stage.compare_exchange(SENT, READY, AcqRel, Acquire);
        if wait_past(&control_block, READY, self.max_wait)? != COMMITTED {
            return Err(Error::Abandoned);
        }
        let arrival = successor.succeed(self.max_wait);
        stage.store(ARRIVED, Release);
        arrival
    }

    /// Does all that can fail, while the task can still stay where it is.
    fn prepare(
        &self,
        task: Task,
        control_block: &Region,
        image_buffer: &Region,
        admit: impl FnOnce(&Image) -> Result<(), String>,
    ) -> Result<Successor> {
        if wait_past(control_block, TAKEN, self.max_wait)? != SENT {
            return Err(Error::Abandoned);
        }
        let len = control_block
            .atomic_u64(control_block::LENGTH)
            .load(Acquire);
        if len > MAX_IMAGE as u64 {
            return Err(Error::TooLarge(len));
        }
        let image = Image::from_bytes(image_buffer.to_vec(..len as usize))?;
        admit(&image).map_err(Error::Refused)?;
        let successor = Successor::new(task, &image)?;
        successor.expect_names()?;
        Ok(successor)
    }
}

/// Waits for the control block to leave a stage, and returns the next. If the time runs out that is
/// `REFUSED`, unless the task gets in first.
fn wait_past(control_block: &Region, stage: u64, timeout: Duration) -> Result<u64> {
    let word = control_block.atomic_u64(0);
    match control_block
        .task()
        .wait_until(timeout, || word.load(Acquire) != stage)
    {
        Ok(()) => {}
        Err(mbcf_user::Error::TimedOut) => {
            leave_reason(control_block, "it had waited too long; raise its patience");
            _ = word.compare_exchange(stage, REFUSED, AcqRel, Acquire);
        }
        Err(error) => return Err(error.into()),
    }
    Ok(word.load(Acquire))
}

/// Only for a control block that has not been `READY`, so that there can be no commit to overwrite.
fn refuse(control_block: &Region, error: &Error) {
    match error {
        Error::Abandoned => {}
        Error::Refused(reason) => leave_reason(control_block, reason),
        other => leave_reason(control_block, &other.to_string()),
    }
    control_block.atomic_u64(0).store(REFUSED, Release);
}

fn leave_reason(control_block: &Region, reason: &str) {
    let mut text = reason.as_bytes().to_vec();
    text.resize(control_block::SIZE - control_block::REASON, 0);
    control_block.write(control_block::REASON, &text);
}
