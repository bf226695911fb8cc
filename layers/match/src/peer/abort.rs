//! Telling a peer that it has been given up.
//!
//! A partition can make one end give up while the other notices nothing. Once it has healed, that
//! other end's probes succeed, and it would wait for ever for messages that will not be sent.

use mbcf_user::PBox;
use mbcf_user::raw::Ticket;
use zerocopy::IntoBytes;

use super::route::is_transient;
use crate::Address;
use crate::record::Header;
use crate::task::Task;
use crate::transmitter::Transmitter;

#[derive(Default)]
pub(crate) struct Abort {
    pub is_owed: bool,
    under_way: Option<Ticket>,
}

impl Abort {
    /// Sends it again each time that it is lost, until it lands or the peer turns out to be dead.
    pub fn send_if_owed(&mut self, tx: &mut Transmitter, to: Address) {
        if let Some(outcome) = tx.task.redeem(&mut self.under_way) {
            let fault = outcome.err().and_then(|error| error.fault());
            self.is_owed = fault.is_some_and(|fault| fault.is_loss() || is_transient(fault));
        }
        if self.is_owed && self.under_way.is_none() {
            let header = Header::abort(tx.address, to);
            match tx.queue(&PBox::fifo(to.fifo(), header.as_bytes()).wakeup()) {
                Ok(ticket) => self.under_way = ticket,
                Err(_) => self.is_owed = false,
            }
            tx.flush();
        }
    }

    pub fn abandon(&mut self, task: &Task) {
        self.under_way
            .take()
            .into_iter()
            .for_each(|it| task.abandon(it));
    }
}
