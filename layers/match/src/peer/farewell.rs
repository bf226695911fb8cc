//! Telling a peer that it has been given up.
//!
//! A partition can make one end give up while the other notices nothing. Once it has healed, that
//! other end's probes succeed, and it would wait for ever for messages that will not be sent.

use mbcf_user::PBox;
use zerocopy::IntoBytes;

use super::may_pass;
use crate::Address;
use crate::context::Outlet;
use crate::record::{Header, Kind};
use crate::task::Pending;

#[derive(Default)]
pub(crate) enum Farewell {
    #[default]
    Needless,
    Owed,
    UnderWay(Pending),
}

impl Farewell {
    /// Sends it again each time that it is lost, until it lands or the peer turns out to be dead.
    pub fn pursue(&mut self, outlet: &mut Outlet, to: Address) {
        if let Self::UnderWay(pending) = self
            && let Some(outcome) = pending.take_if_ended()
        {
            let fault = outcome.err().and_then(|error| error.fault());
            *self = match fault.is_some_and(|fault| fault.is_loss() || may_pass(fault)) {
                true => Self::Owed,
                false => Self::Needless,
            };
        }
        if let Self::Owed = self {
            let header = Header::new(Kind::Farewell, outlet.address);
            *self = match outlet.queue(&PBox::fifo(to.fifo(), header.as_bytes())) {
                Ok(pending) => pending.map_or(Self::Owed, Self::UnderWay),
                Err(_) => Self::Needless,
            };
            outlet.send(true);
        }
    }
}
