//! From a PBox to slots in the port, and from a completion to a reply.

use std::collections::VecDeque;
use std::time::Duration;

use mbcf_lane::wake;
use mbcf_proto::layout::Descriptor;
use mbcf_proto::{Command, Fault, MAX_RECORD};
use mbcf_shm::port::Slot;
use mbcf_shm::turn::Sequel;
use mbcf_shm::wake::Events;

use super::Session;
use super::op_table::{Audience, Ticket};
use super::piece::Piece;
use crate::reply::Fetched;
use crate::thread::lock;
use crate::{Error, Failure, PBox, Reply, Result};

/// How many pieces of one long operation are under way at a time: 512 KiB, which is what a link of
/// 25 Gbit/s carries in a round trip of 160 µs.
const PIPELINE: usize = 8;

/// How many operations of a chain reach the engine as one: more than a jumbo frame holds.
const TOGETHER: usize = 128;

impl Session {
    /// Checks an operation, and zeroes its status word.
    #[inline]
    pub fn admit(&self, pbox: &PBox<'_>) -> Result<()> {
        self.check_process()?;
        self.check_attached()?;
        pbox.check(self.owner)?;
        if pbox.descriptor.status != 0 {
            self.store_status(pbox.descriptor.status, 0);
        }
        Ok(())
    }

    /// Puts a piece in the port if there is room. The engine is not told.
    #[inline]
    pub fn try_submit(&self, piece: &Piece<'_>, audience: Audience) -> Option<Ticket> {
        self.reaped().try_submit(piece, audience)
    }

    /// Puts a piece in the port, waiting for room. The engine is not told.
    #[inline]
    pub fn submit(&self, piece: &Piece<'_>, audience: Audience) -> Result<Ticket> {
        match self.try_submit(piece, audience) {
            Some(ticket) => Ok(ticket),
            None => self.submit_when_room(piece, audience),
        }
    }

    #[cold]
    fn submit_when_room(&self, piece: &Piece<'_>, audience: Audience) -> Result<Ticket> {
        self.request_ack();
        let attempt = || {
            self.check_attached()
                .ok()
                .and_then(|()| self.try_submit(piece, audience))
        };
        self.wait(Events::COMPLETION, Duration::MAX, attempt)
    }

