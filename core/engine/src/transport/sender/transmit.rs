//! Chooses the frames of a batch and hands them to the link.

use mbcf_proto::Serial;
use mbcf_proto::frame::Envelope;

use super::{BATCH_FRAMES, Origin, Outgoing, Sender, State};
use crate::Nanos;

/// What one call to [`Sender::transmit`] did.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sent {
    pub frames: usize,
    pub repeats: usize,
    /// The link's queue was full.
    pub blocked: bool,
}

impl Sender {
    /// How many repeats and new frames the windows allow now.
    #[inline]
    fn allowance(&self) -> (usize, usize) {
        let room = self
            .window
            .size()
            .saturating_sub(self.in_flight)
            .clamp(self.probing.into(), self.batch());
        let repeats = self.lost.min(room);
        let short = match self.unsent_long_bytes {
            0 => self.frames.len(),
            _ => self.sent + self.short_run(),
        };
        let reach = short.min(self.peer_window);
        (
            repeats,
            room.saturating_sub(repeats)
                .min(reach.saturating_sub(self.sent)),
        )
    }

    #[inline]
    pub fn can_transmit(&self) -> bool {
        (self.lost > 0 || self.has_unsent()) && self.allowance() != (0, 0)
    }

    /// Finishes one batch, lost frames first, and offers it to `send`, which says how many it took.
    /// The last frame asks for an acknowledgement if `envelope` does.
    #[inline]
    pub fn transmit(
        &mut self,
        now: Nanos,
        envelope: &Envelope,
        send: impl FnOnce(&mut [&mut [u8]]) -> usize,
    ) -> Sent {
        self.close(envelope.done);
        let (repeats, fresh) = self.allowance();
        let count = repeats + fresh;
        let ack_now = self.wants_ack(count, repeats) || envelope.ack_now;
        let envelope = &Envelope {
            ack_now,
            ..*envelope
        };
        // One new frame, the usual case, needs no search and no array.
        let taken = if (repeats, fresh) == (0, 1) {
            let (seq, frame) = (self.next_seq(), &mut self.frames[self.sent]);
            let taken = send(&mut [frame.enclose(seq, envelope, true)]);
            if taken > 0 {
                self.note_sent(self.sent, now);
            }
            taken
        } else {
            self.transmit_batch((repeats, fresh), now, envelope, send)
        };
        let repeated = taken.min(repeats);
        self.sent += taken - repeated;
        self.lost -= repeated;
        self.repeats = self.repeats.wrapping_add(repeated as u32);
        self.in_flight += taken;
        self.probing &= taken == 0;
        Sent {
            frames: taken,
            repeats: repeated,
            blocked: taken < count,
        }
    }

    /// Sends the first `repeats` lost frames and the first `fresh` unsent ones.
    #[inline(never)]
    fn transmit_batch(
        &mut self,
        (repeats, fresh): (usize, usize),
        now: Nanos,
        envelope: &Envelope,
        send: impl FnOnce(&mut [&mut [u8]]) -> usize,
    ) -> usize {
        let (count, from) = (repeats + fresh, if repeats > 0 { 0 } else { self.sent });
        let mut indices = [0; *BATCH_FRAMES.end()];
        let mut batch: [&mut [u8]; *BATCH_FRAMES.end()] =
            std::array::from_fn(|_| Default::default());
        let mut frames = (from..).zip(self.frames.range_mut(from..));
        for place in 0..count {
            let wanted = if place < repeats {
                State::Lost
            } else {
                State::Unsent
            };
            let found = frames.find(|(_, frame)| frame.state == wanted);
            let (index, frame) = found.expect("the lost and the unsent frames are counted");
            indices[place] = index;
            batch[place] = frame.enclose(self.first + index as u32, envelope, place + 1 == count);
        }
        let taken = send(&mut batch[..count]);
        for index in &indices[..taken] {
            self.note_sent(*index, now);
        }
        taken
    }

    #[inline]
    fn note_sent(&mut self, index: usize, now: Nanos) {
        let frame = &mut self.frames[index];
        if frame.state == State::Unsent {
            self.unsent_requests -= u32::from(frame.origin == Origin::Request);
            self.unsent_bytes -= frame.draft.size();
            self.done_sent = frame.done;
        } else {
            frame.repeats = frame.repeats.saturating_add(1);
        }
        self.transmissions += 1;
        (frame.state, frame.sent_at) = (State::InFlight, now);
        frame.transmission = self.transmissions;
    }

    /// Asks about four times a window, and whenever we could otherwise end up waiting.
    #[inline]
    fn wants_ack(&mut self, count: usize, repeats: usize) -> bool {
        let (window, in_flight) = (self.window(), self.in_flight + count);
        self.since_ack_request = self.since_ack_request.saturating_add(count as u16);
        let stride = (window / 4).min(self.batch() * 2);
        let wanted = repeats > 0
            || in_flight >= window
            || in_flight.min(self.since_ack_request.into()) > stride;
        if wanted {
            self.since_ack_request = 0;
        }
        wanted
    }
}

impl Outgoing {
    /// Only the last frame of a batch asks for an acknowledgement.
    #[inline(always)]
    fn enclose(&mut self, seq: Serial, envelope: &Envelope, is_last: bool) -> &mut [u8] {
        self.draft.enclose(&Envelope {
            seq,
            done: self.done,
            ack_now: envelope.ack_now && is_last,
            ..*envelope
        })
    }
}
