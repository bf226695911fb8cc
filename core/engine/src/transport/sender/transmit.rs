//! Chooses the frames of a batch and hands them to the link.

use std::collections::VecDeque;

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
        let (first, from) = (self.first, if repeats > 0 { 0 } else { self.sent });
        let enclosed = due(&mut self.frames, from, repeats, fresh).enumerate().map(
            |(place, (index, frame))| {
                frame.draft.enclose(&Envelope {
                    seq: first + index as u32,
                    done: frame.done,
                    ack_now: ack_now && place + 1 == count,
                    ..*envelope
                })
            },
        );
        let taken = offer(enclosed, count, send);

        let repeated = taken.min(repeats);
        for (_, frame) in due(&mut self.frames, from, repeated, taken - repeated) {
            if frame.state == State::Unsent {
                self.unsent_requests -= u32::from(frame.origin == Origin::Request);
                self.unsent_bytes -= frame.draft.size();
                self.done_sent = frame.done;
            }
            self.transmissions += 1;
            frame.repeats = frame
                .repeats
                .saturating_add((frame.state == State::Lost).into());
            (frame.state, frame.sent_at) = (State::InFlight, now);
            frame.transmission = self.transmissions;
        }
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

/// The first `repeats` lost frames and the first `fresh` unsent ones, from index `from` on.
#[inline]
fn due(
    frames: &mut VecDeque<Outgoing>,
    from: usize,
    mut repeats: usize,
    fresh: usize,
) -> impl Iterator<Item = (usize, &mut Outgoing)> {
    let count = repeats + fresh;
    let wanted = move |(_, frame): &(usize, &mut Outgoing)| match frame.state {
        State::Lost if repeats > 0 => {
            repeats -= 1;
            true
        }
        state => state == State::Unsent,
    };
    (from..)
        .zip(frames.range_mut(from..))
        .filter(wanted)
        .take(count)
}

/// Gathers `count` frames on the stack for `send`. One alone, the usual case, needs no array.
#[inline]
fn offer<'f>(
    mut frames: impl Iterator<Item = &'f mut [u8]>,
    count: usize,
    send: impl FnOnce(&mut [&mut [u8]]) -> usize,
) -> usize {
    if count == 1 {
        return frames.next().map_or(0, |frame| send(&mut [frame]));
    }
    let mut batch: [_; *BATCH_FRAMES.end()] =
        std::array::from_fn(|_| frames.next().unwrap_or_default());
    send(&mut batch[..count])
}
