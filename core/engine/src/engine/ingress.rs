//! The first step of every frame that arrives: its CRC or its seal, unless it is from this node.

use crate::seal::{Keyring, Refusal, SecretId};
use mbcf_proto::frame::{Frame, VERSION, VERSION_OFFSET};
use mbcf_proto::link::Address;
use mbcf_proto::{Malformed, NodeId};

use super::Urgency;
use crate::{Consumer, Engine, Mismatch, Nanos};

impl Engine {
    /// Moves the cluster's secrets to `block`, which must have room for a [`Keyring`]. The engine
    /// then has them nowhere else.
    pub fn keep_secrets_in(&mut self, block: mbcf_shm::Block) {
        self.cx.config.keyring.blank();
        if let Some(sealer) = &mut self.cx.outbox.egress.sealer {
            sealer.keep_secrets_in(block);
        }
    }

    /// Changes the cluster's secrets, with no effect on channels. It cannot turn sealing on or off.
    pub fn rekey(&mut self, keyring: &Keyring) {
        if let Some(sealer) = &mut self.cx.outbox.egress.sealer {
            sealer.rekey(keyring);
            // Their keys come from a secret that may have been withdrawn.
            self.peers.for_channels(|it| it.close_streams(&mut self.cx));
            self.deadline = Nanos(0);
        }
    }

    #[inline]
    pub(super) fn admit(&mut self, from: Address, bytes: &[u8], consumer: Consumer<'_>) -> Urgency {
        let outcome = match self.cx.outbox.egress.sealer.is_some() && !from.is_neighbour() {
            true => self.admit_sealed(from, bytes, consumer),
            false => self.admit_plain(from, bytes, consumer),
        };
        outcome.unwrap_or_else(|reason| {
            self.turn_away(from, bytes, reason);
            Urgency::NextTurn
        })
    }

    #[inline]
    fn admit_plain(
        &mut self,
        from: Address,
        bytes: &[u8],
        consumer: Consumer<'_>,
    ) -> Result<Urgency, Malformed> {
        let frame = match from.is_neighbour() {
            true => Frame::read(bytes, VERSION)?,
            false => Frame::parse(bytes)?,
        };
        match self.is_foreign(from, &frame) {
            true => Ok(Urgency::NextTurn),
            false => self.dispatch(from, &frame, consumer),
        }
    }

    #[inline(never)]
    fn admit_sealed(
        &mut self,
        from: Address,
        bytes: &[u8],
        consumer: Consumer<'_>,
    ) -> Result<Urgency, Malformed> {
        let header = Frame::read(bytes, crate::seal::VERSION)?;
        let is_foreign = self.is_foreign(from, &header);
        let (false, Some(sealer)) = (is_foreign, &mut self.cx.outbox.egress.sealer) else {
            return Ok(Urgency::NextTurn);
        };
        let mac = from.mac().unwrap_or_default();
        let mut room = std::mem::take(&mut self.opened);
        let outcome = match sealer.open(&header, bytes, mac, &mut room) {
            Ok(frame) => self.dispatch(from, &frame, consumer),
            Err(refusal) => self.refuse(from, header.envelope.node, refusal),
        };
        self.opened = room;
        outcome
    }

    #[inline]
    fn is_foreign(&mut self, from: Address, frame: &Frame<'_>) -> bool {
        let is_foreign = frame.envelope.cluster != self.cx.config.cluster;
        if is_foreign {
            self.cx.counters.dropped_foreign_cluster += 1;
            let mismatch = Mismatch::Cluster(frame.envelope.node);
            self.strangers.note(from, mismatch, self.cx.now);
        }
        is_foreign
    }

    #[cold]
    fn refuse(
        &mut self,
        from: Address,
        node: NodeId,
        refusal: Refusal,
    ) -> Result<Urgency, Malformed> {
        match refusal {
            Refusal::Length => return Err(Malformed::Length),
            Refusal::Secret(theirs) => self.other_secret(from, node, Some(theirs)),
            Refusal::Tag => self.cx.counters.dropped_forged += 1,
        }
        Ok(Urgency::NextTurn)
    }

    /// A sound frame of the kind that we do not take tells of a node that is set up otherwise.
    #[cold]
    fn turn_away(&mut self, from: Address, bytes: &[u8], reason: Malformed) {
        let (Malformed::Version, Some(&version)) = (reason, bytes.get(VERSION_OFFSET)) else {
            return self.cx.counters.count_malformed(reason);
        };
        let other_kind = match version {
            crate::seal::VERSION => Frame::read(bytes, version),
            _ => Frame::parse(bytes),
        };
        match other_kind {
            Ok(frame) if self.is_foreign(from, &frame) => {}
            Ok(frame) => self.other_secret(from, frame.envelope.node, SecretId::of(&frame, bytes)),
            Err(reason) => {
                self.cx.counters.count_malformed(reason);
                if reason == Malformed::Version {
                    let mismatch = Mismatch::Version(version);
                    self.strangers.note(from, mismatch, self.cx.now);
                }
            }
        }
    }

    fn other_secret(&mut self, from: Address, node: NodeId, theirs: Option<SecretId>) {
        match theirs {
            Some(_) => self.cx.counters.dropped_other_secret += 1,
            None => self.cx.counters.dropped_unsealed += 1,
        }
        let mismatch = Mismatch::Secret(node, theirs);
        self.strangers.note(from, mismatch, self.cx.now);
    }
}
