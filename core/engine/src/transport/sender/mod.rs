//! The sending half: keeps each frame until it is acknowledged, and repeats the lost ones.

mod kept;
mod recovery;
mod streamed;
mod transmit;

use std::collections::VecDeque;

use mbcf_proto::Serial;
use mbcf_proto::body::Tasks;
use mbcf_proto::control::Capacity;

use super::rtt::Rtt;
use super::window::Window;
use super::{Draft, MAX_WINDOW, Pool};
use crate::Nanos;
use crate::task::Payload;
pub(crate) use streamed::StreamedFrame;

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
    /// On a stream.
    Streamed,
    /// It must go in fragments: a long frame with no stream, or one that the path no longer takes.
    Stranded,
    /// Selectively acknowledged.
    Arrived,
}

#[derive(Debug)]
struct Outgoing {
    draft: Draft,
    /// The data of a long frame.
    payload: Option<Payload>,
    /// The number of its first command, if the frame is needed until that is accounted for.
    kept_for: Option<Serial>,
    origin: Origin,
    state: State,
    /// The `done` that held when the last command was added.
    done: Serial,
    sent_at: Nanos,
    /// The number of its latest transmission.
    transmission: u64,
    /// How often it has been sent again, saturating.
    repeats: u8,
}

#[derive(Debug, Default)]
pub(crate) struct Sender {
    /// Entry `n` is frame `first + n`. Those from `sent` on have never been sent.
    frames: VecDeque<Outgoing>,
    /// Acknowledged frames that are still needed, or `None` if no frame is to be kept.
    #[expect(
        clippy::box_collection,
        reason = "most peers have none, and pay one word"
    )]
    kept: Option<Box<VecDeque<(Serial, Draft)>>>,
    first: Serial,
    sent: usize,
    in_flight: usize,
    lost: usize,
    unsent_requests: u32,
    unsent_bytes: usize,
    streamed: u32,
    long_bytes: u32,
    unsent_long_bytes: u32,
    repeats: u32,
    frame_size: usize,
    peer_window: usize,
    /// The most that that has been. The peer narrows it while others send to it too.
    widest_window: u16,
    window: Window,
    rtt: Rtt,
    transmissions: u64,
    /// The latest transmission that is known to have arrived.
    arrived: u64,
    /// When frames that have been overtaken count as lost.
    suspect_at: Nanos,
    /// One frame may go although the window is full.
    probing: bool,
    since_ack_request: u16,
    /// The `done` of the last frame that was sent for the first time.
    done_sent: Serial,
}

impl Sender {
    pub fn new(first: Serial, done: Serial, allowed: Capacity) -> Self {
        let mut sender = Self {
            first,
            suspect_at: Nanos::NEVER,
            done_sent: done,
            ..Self::default()
        };
        sender.allow(allowed);
        sender
    }

    #[inline]
    pub fn frame_size(&self) -> usize {
        self.frame_size
    }

    /// How many transmissions were not a frame's first, wrapping.
    pub fn repeats(&self) -> u32 {
        self.repeats
    }

    /// Whether any frame is on its way on the link, or is about to be sent again.
    #[inline]
    pub fn has_in_flight(&self) -> bool {
        self.in_flight + self.lost > 0
    }

    /// Sets the size of new frames, and how many the peer takes at a time.
    pub fn allow(&mut self, allowed: Capacity) {
        self.frame_size = allowed.frame as usize;
        self.peer_window = (allowed.window as usize).clamp(1, MAX_WINDOW);
        self.widest_window = self.widest_window.max(self.peer_window as u16);
    }

    /// Frees the spare room.
    pub fn trim(&mut self) {
        self.frames.shrink_to_fit();
        self.kept
            .take_if(|kept| kept.is_empty() && self.frames.is_empty());
    }

    pub fn window(&self) -> usize {
        self.window.size().min(self.peer_window)
    }

    pub fn round_trip(&self) -> Option<Nanos> {
        self.rtt.of_network()
    }

    #[inline]
    pub fn timeout(&self, misses: u32) -> Nanos {
        self.rtt.timeout(misses)
    }

    /// The peer has answered after timeouts that lasted for `waited`, `since_probe` after the last.
    pub fn recovered(&mut self, waited: Nanos, since_probe: Nanos) {
        self.rtt.recovered(waited, since_probe);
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

    #[inline]
    pub fn has_lost(&self) -> bool {
        self.lost > 0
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
        (self.unsent_requests as usize) < self.batch()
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
        self.push(Draft::new(pool, self.frame_size, tasks), origin, done, None);
    }

    #[inline]
    fn push(&mut self, draft: Draft, origin: Origin, done: Serial, payload: Option<Payload>) {
        self.close(done);
        self.unsent_requests += u32::from(origin == Origin::Request);
        self.unsent_bytes += draft.size();
        self.frames.push_back(Outgoing {
            draft,
            payload,
            kept_for: None,
            origin,
            state: State::Unsent,
            done,
            sent_at: Nanos(0),
            transmission: 0,
            repeats: 0,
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
}
