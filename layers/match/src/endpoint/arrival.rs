//! Acting on the records that arrive.

use mbcf_proto::Nanos;
use mbcf_shm::Source;
use mbcf_user::raw::Delivery;
use mbcf_user::{Fault, NodeId, TaskId};

use super::{Core, Endpoint};
use crate::Error;
use crate::inbox::{Inbox, MOST_RINGS, RING_AFTER};
use crate::record::{Header, Kind, Label, Reader, Record};
use crate::selector::PeerIndex;
use crate::task::published::Locator;

impl<T: Clone> Endpoint<T> {
    /// Takes a message straight from its frame into a posted receive, for the
    /// [consumer](mbcf_user::raw::Consumer) of a poll that [`advance`](Self::advance) follows.
    ///
    /// That cannot call the task. So whatever may need an answer, or end a request, takes the FIFO.
    #[doc(hidden)]
    #[inline]
    pub fn consume(&mut self, delivery: &Delivery<'_>) -> bool {
        self.core.consume(&self.inbox, delivery).is_some()
    }
}

impl<T: Clone> Core<T> {
    #[inline(always)]
    pub(super) fn consume(&mut self, inbox: &Inbox, delivery: &Delivery<'_>) -> Option<()> {
        if delivery.fifo != self.cx.tx.address.fifo().addr() || !inbox.is_empty() {
            return None;
        }
        let mut body = Reader([delivery.data, Source::default()]);
        let header: Header = body.take().ok()?;
        let (len, label): (_, Label) = (body.len(), body.take().ok()?);
        let index = self.peers.find(header.source(delivery.sender)?)?;
        let peer = &mut self.peers[index];
        let message = label.message(peer.route.address, header.flags);
        let is_plain = matches!(header.kind(), Ok(Kind::Eager))
            && header.serial == peer.route.link.heard()
            && header.serial.0 != RING_AFTER
            && !message.envelope.confirmed
            && !peer.route.has_early()
            && peer.requests.is_empty()
            && peer.failure.is_none();
        let receive = is_plain.then(|| self.posted.find(index, message.envelope.tag))??;
        (peer.liveness.spoke, peer.liveness.is_known) = (true, true);
        peer.route.hear(&header, Kind::Eager, len);
        let outcome = self.take_eager(index, &header, message, Some(receive), body);
        self.cx.check(index, outcome);
        if self.peers[index].has_work(&self.cx) {
            self.list(index);
            self.attend_at = Nanos(0);
        }
        self.has_consumed = true;
        self.cx.counters.consumed_records += 1;
        Some(())
    }

    /// A record with no header of ours names no peer that could be told, and is dropped.
    #[inline(always)]
    pub(super) fn take_record(&mut self, sender: (NodeId, TaskId), whole: Reader<'_>) {
        let mut body = whole;
        let Ok(header) = body.take::<Header>() else {
            return;
        };
        let Some(source) = header.source(sender) else {
            return;
        };
        let index = self.peer(source);
        let peer = &mut self.peers[index];
        if peer.failure.is_some() {
            return;
        }
        (peer.liveness.spoke, peer.liveness.is_known) = (true, true);
        let outcome = match header.kind() {
            Ok(Kind::Abort) => Err(Error::PeerGone(Fault::PeerReset)),
            _ if header.serial != peer.route.link.heard() => {
                peer.route.keep_early(header.serial, whole)
            }
            _ => self.act(index, &header, body),
        };
        let outcome = match outcome {
            Ok(()) if self.peers[index].route.has_early() => self.act_on_early(index),
            outcome => outcome,
        };
        self.cx.check(index, outcome);
        self.transmit(index);
    }

    /// Acts on the oldest record from the endpoint to itself, and returns whether there was one.
    #[inline(never)]
    pub(super) fn take_looped_record(&mut self) -> bool {
        let (own, record) = (self.cx.tx.address.fifo(), self.cx.loopback.pop_front());
        let act = |record: &Vec<u8>| self.take_record((own.node(), own.task()), record[..].into());
        record.inspect(act).is_some()
    }

    #[cold]
    fn act_on_early(&mut self, index: PeerIndex) -> Result<(), Error> {
        while let Some(record) = self.peers[index].route.take_early() {
            let mut body = Reader::from(&record[..]);
            self.act(index, &body.take()?, body)?;
        }
        Ok(())
    }

    #[inline(always)]
    fn act(&mut self, index: PeerIndex, header: &Header, body: Reader<'_>) -> Result<(), Error> {
        let kind = header.kind()?;
        self.peers[index].route.hear(header, kind, body.len());
        if header.serial.0 == RING_AFTER {
            self.due_rings.push(index);
        }
        match kind {
            Kind::Eager | Kind::Offer | Kind::Direct => {
                self.take_message(index, (header, kind), body)
            }
            _ => self.act_on_other(index, (header, kind), body),
        }
    }

    #[inline(never)]
    fn act_on_other(
        &mut self,
        index: PeerIndex,
        (header, kind): (&Header, Kind),
        mut body: Reader<'_>,
    ) -> Result<(), Error> {
        let (peer, cx) = (&mut self.peers[index], &mut self.cx);
        let route = &mut peer.route;
        match kind {
            Kind::Data => peer.inbound.take_data(route, cx, body.take()?, body)?,
            Kind::Wrote => peer.inbound.take_wrote(route, cx, body.take()?),
            Kind::Request => peer.outbound.take_request(header.heard, body.take()?),
            Kind::Recall => peer.outbound.forget_requests(),
            Kind::Grant => peer.outbound.take_grant(route, cx, body.take()?),
            Kind::Confirm => peer.outbound.take_confirmation(cx, body.take()?),
            Kind::Access => self.serve(index, body)?,
            Kind::Answer => peer.accesses.answered(cx, body)?,
            Kind::Ring => self.accept_ring(index, body.take()?),
            Kind::Ping => route.send(cx, Record::bare(Kind::Credit)),
            // Our writes to it may yet succeed, so it is given up only when it is found gone.
            Kind::Close => peer.liveness.has_closed = true,
            Kind::Credit | Kind::Abort | Kind::Eager | Kind::Offer | Kind::Direct => {}
        }
        Ok(())
    }

    #[cold]
    fn accept_ring(&mut self, index: PeerIndex, locator: Locator) {
        let rings = self.peers.all.iter().filter(|peer| peer.route.has_ring());
        if rings.count() < MOST_RINGS {
            self.peers[index].route.open_ring(locator, &self.cx);
        }
    }
}
