//! Regions for one peer, and handlers for the writes that ask for them.

use std::ops::Range;
use std::sync::Arc;

use mbcf_proto::layout::Rights;

use super::Region;
use crate::backend::Change;
use crate::thread::lock;
use crate::{Call, Error, Result, Sender, Task};

impl Task {
    /// As [`Task::export_with`], for one peer, which any of its handles or records names. To every
    /// other task the region does not exist, whatever keys it has. [`Region::set_rights`] and
    /// [`Region::revoke`] then change what that peer may do.
    ///
    /// The peer is known by its node and task number, as its frames give them. Revoke the region
    /// when the peer ends, since a later task can get the same number.
    pub fn export_to(&self, peer: impl Into<Sender>, len: usize, rights: Rights) -> Result<Region> {
        let region = self.export_with(len, Rights::empty())?;
        region.restrict(peer.into())?;
        region.set_rights(rights)?;
        Ok(region)
    }

    /// The one peer that the task's memory at `addr` is exported to, if that is so.
    pub(crate) fn peer_at(&self, addr: u64) -> Option<Sender> {
        let (node, task) = lock(&self.session.regions).space.peer(addr)?;
        Some(Sender { node, task })
    }
}

impl Region {
    pub(super) fn restrict(&self, peer: Sender) -> Result<()> {
        let session = &self.task().session;
        session.change(Change::Restrict(self.addr(), peer))?;
        let space = &mut lock(&session.regions).space;
        let restricted = space.restrict(self.addr(), (peer.node, peer.task));
        restricted.map_err(Error::invalid)
    }

    /// Runs `handler` after each [`PBox::write_notify`](crate::PBox::write_notify) to this region,
    /// with the range that was written. No other command runs it. It replaces any earlier one.
    ///
    /// It takes its turn among the task's [`Signal`](crate::Signal) handlers. [`Call::data`] copies
    /// the range out; a handler that owns a clone of the region keeps it until the task is closed.
    pub fn on_notify(
        &self,
        handler: impl Fn(&Call<'_>, Range<usize>) + Send + Sync + 'static,
    ) -> Result<()> {
        let session = &self.task().session;
        let handler = Arc::new(move |call: &Call<'_>| handler(call, call.written()));
        let mut handlers = session.lock(&session.handlers)?;
        handlers.start(session)?;
        let earlier = handlers.of_regions.insert(self.addr(), handler);
        // It may own a region, whose drop takes the lock.
        drop((handlers, earlier));
        session.change(Change::Notify(self.addr()))
    }
}
