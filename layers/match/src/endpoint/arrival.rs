//! Acting on the records that arrive.

use mbcf_user::{Fault, Handle, Key, NodeId, TaskId};
use zerocopy::IntoBytes;

use super::board::Body;
use super::{Core, PeerIndex};
use crate::record::{Grant, Header, Id, Kind, Label, Reader, Serial};
use crate::{Address, Error, Message};

impl<T: Clone> Core<T> {
    /// A record with no header of ours names no peer that could be told, and is dropped.
    #[inline]
    pub(super) fn take_record(&mut self, node: NodeId, task: TaskId, whole: Reader<'_>) {
        let mut body = whole;
        let Ok(header) = body.take::<Header>() else {
            return;
        };
        let fifo = Handle::new(node, task, Key(header.key), header.fifo, 0);
        let index = self.peer(Address::of(fifo));
        let peer = &mut self.peers[index.0];
        if peer.peer_error.is_some() {
            return;
        }
        peer.spoke = true;
        let outcome = if header.kind == Kind::Farewell {
            Err(Error::PeerGone(Fault::PeerReset))
        } else if header.serial == peer.link.heard {
            self.act(index, &header, body)
                .and_then(|()| self.act_on_held(index))
        } else {
            peer.link.hold(header.serial, whole)
        };
        self.check(index, outcome);
        self.list(index);
    }

    #[inline]
    fn act_on_held(&mut self, index: PeerIndex) -> Result<(), Error> {
        while let Some(record) = self.peers[index.0].link.release() {
            let mut body = Reader::from(&record[..]);
            self.act(index, &body.take()?, body)?;
        }
        Ok(())
    }

    fn act(
        &mut self,
        index: PeerIndex,
        header: &Header,
        mut body: Reader<'_>,
    ) -> Result<(), Error> {
        let (peer, cx) = (&mut self.peers[index.0], &mut self.cx);
        let source = peer.link.address;
        peer.link.hear(header, body.len());
        match header.kind {
            Kind::Credit | Kind::Farewell => {}
            Kind::Eager | Kind::Offer => {
                let label: Label = body.take()?;
                let (envelope, id) = (label.envelope(), label.id);
                let (len, body) = match header.kind {
                    Kind::Eager => (body.len(), Body::Here(body)),
                    _ => (label.len as usize, Body::Offered(id)),
                };
                let message = Message {
                    source,
                    envelope,
                    len,
                };
                self.arrive(index, header.heard, message, body);
                // This comes last: if it fails, later messages must still not overtake this one.
                if envelope.confirmed && header.kind == Kind::Eager {
                    let link = &mut self.peers[index.0].link;
                    link.reply(&mut self.cx, Kind::Confirm, id.as_bytes())?;
                }
            }
            Kind::Request => peer
                .outbound
                .take_request(header.serial, header.heard, body.take()?),
            Kind::Recall => {
                let serial: Serial = body.take()?;
                peer.outbound.forget_request(serial);
                peer.link.reply(cx, Kind::Recalled, serial.as_bytes())?;
            }
            Kind::Recalled => self.recalled(source, body.take()?),
            Kind::Grant => {
                let grant: Grant = body.take()?;
                peer.outbound.take_grant(grant.id, grant.room)?;
            }
            Kind::Wrote => self.piece_landed(index, body.take()?)?,
            Kind::Confirm => peer.outbound.let_go(cx, body.take()?)?,
            Kind::Access => self.serve(index, body.take()?, body)?,
            Kind::Answer => peer.accesses.answered(cx, body.take()?, body)?,
        }
        Ok(())
    }

    fn piece_landed(&mut self, index: PeerIndex, id: Id) -> Result<(), Error> {
        let Some(receipt) = self.peers[index.0].inbound.landed(id)? else {
            return Ok(());
        };
        let confirmed = receipt.message.envelope.confirmed;
        self.finish(receipt, Ok(()));
        if confirmed {
            self.peers[index.0]
                .link
                .reply(&mut self.cx, Kind::Confirm, id.as_bytes())?;
        }
        Ok(())
    }
}
