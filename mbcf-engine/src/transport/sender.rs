//! The sending half: keeps each frame until it is acknowledged, and repeats the lost ones.
//!
//! Every transmission is numbered. A frame counts as lost once one sent three transmissions later
//! has arrived, or once any later one has and a little time has passed. That finds a lost repeat
//! as quickly as a lost original. A timeout only repeats the newest frame, whose acknowledgement
//! then shows which others are missing, so a peer that was merely slow costs one frame.

use std::collections::VecDeque;

use mbcf_proto::Serial;
use mbcf_proto::body::Tasks;
use mbcf_proto::frame::Envelope;

use super::rtt::Rtt;
use super::window::Window;
use super::{Draft, MAX_WINDOW, Pool};
use crate::Nanos;

const REORDERING: u64 = 3;

/// The most bytes that may be unacknowledged. More would only sit in queues, ahead of others.
const MAX_WINDOW_BYTES: usize = 2 << 20;

/// Frames are made and sent about this many bytes at a time, so that they stay in the cache.
const BATCH_BYTES: usize = 63 * 1024;
const BATCH_FRAMES: std::ops::RangeInclusive<usize> = 8..=48;

/// Why a frame was started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Request,
    Reply,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Unsent,
    InFlight,
    Lost,
    /// Selectively acknowledged.
    Arrived,
}

#[derive(Debug)]
struct Outgoing {
    draft: Draft,
    origin: Origin,
    state: State,
    /// The `done` that held when the last command was added.
    done: Serial,
    sent_at: Nanos,
    /// The number of its latest transmission.
    transmission: u64,
    repeated: bool,
}

/// What one call to [`Sender::transmit`] did.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Sent {
    pub frames: usize,
    pub repeats: usize,
    /// The link's queue was full.
    pub blocked: bool,
}

#[derive(Debug)]
pub(crate) struct Sender {
    /// Entry `n` is frame `first + n`. Those from `sent` on have never been sent.
    frames: VecDeque<Outgoing>,
    first: Serial,
    sent: usize,
    in_flight: usize,
    lost: usize,
    unsent_requests: usize,
    unsent_bytes: usize,
    frame_size: usize,
    peer_window: usize,
    window: Window,
    rtt: Rtt,
    transmissions: u64,
    /// The latest transmission that is known to have arrived.
    arrived: u64,
    /// When frames that have been overtaken count as lost.
    suspect_at: Nanos,
    /// One repeat may go although the window is full.
    probing: bool,
    since_ack_request: usize,
    /// The `done` of the last frame that was sent for the first time.
    done_sent: Serial,
}

impl Sender {
    pub fn new(first: Serial, done: Serial, frame_size: usize, peer_window: usize) -> Self {
        Self {
            frames: VecDeque::new(),
            first,
            sent: 0,
            in_flight: 0,
            lost: 0,
            unsent_requests: 0,
            unsent_bytes: 0,
            frame_size,
            peer_window: peer_window.clamp(1, MAX_WINDOW),
            window: Window::default(),
            rtt: Rtt::default(),
            transmissions: 0,
            arrived: 0,
            suspect_at: Nanos::NEVER,
            probing: false,
            since_ack_request: 0,
            done_sent: done,
        }
    }

    #[inline]
    pub fn frame_size(&self) -> usize {
        self.frame_size
    }

    pub fn set_frame_size(&mut self, size: usize) {
        self.frame_size = size;
    }

    pub fn window(&self) -> usize {
        self.window.size().min(self.peer_window)
    }

    pub fn round_trip(&self) -> Option<Nanos> {
        self.rtt.smoothed()
    }

    #[inline]
    pub fn timeout(&self, misses: u32) -> Nanos {
        self.rtt.timeout(misses)
    }

