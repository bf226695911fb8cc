//! The stream that a channel writes: what goes on it, and when it is given up.

use mbcf_proto::frame::Envelope;
use mbcf_proto::link::Wire;
use mbcf_proto::stream::Obstacle;

use super::outbound_state::{State, Watch};
use crate::Nanos;
use crate::channel::Channel;
use crate::context::Context;
use crate::stream::{Broken, StreamEvent};

/// A stream on which nothing is acknowledged for this long, and for this many of its round trips, is
/// given up. TCP repeats a lost segment after 200 ms and up to three round trips.
const STALL: Nanos = Nanos::millis(300);
const STALL_ROUND_TRIPS: u64 = 6;

impl Channel {
    /// The stream's half of [`Channel::transmit`]. Returns whether a batch went whole, so that
    /// another may follow at once.
    #[inline(never)]
    pub(in crate::channel) fn transmit_on_stream(
        &mut self,
        ack_now: bool,
        cx: &mut Context,
        wire: &mut impl Wire,
    ) -> bool {
        let address = self.outbound.as_ref().and_then(|it| it.address);
        if address.is_some_and(|address| address != self.route.address) {
            self.close_outbound(None, cx);
        }
        if std::mem::take(&mut self.wants_stream) {
            self.open_outbound(cx);
        }
        self.advance_opening(cx, wire);
        let went_whole = self.write_batch(ack_now, cx).unwrap_or_else(|Broken| {
            self.close_outbound(Some(Obstacle::Broken), cx);
            false
        });
        if self.has_stalled(cx) {
            self.close_outbound(Some(Obstacle::Stalled), cx);
        }
        if self.writer().is_none() {
            self.sender.strand_unsent();
        }
        self.send_fragments(cx, wire);
        went_whole
    }

    fn write_batch(&mut self, ack_now: bool, cx: &mut Context) -> Result<bool, Broken> {
        if !self.sender.is_long_next() {
            return Ok(false);
        }
        let envelope = self.envelope(cx);
        let Some(outbound) = self.outbound.as_deref_mut() else {
            return Ok(false);
        };
        let Some(writer) = outbound.writer_mut() else {
            return Ok(false);
        };
        // Behind more data, an acknowledgement would come after the peer's first timeout.
        let carries_ack =
            self.sender.streamed() == 0 || writer.is_quick_with(self.sender.long_bytes() as usize);
        let mut is_empty = true;
        while let Some(frame) = self.sender.next_to_stream(self.done) {
            let fits = match frame.payload {
                Some(_) => writer.room() > 0,
                None => writer.takes_short_frame(),
            };
            if !fits {
                break;
            }
            let envelope = Envelope {
                seq: frame.seq,
                done: frame.done,
                ack_now: ack_now && frame.is_last,
                ..envelope
            };
            let fields = (&envelope, &frame.tasks);
            writer.push(fields, frame.commands, frame.payload, &cx.tasks)?;
            self.sender.mark_streamed();
            is_empty = false;
        }
        if is_empty {
            return Ok(false);
        }
        let len = writer.flush(&mut cx.streams, &cx.tasks, cx.now)?;
        let went_whole = writer.room() > 0;
        outbound.wrote(len, cx);
        if carries_ack {
            self.ack_sent();
        }
        self.request_ack &= !ack_now || self.sender.has_unsent();
        Ok(went_whole)
    }

    fn has_stalled(&mut self, cx: &mut Context) -> bool {
        let Some(outbound) = &mut self.outbound else {
            return false;
        };
        let oldest = (self.sender.streamed() > 0).then(|| self.sender.oldest());
        if outbound.watch.map(|watch| watch.seq) != oldest {
            outbound.watch = oldest.map(|seq| Watch {
                seq,
                ends_at: cx.now + STALL,
                is_extended: false,
            });
        }
        let id = outbound.writer().map(|writer| writer.id);
        let Some((watch, id)) = outbound.watch.as_mut().zip(id) else {
            return false;
        };
        if cx.now >= watch.ends_at && !std::mem::replace(&mut watch.is_extended, true) {
            watch.ends_at += cx.streams.round_trip(id).min(STALL) * STALL_ROUND_TRIPS;
        }
        cx.now >= watch.ends_at
    }

    pub(super) fn outbound_event(&mut self, event: StreamEvent, cx: &mut Context) {
        let Some(outbound) = self.outbound.as_deref_mut() else {
            return;
        };
        match (event, outbound.writer_mut()) {
            (StreamEvent::Connected, _) => self.outbound_connected(cx),
            (StreamEvent::Failed(obstacle), _) => self.close_outbound(Some(obstacle), cx),
            (StreamEvent::Ready, Some(writer)) => {
                match writer.flush(&mut cx.streams, &cx.tasks, cx.now) {
                    Ok(0) => {}
                    // The peer is reading, though a long frame may take a slow link longer than a stall.
                    Ok(len) => {
                        outbound.watch = None;
                        outbound.wrote(len, cx);
                    }
                    Err(Broken) => self.close_outbound(Some(Obstacle::Broken), cx),
                }
            }
            (StreamEvent::Ready | StreamEvent::Listening(_), _) => {}
        }
    }

    /// Closes the stream, and has the link take over what was on it.
    #[cold]
    pub(super) fn close_outbound(&mut self, obstacle: Option<Obstacle>, cx: &mut Context) {
        let Some(outbound) = &mut self.outbound else {
            return;
        };
        let (id, failures) = match std::mem::take(&mut outbound.state) {
            State::Closed => return,
            State::Opening(opening) => (opening.id, &mut cx.counters.streams_not_opened),
            State::Open(writer) => (writer.id, &mut cx.counters.streams_broken),
        };
        cx.streams.close(id);
        (outbound.address, outbound.watch) = (None, None);
        if let Some(obstacle) = obstacle {
            *failures += 1;
            self.no_stream = Some(obstacle);
            outbound.failed(obstacle, cx.now);
        }
        self.sender.strand_streamed();
    }
}
