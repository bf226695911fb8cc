//! A task's side of a port and nothing else, so that a simulator can stand in for the daemon.

use std::ops::Range;

use mbcf_proto::Fault;
use mbcf_shm::port::Port;

use super::op_table::{Audience, OpTable};
use super::piece::Piece;
use crate::layer::Ticket;
use crate::region::Owner;
use crate::{Error, PBox, Reply, Result, Slice};

/// Keeps a task's operations as an attached task does, but never waits and tells no engine.
#[derive(Debug)]
pub struct BarePort(OpTable, Owner);

impl BarePort {
    /// Takes over a port that has not been used.
    pub fn new(port: Port) -> Self {
        let owner = Owner::fresh();
        Self(OpTable::new(port, owner), owner)
    }

    /// The task's `len` bytes at `addr`.
    pub fn slice(&self, addr: u64, len: usize) -> Slice {
        Slice::new(self.1, addr, len)
    }

    /// Puts an operation in the port, if there is room.
    pub fn try_submit(&mut self, pbox: &PBox<'_>) -> Result<Option<Ticket>> {
        pbox.check(self.1)?;
        self.0.reap();
        let ticket = self.0.try_submit(&Piece::whole(pbox), Audience::Later);
        Ok(ticket.map(Ticket))
    }

    /// How an operation ended, if it has. That takes its ticket.
    pub fn redeem(&mut self, ticket: &mut Option<Ticket>) -> Option<Result<Reply>> {
        let ending = self.0.redeem(ticket.as_ref()?.0)?;
        *ticket = None;
        Some(ending.map_err(Error::Failed))
    }

    /// Says that nobody will ask how an operation ended.
    pub fn abandon(&mut self, ticket: Ticket) {
        self.0.abandon(ticket.0);
    }

    /// How many operations have ended.
    pub fn ended(&mut self) -> u64 {
        self.0.reap();
        self.0.ended()
    }

    /// Whether an operation under way uses the task's own memory in `range`.
    pub fn uses(&mut self, range: &Range<u64>) -> bool {
        self.0.reap();
        self.0.uses(range)
    }

    /// Fails every operation, as the end of the daemon does.
    pub fn fail_all(&mut self) {
        self.0.fail_all(Fault::DaemonGone, |_| {});
    }
}
