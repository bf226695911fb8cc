//! Who runs a task's engine: the daemon, or the task itself on a direct lane.

mod background;
mod burst;
mod change;
mod direct;
mod flush_timer;
mod relay;
mod shared;
mod watchdog;

use std::os::fd::AsFd;

use mbcf_engine::Engine;
use mbcf_lane::Role;
use mbcf_os::memory;
use mbcf_os::socket::Connection;
use mbcf_proto::Nanos;
use mbcf_proto::attach::{Answer, Ask};
use mbcf_shm::port::{self, Port};
use mbcf_shm::turn::Sequel;

use crate::control::Control;
use crate::{Error, Result};
pub(crate) use change::Change;
use direct::Direct;
use relay::Relay;
pub(crate) use shared::Handling;

/// What attaching gives.
pub(crate) struct Attached {
    pub answer: Answer,
    pub port: Port,
    /// Becomes readable when the port is armed and something happens.
    pub events: Connection,
    pub backend: Backend,
}

pub(crate) enum Backend {
    Daemon(Relay),
    Direct(Direct),
}

impl Backend {
    pub fn attach(control: &Control, rights: u64) -> Result<Attached> {
        let mut ask = Ask::new(Ask::ATTACH);
        ask.rights = rights;
        let (answer, [port, bell, events]) = control.ask(&ask, &[])?;
        let block = memory::map(port.as_fd(), port::SIZE).map_err(Error::invalid)?;
        let port =
            Port::new(block).ok_or_else(|| Error::invalid("the daemon's port is misaligned"))?;
        Ok(Attached {
            answer,
            port,
            events: events.into(),
            backend: Self::Daemon(Relay::new(bell.into())),
        })
    }

    pub fn attach_direct(control: &Control, rights: u64) -> Result<Attached> {
        let mut ask = Ask::new(Ask::ATTACH_DIRECT);
        ask.rights = rights;
        let (answer, fds) = control.ask(&ask, &[])?;
        let (port, (events, notifier)) = (Port::private(), Connection::pair()?);
        let direct = Direct::start(control, &answer, fds, port.clone(), notifier)?;
        Ok(Attached {
            answer,
            port,
            events,
            backend: Self::Direct(direct),
        })
    }

    pub fn is_direct(&self) -> bool {
        matches!(self, Self::Direct(_))
    }

    /// Runs `act` on the engine of a direct lane that has not ended.
    #[inline]
    pub fn with_engine<T>(&self, act: impl FnOnce(&mut Engine) -> T) -> Option<T> {
        match self {
            Self::Daemon(_) => None,
            Self::Direct(direct) => direct.with_engine(|engine, _| act(engine)).ok(),
        }
    }

    #[inline]
    pub fn role(&self, port: &Port) -> Role {
        match self {
            Self::Daemon(relay) => relay.role(port),
            Self::Direct(_) => Role::Lane,
        }
    }

    /// Lets others have the core, for a thread in this `role`.
    #[inline]
    pub fn yield_core(&self, port: &Port, role: Role) {
        match (self, role) {
            (Self::Daemon(relay), Role::Client) => relay.give_turn(port, port.turns().last()),
            _ => std::thread::yield_now(),
        }
    }

    /// Requests with `bytes` of data have been put in the port, and nobody is about to wait.
    #[inline]
    pub fn posted(&self, port: &Port, bytes: u64) {
        match self {
            Self::Daemon(relay) => relay.posted(port),
            Self::Direct(direct) => direct.posted(bytes),
        }
    }

    /// Has the engine look at the port now.
    #[inline]
    pub fn flush(&self, port: &Port, sequel: Sequel) {
        match self {
            Self::Daemon(relay) => relay.flush(port, sequel),
            Self::Direct(direct) => direct.flush(),
        }
    }

    /// Runs the engine for a moment, if that is ours to do. Returns whether it had work.
    #[inline]
    pub fn poll(&self, port: &Port, now: Nanos, handling: Handling<'_>) -> bool {
        match self {
            Self::Daemon(relay) => {
                relay.end_run(port);
                false
            }
            Self::Direct(direct) => direct.poll(now, handling),
        }
    }

    /// The caller has begun to wait, though it may not need to poll.
    #[inline]
    pub fn end_run(&self, port: &Port) {
        if let Self::Daemon(relay) = self {
            relay.end_run(port);
        }
    }

    /// The caller is about to sleep, and will not poll.
    pub fn hand_over(&self) {
        if let Self::Direct(direct) = self {
            direct.hand_over();
        }
    }

    pub fn change(&self, control: &Control, change: Change) -> Result<()> {
        match self {
            Self::Daemon(_) => change.ask(control),
            Self::Direct(direct) => {
                direct.with_engine(|engine, task| change.apply(engine, task))?
            }
        }
    }

    /// Stops serving the task's memory, and waits until that is so.
    pub fn stop(&self, control: &Control) {
        match self {
            Self::Daemon(relay) => relay.stop(),
            Self::Direct(direct) => direct.stop(),
        }
        // The daemon's answer proves that it has let go. If it has gone, so much the better.
        _ = control.ask::<0>(&Ask::new(Ask::DETACH), &[]);
        control.hang_up();
        if let Self::Direct(direct) = self {
            direct.join();
        }
    }
}
