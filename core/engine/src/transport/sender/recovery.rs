//! Takes in acknowledgements, and works out from them which frames were lost.
//!
//! Every transmission is numbered. A frame counts as lost once one sent three transmissions later
//! has arrived, or once any later one has and a little time has passed. That finds a lost repeat
//! as quickly as a lost original. A timeout sends one frame, whose acknowledgement then shows
//! which others are missing. That is a new one unless frames have been lost of late, so a peer that
//! was merely slow is sent nothing twice.

use mbcf_proto::Serial;

use super::{Sender, State};
use crate::Nanos;
use crate::transport::{MAX_WINDOW, Pool};

/// A frame is lost once one sent this many later has arrived, as in QUIC (RFC 9002, 6.1.1).
const REORDERING: u64 = 3;

/// From this timeout on, the oldest frame is repeated instead. A peer that is short of memory
/// takes no other.
const OLDEST_FROM: u32 = 8;

/// The most bytes that may be unacknowledged. More would only sit in queues, ahead of others.
const MAX_WINDOW_BYTES: usize = 2 << 20;

impl Sender {
    /// Takes in an acknowledgement, and returns whether it said anything new.
    #[inline]
    pub fn acknowledge(
        &mut self,
        ack: Serial,
        sack: impl Iterator<Item = u32>,
        now: Nanos,
        pool: &mut Pool,
    ) -> bool {
        let acked = (ack - self.first) as usize;
        if acked > self.sent {
            return false;
        }
        let (before, mut sample) = (self.in_flight + self.lost, None);
        let limit = self.peer_window.min(MAX_WINDOW_BYTES / self.frame_size);
        for _ in 0..acked {
            self.deliver(0, limit, &mut sample);
            if let Some(frame) = self.frames.pop_front() {
                self.long_bytes -= frame.data_len();
                self.retire(frame, pool);
            }
        }
        (self.first, self.sent) = (ack, self.sent - acked);
        for (word, mut bits) in sack.take(MAX_WINDOW / 32).enumerate() {
            while bits != 0 {
                let index = 1 + word * 32 + bits.trailing_zeros() as usize;
                // A long frame is never held, so a peer that says otherwise is not believed.
                if index < self.sent && self.frames[index].payload.is_none() {
                    self.deliver(index, limit, &mut sample);
                }
                bits &= bits - 1;
            }
        }
        if let Some(sent_at) = sample {
            self.rtt.sample(now - sent_at);
        }
        let news = self.in_flight + self.lost < before;
        if news {
            self.find_losses(REORDERING, now);
        }
        news || acked > 0
    }

    #[inline]
    fn deliver(&mut self, index: usize, limit: usize, sample: &mut Option<Nanos>) {
        let frame = &mut self.frames[index];
        match std::mem::replace(&mut frame.state, State::Arrived) {
            State::InFlight => self.in_flight -= 1,
            State::Lost => self.lost -= 1,
            State::Streamed => return self.streamed -= 1,
            State::Arrived | State::Unsent | State::Stranded => return,
        }
        if frame.transmission > self.arrived {
            self.arrived = frame.transmission;
            // Either copy of a repeated frame may have been the one to arrive.
            *sample = (frame.repeats == 0).then_some(frame.sent_at);
        }
        self.window.delivered(limit);
    }

    /// Marks as lost the frames that were overtaken by at least `lead` transmissions.
    #[inline]
    fn find_losses(&mut self, lead: u64, now: Nanos) {
        let mut overtaken = false;
        for frame in self.frames.range_mut(..self.sent) {
            if frame.state != State::InFlight {
                continue;
            }
            if frame.transmission + lead <= self.arrived {
                frame.state = State::Lost;
                self.in_flight -= 1;
                self.lost += 1;
                let was_queued = self.rtt.shows_queue();
                self.window
                    .lost(frame.transmission, self.transmissions, was_queued);
                self.rtt.lost();
            } else if frame.transmission < self.arrived {
                overtaken = true;
            } else if frame.repeats == 0 {
                // Every frame behind this one was sent later still.
                break;
            }
        }
        self.suspect_at = match overtaken {
            true => self.suspect_at.min(now + self.rtt.reordering()),
            false => Nanos::NEVER,
        };
    }

    #[inline]
    pub fn suspect_at(&self) -> Nanos {
        self.suspect_at
    }

    /// Gives up on overtaken frames whose time is up.
    #[inline]
    pub fn expire_suspects(&mut self, now: Nanos) {
        if now >= self.suspect_at {
            self.find_losses(1, now);
        }
    }

    /// After timeout number `misses`, lets the next new frame go as a probe if that will do. The
    /// caller makes sure that there is one.
    pub fn probe_with_new(&mut self, misses: u32) -> bool {
        self.probing = misses < OLDEST_FROM
            && !self.rtt.expects_loss()
            && (self.in_flight > 0 && self.lost == 0)
            && (self.sent < self.peer_window && !self.is_long_next());
        self.probing
    }

    /// After timeout number `misses`, repeats a frame. Returns false if there is none to repeat.
    pub fn probe(&mut self, misses: u32) -> bool {
        if misses >= 3 {
            self.window.stalled();
        }
        let mut in_flight = self
            .frames
            .iter_mut()
            .filter(|frame| frame.state == State::InFlight);
        let chosen = match misses < OLDEST_FROM {
            true => in_flight.max_by_key(|frame| frame.transmission),
            false => in_flight.next(),
        };
        if let Some(frame) = chosen.filter(|_| self.lost == 0) {
            frame.state = State::Lost;
            self.in_flight -= 1;
            self.lost += 1;
        }
        self.probing = self.lost > 0;
        self.probing
    }
}