    /// Puts the first operations of a chain in the port, all at once: as many as there is room
    /// for, and at least one. Returns how many.
    pub fn submit_together(
        &self,
        chain: &[PBox<'_>],
        audience: Audience,
        sent: &mut impl FnMut(Ticket, &PBox<'_>),
    ) -> Result<usize> {
        let (mut slots, mut count) = ([Slot::default(); TOGETHER], 0);
        let mut op_table = self.reaped();
        for pbox in chain.iter().take(TOGETHER) {
            let Some((slot, ticket)) = op_table.prepare(&Piece::whole(pbox), audience) else {
                break;
            };
            sent(ticket, pbox);
            slots[count] = slot;
            count += 1;
        }
        op_table.submit(&slots[..count]);
        drop(op_table);
        if count == 0 {
            sent(self.submit(&Piece::whole(&chain[0]), audience)?, &chain[0]);
        }
        Ok(count.max(1))
    }

    /// Has the engine ask for acknowledgements now, because somebody is going to wait for them.
    pub fn request_ack(&self) {
        self.port.request_ack();
        self.backend.flush(&self.port, Sequel::Wait);
    }

    /// Tells the engine of an operation that is about to be waited for.
    #[inline]
    fn expect(&self, command: Command) {
        if command.reports_success() {
            self.backend.flush(&self.port, Sequel::Wait);
        } else {
            self.request_ack();
        }
    }

    /// Whether any operation has yet to end.
    #[inline]
    pub fn is_busy(&self) -> bool {
        let op_table = self.reaped();
        op_table.ended() != op_table.issued()
    }

    /// Carries out an operation of any length, and returns its status. Whatever comes back
    /// through the port goes to `out`.
    #[inline]
    pub fn transfer(&self, pbox: &PBox<'_>, out: &mut [u8]) -> Result<u32> {
        self.admit(pbox)?;
        let piece = Piece::whole(pbox).answered();
        if piece.is_long() {
            return self.transfer_long(pbox, &piece, out);
        }
        let ticket = self.submit(&piece, Audience::Caller)?;
        self.expect(piece.command);
        self.collect(ticket, out)
    }

    #[inline]
    fn collect(&self, ticket: Ticket, out: &mut [u8]) -> Result<u32> {
        let redeem = || lock(&self.op_table).redeem(ticket);
        let ending = self.wait_in_call(Events::COMPLETION, Duration::MAX, redeem)?;
        let Reply { status, fetched } = ending.map_err(Error::Failed)?;
        match fetched {
            Fetched::Word(word, len) => mbcf_shm::Source::from(&word[..len]).read(out),
            Fetched::Staged(buffer, len) => {
                self.port
                    .data(buffer.addr(), len as u64)
                    .inspect(|data| data.source().read(out));
                lock(&self.op_table).release(buffer);
                wake::threads(&self.port, Events::COMPLETION);
            }
            Fetched::Nothing | Fetched::Bytes(_) => {}
        }
        Ok(status)
    }

    /// The pieces share a track, so the target still takes or refuses them as one operation.
    #[cold]
    fn transfer_long(&self, pbox: &PBox<'_>, whole: &Piece<'_>, out: &mut [u8]) -> Result<u32> {
        let outcome = match pbox.op().is_record() {
            true => Err(Failure::new(Fault::BadLength, pbox.kept()).into()),
            false => self.with_track(whole.descriptor, |track| self.pipeline(whole, track, out)),
        };
        let word = match &outcome {
            Ok(status) => pbox
                .command
                .reports_success()
                .then_some(status.cast_signed()),
            Err(error) => error.fault().map(|fault| fault.status_word(pbox.op())),
        };
        if let Some(word) = word {
            self.store_status(pbox.descriptor.status, word);
        }
        outcome.map_err(|error| match error {
            Error::Failed(failure) => Failure::new(failure.fault, pbox.kept()).into(),
            other => other,
        })
    }

    fn pipeline(&self, whole: &Piece<'_>, track: u32, out: &mut [u8]) -> Result<u32> {
        let (mut under_way, mut outcome) = (VecDeque::with_capacity(PIPELINE), Ok(1));
        let mut offsets = (0..whole.len).step_by(MAX_RECORD).peekable();
        loop {
            while let Some(&offset) = offsets
                .peek()
                .filter(|_| outcome.is_ok() && under_way.len() < PIPELINE)
            {
                let len = (whole.len - offset).min(MAX_RECORD);
                let descriptor = part_of(whole.descriptor, track, offset, len);
                let bytes = whole.bytes.and_then(|bytes| bytes.get(offset, len));
                let piece = Piece {
                    descriptor: &descriptor,
                    len,
                    bytes,
                    ..*whole
                };
                // Waiting for room while holding buffers could wait for ever on our like.
                let ticket = match under_way.is_empty() {
                    true => Some(self.submit(&piece, Audience::Caller)?),
                    false => self.try_submit(&piece, Audience::Caller),
                };
                let Some(ticket) = ticket else { break };
                under_way.push_back((ticket, offset));
                offsets.next();
                self.backend.flush(&self.port, Sequel::Wait);
            }
            let Some((ticket, offset)) = under_way.pop_front() else {
                return outcome;
            };
            // Only the last piece of a write is answered.
            if !whole.fetches {
                self.request_ack();
            }
            let status = self.collect(ticket, out.get_mut(offset..).unwrap_or_default());
            outcome = outcome.and_then(|before: u32| Ok(before.max(status?)));
        }
    }
}

fn part_of(whole: &Descriptor, track: u32, offset: usize, len: usize) -> Descriptor {
    let shift = |addr: u64| if addr == 0 { 0 } else { addr + offset as u64 };
    Descriptor {
        data: shift(whole.data),
        result: shift(whole.result),
        status: 0,
        offset: offset as u64,
        size: len as u32,
        track,
        ..*whole
    }
}
