//! Frames that go on a stream, and what becomes of them when it is closed.
//!
//! A stream neither loses nor reorders, so these frames are outside the congestion window and are
//! never taken for lost while it lasts.

use mbcf_proto::body::{Item, Tasks};
use mbcf_proto::{MAX_RECORD, Serial, TaskId};

use super::{Origin, Outgoing, Sender, State};
use crate::task::Payload;
use crate::transport::{Draft, Pool};

/// The data in long frames at which no more is sent until some is acknowledged. It covers a round
/// trip of 300 µs at 100 Gbit/s, and is all that a closed stream can leave to go in fragments.
const MAX_LONG_BYTES: u32 = 4 << 20;

/// The limit shrinks with the peer's window, to no less than this.
const MIN_LONG_BYTES: u32 = 256 << 10;

/// A frame as a stream carries it.
pub(crate) struct StreamedFrame<'a> {
    pub seq: Serial,
    pub done: Serial,
    pub tasks: Tasks,
    pub commands: &'a [u8],
    /// The data of a long frame's one command.
    pub payload: Option<&'a Payload>,
    /// No frame waits behind it.
    pub is_last: bool,
}

impl Sender {
    /// Adds a long frame. Every reply to a request below `done` is in it or in the frames before it.
    pub fn add_long(
        &mut self,
        pool: &mut Pool,
        (tasks, command): (&Tasks, &Item<'_>),
        payload: Payload,
        done: Serial,
    ) {
        let origin = match command {
            Item::Request(..) => Origin::Request,
            Item::Reply(..) => Origin::Reply,
        };
        let mut draft = Draft::for_head(pool, tasks);
        draft.add_head(command, payload.len());
        self.push(draft, origin, done, Some(payload));
        self.long_bytes += payload.len;
        self.unsent_long_bytes += payload.len;
    }

    /// The data in long frames that have not been acknowledged.
    #[inline]
    pub fn long_bytes(&self) -> u32 {
        self.long_bytes
    }

    /// How much data a request may put in another long frame, if the next batch is to have `batch`
    /// bytes. Whether it may at all does not depend on its size, so short ones cannot starve it.
    pub fn room_for_long(&self, batch: usize) -> Option<usize> {
        let share = MAX_LONG_BYTES / u32::from(self.widest_window) * self.peer_window as u32;
        let room = batch.saturating_sub(self.unsent_long_bytes as usize);
        let may_add = room > batch / 8
            && self.long_bytes < share.max(MIN_LONG_BYTES)
            && self.takes_requests();
        may_add.then_some(room.max(MAX_RECORD))
    }

    /// How many frames are on the stream.
    #[inline]
    pub fn streamed(&self) -> u32 {
        self.streamed
    }

    /// The number of the oldest frame that has not been acknowledged.
    pub fn oldest(&self) -> Serial {
        self.first
    }

    /// Whether the next frame to be sent is a long one that the peer's window allows.
    #[inline]
    pub fn is_long_next(&self) -> bool {
        self.unsent_long_bytes > 0
            && self.sent < self.peer_window
            && self.frames[self.sent].payload.is_some()
    }

    /// How many unsent frames come before the first long one.
    #[cold]
    pub(super) fn short_run(&self) -> usize {
        let unsent = self.frames.range(self.sent..);
        unsent.take_while(|frame| frame.payload.is_none()).count()
    }

    /// The next frame to be sent, if the peer's window allows it. `done` is the present one.
    pub fn next_to_stream(&mut self, done: Serial) -> Option<StreamedFrame<'_>> {
        self.close(done);
        self.view(self.sent)
            .filter(|_| self.sent < self.peer_window)
    }

    fn view(&self, index: usize) -> Option<StreamedFrame<'_>> {
        let frame = self.frames.get(index)?;
        Some(StreamedFrame {
            seq: self.first + index as u32,
            done: frame.done,
            tasks: frame.draft.first_tasks(),
            commands: frame.draft.commands(),
            payload: frame.payload.as_ref(),
            is_last: index + 1 == self.frames.len(),
        })
    }

    /// Notes that the frame from [`Sender::next_to_stream`] is on the stream.
    pub fn mark_streamed(&mut self) {
        self.take_unsent(State::Streamed);
        self.streamed += 1;
    }

    fn take_unsent(&mut self, state: State) {
        let frame = &mut self.frames[self.sent];
        frame.state = state;
        self.unsent_requests -= u32::from(frame.origin == Origin::Request);
        self.unsent_bytes -= frame.draft.size();
        self.unsent_long_bytes -= frame.data_len();
        self.done_sent = frame.done;
        self.sent += 1;
    }

    /// The stream has gone. Its short frames count as lost, and its long ones as stranded.
    pub fn strand_streamed(&mut self) {
        let frames = self.frames.range_mut(..self.sent);
        for frame in frames.filter(|frame| frame.state == State::Streamed) {
            frame.state = frame.payload.map_or(State::Lost, |_| State::Stranded);
            self.lost += usize::from(frame.payload.is_none());
        }
        self.streamed = 0;
    }

    /// There is no stream for the long frames whose turn has come.
    pub fn strand_unsent(&mut self) {
        while self.is_long_next() {
            self.take_unsent(State::Stranded);
        }
    }

    /// Makes the data count as gone in the requests of the tasks that `is_chosen` picks.
    pub fn drop_payloads(&mut self, is_chosen: impl Fn(TaskId) -> bool) {
        let requests = self
            .frames
            .iter_mut()
            .filter(|it| it.origin == Origin::Request);
        let payloads = requests.filter_map(|frame| frame.payload.as_mut());
        // Address 0 is never valid.
        payloads
            .filter(|it| is_chosen(it.task))
            .for_each(|it| it.addr = 0);
    }

    /// The size on the link of what is sent for the oldest frame, if anything is, and how often it
    /// has been sent again. Fragments are at every timeout.
    pub fn oldest_on_link(&self) -> Option<(usize, u8)> {
        let oldest = self.frames.front()?;
        match oldest.state {
            State::InFlight | State::Lost => Some((oldest.draft.len(), oldest.repeats)),
            State::Stranded => Some((self.frame_size, u8::MAX)),
            State::Unsent | State::Streamed | State::Arrived => None,
        }
    }

    /// Has the frames go in fragments that were sent and are larger than new ones may be.
    pub fn strand_oversized(&mut self) {
        let frames = self.frames.range_mut(..self.sent);
        for frame in frames.filter(|frame| frame.draft.len() > self.frame_size) {
            match frame.state {
                State::InFlight => self.in_flight -= 1,
                State::Lost => self.lost -= 1,
                _ => continue,
            }
            frame.state = State::Stranded;
        }
    }

    /// The oldest frame, if it must go in fragments.
    pub fn stranded(&self) -> Option<StreamedFrame<'_>> {
        let is_stranded = self.frames.front()?.state == State::Stranded;
        self.view(0).filter(|_| is_stranded)
    }
}

impl Outgoing {
    #[inline]
    pub(super) fn data_len(&self) -> u32 {
        self.payload.map_or(0, |payload| payload.len)
    }
}
