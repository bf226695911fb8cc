//! What a layer with a progress loop of its own needs. Not part of the stable interface.
//!
//! The ordinary calls each poll the link or send at once. Such a layer polls once, looks at
//! everything it waits for, and sends what came of it together.

use mbcf_engine::Nanos;
use mbcf_proto::layout::Rights;
use mbcf_shm::Block;

use crate::session::{Audience, Piece, lock};
use crate::{Error, PBox, Pending, Region, Result, Task};

#[doc(hidden)]
impl Task {
    /// Receives and sends for a moment, if that is the task's to do, and returns the time.
    #[inline]
    pub fn poll(&self) -> Result<Nanos> {
        let time = mbcf_lane::now();
        self.session.poll_at(time).map(|()| time)
    }

    /// How many of the task's operations have ended.
    #[inline]
    pub fn ended(&self) -> u64 {
        let mut op_table = lock(&self.session.op_table);
        op_table.reap();
        op_table.ended()
    }

    /// As [`Task::try_start`], but it is sure to leave only after [`Task::announce`] or
    /// [`Task::flush`]. Gives `None` if there is no room.
    #[inline]
    pub fn try_queue(&self, pbox: &PBox<'_>) -> Result<Option<Pending>> {
        let piece = Piece::whole(pbox);
        self.session.admit(pbox)?;
        if piece.is_long() {
            return Err(Error::invalid(crate::task::TOO_LONG));
        }
        let ticket = self.session.try_submit(&piece, Audience::Later);
        Ok(ticket.map(|ticket| self.pending(ticket, pbox)))
    }

    /// Sends what has been queued, `bytes` in all, as [`Task::post`] would.
    #[inline]
    pub fn announce(&self, bytes: u64) {
        self.session.backend.posted(&self.session.port, bytes);
    }

    /// Asks peers to acknowledge now what is under way.
    pub fn request_ack(&self) {
        self.session.request_ack();
    }

    /// Exports memory where it lies, which only a direct lane can do. No other region gets an
    /// address within its length rounded up to a power of two.
    pub fn expose_block(&self, block: Block, rights: Rights) -> Result<Region> {
        let reach = block.span().len().checked_next_power_of_two();
        let Some(reach) = reach.filter(|_| self.is_direct()) else {
            return Err(Error::invalid("only a direct lane exports memory in place"));
        };
        self.session.check_process()?;
        let addr = lock(&self.session.regions).reserve(reach as u64);
        self.add_region(Some(addr), block, None, rights)
    }

    /// The frames that a direct lane has put on the network. The daemon counts those of other tasks.
    pub fn frames_sent(&self) -> Option<u64> {
        self.session.backend.frames_sent()
    }
}
