//! The side of a move that the task comes to.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::time::Duration;

use mbcf_user::dir::{Contents, Flags, Name};
use mbcf_user::{Options, Region, Rights, Task};

use crate::desk::{self, ARRIVED, Advert, COMMITTED, OPEN, READY, REFUSED, SENT, TAKEN};
use crate::heir::Heir;
use crate::{Arrival, Error, Image, MAX_IMAGE, Result};

const PATIENCE: Duration = Duration::from_secs(60);

/// How many past moves a host can still answer for.
const MEMORY: usize = 64;

/// A name under which tasks can come to this process, one at a time.
///
/// Whoever can look the name up can send a task, so start it with `~UID/` to keep other users out.
/// A task hears why it was refused, and how a move in doubt ended, for as long as the host is kept.
#[derive(Debug)]
pub struct Host {
    /// Its key is public, so it holds nothing but desks and images.
    porch: Task,
    name: Name,
    options: Options,
    patience: Duration,
    /// The desks of the last moves, oldest first.
    desks: VecDeque<Region>,
}

impl Host {
    /// Registers the name. The tasks that come attach with `options`, but are never privileged:
    /// their senders choose their keys.
    pub fn open(options: &Options, name: &str) -> Result<Self> {
        let options = options.clone().unprivileged();
        let porch = options.clone().direct(false).attach()?;
        let name = porch
            .directory()
            .set(name, Contents::NONE, Flags::empty())?;
        Ok(Self {
            porch,
            name,
            options,
            patience: PATIENCE,
            desks: VecDeque::new(),
        })
    }

    /// How long to wait for each step of a task that has begun to come. It is 60 s at first.
    pub fn set_patience(&mut self, patience: Duration) {
        self.patience = patience;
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
        let desk = self.porch.export(desk::SIZE)?;
        let hold = self.porch.export_with(MAX_IMAGE, Rights::WRITE)?;
        let advert = Advert {
            desk: desk.handle(),
            hold: hold.handle(),
            heir: task.id(),
        };
        let directory = self.porch.directory();
        directory.update(&self.name, &advert.encode(), Flags::OPEN)?;
        if wait_past(&desk, OPEN, timeout)? == REFUSED {
            return Err(Error::TimedOut);
        }
        if self.desks.len() == MEMORY {
            self.desks.pop_front();
        }
        self.desks.push_back(desk.clone());

        let heir = self.prepare(task, &desk, &hold, admit);
        let heir = heir.inspect_err(|error| refuse(&desk, error))?;
        drop(hold);
        let stage = desk.atomic_u64(0);
        // If this fails the task has withdrawn, and the wait says so.
        _ = stage.compare_exchange(SENT, READY, AcqRel, Acquire);
        if wait_past(&desk, READY, self.patience)? != COMMITTED {
            return Err(Error::Abandoned);
        }
        let arrival = heir.succeed(self.patience);
        stage.store(ARRIVED, Release);
        arrival
    }

    /// Does all that can fail, while the task can still stay where it is.
    fn prepare(
        &self,
        task: Task,
        desk: &Region,
        hold: &Region,
        admit: impl FnOnce(&Image) -> Result<(), String>,
    ) -> Result<Heir> {
        if wait_past(desk, TAKEN, self.patience)? != SENT {
            return Err(Error::Abandoned);
        }
        let len = desk.atomic_u64(desk::LENGTH).load(Acquire);
        if len > MAX_IMAGE as u64 {
            return Err(Error::TooLarge(len));
        }
        let image = Image::from_bytes(hold.to_vec(..len as usize))?;
        admit(&image).map_err(Error::Refused)?;
        let heir = Heir::new(task, &image)?;
        heir.expect_names()?;
        Ok(heir)
    }
}

/// Waits for the desk to leave a stage, and returns the next. If the time runs out that is
/// `REFUSED`, unless the task gets in first.
fn wait_past(desk: &Region, stage: u64, timeout: Duration) -> Result<u64> {
    let word = desk.atomic_u64(0);
    match desk
        .task()
        .wait_until(timeout, || word.load(Acquire) != stage)
    {
        Ok(()) => {}
        Err(mbcf_user::Error::TimedOut) => {
            leave_reason(desk, "it had waited too long; raise its patience");
            _ = word.compare_exchange(stage, REFUSED, AcqRel, Acquire);
        }
        Err(error) => return Err(error.into()),
    }
    Ok(word.load(Acquire))
}

/// Only for a desk that has not been `READY`, so that there can be no commit to overwrite.
fn refuse(desk: &Region, error: &Error) {
    match error {
        Error::Abandoned => {}
        Error::Refused(reason) => leave_reason(desk, reason),
        other => leave_reason(desk, &other.to_string()),
    }
    desk.atomic_u64(0).store(REFUSED, Release);
}

fn leave_reason(desk: &Region, reason: &str) {
    let mut text = reason.as_bytes().to_vec();
    text.resize(desk::SIZE - desk::REASON, 0);
    desk.write(desk::REASON, &text);
}