    /// Whether every frame has been acknowledged.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.frames.is_empty()
    }

    #[inline]
    pub fn has_unsent(&self) -> bool {
        self.sent < self.frames.len()
    }

    /// The bytes of frames that wait for the window.
    #[inline]
    pub fn backlog(&self) -> usize {
        self.unsent_bytes
    }

    /// The sequence number of the first frame that has not been sent.
    #[inline]
    pub fn next_seq(&self) -> Serial {
        self.first + self.sent as u32
    }

    /// The `done` that an acknowledgement may carry, given the present one: it must not run ahead
    /// of replies that have not been sent.
    #[inline]
    pub fn reportable(&self, done: Serial) -> Serial {
        if self.has_unsent() {
            self.done_sent
        } else {
            done
        }
    }

    #[inline]
    fn batch(&self) -> usize {
        (BATCH_BYTES / self.frame_size).clamp(*BATCH_FRAMES.start(), *BATCH_FRAMES.end())
    }

    /// Whether a request may start another frame. Replies are not counted, so a peer that asks
    /// for many cannot starve our own requests.
    #[inline]
    pub fn takes_requests(&self) -> bool {
        self.unsent_requests < self.batch()
    }

    /// The room in the last frame, if it has not been sent, for a request between `tasks` or,
    /// with none, for a reply.
    #[inline]
    pub fn room(&self, tasks: Option<&Tasks>) -> usize {
        let last = self
            .frames
            .back()
            .filter(|last| last.state == State::Unsent);
        last.map_or(0, |last| last.draft.room(tasks))
    }

    /// The last frame. [`Sender::room`] or [`Sender::start`] has shown that it can be added to.
    #[inline]
    pub fn draft(&mut self) -> &mut Draft {
        &mut self
            .frames
            .back_mut()
            .expect("a frame has been started")
            .draft
    }

    /// Starts a frame. Every reply to a request below `done` is in the frames before it.
    #[inline]
    pub fn start(&mut self, pool: &mut Pool, tasks: &Tasks, origin: Origin, done: Serial) {
        self.close(done);
        self.unsent_requests += usize::from(origin == Origin::Request);
        self.unsent_bytes += self.frame_size;
        self.frames.push_back(Outgoing {
            draft: Draft::new(pool, self.frame_size, tasks),
            origin,
            state: State::Unsent,
            done,
            sent_at: Nanos(0),
            transmission: 0,
            repeated: false,
        });
    }

    #[inline]
    fn close(&mut self, done: Serial) {
        if let Some(last) = self
            .frames
            .back_mut()
            .filter(|last| last.state == State::Unsent)
        {
            last.done = done;
        }
    }

    /// How many repeats and new frames the windows allow now.
    #[inline]
    fn allowance(&self) -> (usize, usize) {
        let room = self
            .window
            .size()
            .saturating_sub(self.in_flight)
            .min(self.batch());
        let repeats = self.lost.min(room.max(self.probing.into()));
        let reach = self.frames.len().min(self.peer_window);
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

    /// Seals one batch, lost frames first, and offers it to `send`, which says how many it took.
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
        let sealed = due(&mut self.frames, from, repeats, fresh).enumerate().map(
            |(place, (index, frame))| {
                frame.draft.seal(&Envelope {
                    seq: first + index as u32,
                    done: frame.done,
                    ack_now: ack_now && place + 1 == count,
                    ..*envelope
                })
            },
        );
        let taken = offer(sealed, count, send);

        let repeated = taken.min(repeats);
        for (_, frame) in due(&mut self.frames, from, repeated, taken - repeated) {
            if frame.state == State::Unsent {
                self.unsent_requests -= usize::from(frame.origin == Origin::Request);
                self.unsent_bytes -= frame.draft.size();
                self.done_sent = frame.done;
            }
            self.transmissions += 1;
            frame.repeated = frame.state == State::Lost;
            (frame.state, frame.sent_at) = (State::InFlight, now);
            frame.transmission = self.transmissions;
        }
        self.sent += taken - repeated;
        self.lost -= repeated;
        self.in_flight += taken;
        self.probing &= repeated == 0;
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
        self.since_ack_request += count;
        let stride = (window / 4).min(self.batch() * 2);
        let wanted =
            repeats > 0 || in_flight >= window || self.since_ack_request.min(in_flight) > stride;
        if wanted {
            self.since_ack_request = 0;
        }
        wanted
    }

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
                frame.draft.discard(pool);
            }
        }
        (self.first, self.sent) = (ack, self.sent - acked);
        for (word, mut bits) in sack.take(MAX_WINDOW / 32).enumerate() {
            while bits != 0 {
                let index = 1 + word * 32 + bits.trailing_zeros() as usize;
                if index < self.sent {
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
            State::Arrived | State::Unsent => return,
        }
        if frame.transmission > self.arrived {
            self.arrived = frame.transmission;
            // Either copy of a repeated frame may have been the one to arrive.
            *sample = (!frame.repeated).then_some(frame.sent_at);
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
                self.window.lost(frame.transmission, self.transmissions);
            } else if frame.transmission < self.arrived {
                overtaken = true;
            } else if !frame.repeated {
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

    /// After timeout number `misses`, repeats a frame. Returns false if there is none to repeat.
    pub fn probe(&mut self, misses: u32) -> bool {
        if misses >= 3 {
            self.window.stalled();
        }
        let in_flight = self
            .frames
            .iter_mut()
            .filter(|frame| frame.state == State::InFlight);
        if self.lost == 0
            && let Some(newest) = in_flight.max_by_key(|frame| frame.transmission)
        {
            newest.state = State::Lost;
            self.in_flight -= 1;
            self.lost += 1;
        }
        self.probing = self.lost > 0;
        self.probing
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
