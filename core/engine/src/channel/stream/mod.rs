//! A channel's two streams: the one that it writes, and the one that it reads.
//!
//! Whatever goes wrong with a stream has one cure. It is closed, and the frames on it that have not
//! been acknowledged go again by the link: short ones as they are, and long ones in fragments.

mod fragments;
mod inbound;
mod inbound_state;
mod opening;
mod outbound;
mod outbound_state;
mod receive;

use mbcf_proto::control::Control;
use mbcf_proto::link::Wire;

use super::{Channel, Heard};
use crate::context::Context;
use crate::stream::{StreamEvent, StreamId};
use crate::{Carrier, Nanos};
pub(super) use inbound_state::Inbound;
pub(super) use outbound_state::Outbound;
use outbound_state::State;

impl Channel {
    pub fn carrier(&self) -> Carrier {
        match (self.no_stream, self.outbound.as_ref().map(|it| &it.state)) {
            (Some(obstacle), _) => Carrier::Blocked(obstacle),
            (None, Some(State::Opening(_))) => Carrier::Frames,
            _ if self.writer().is_some() || self.reads_stream() => Carrier::Stream,
            _ => Carrier::Frames,
        }
    }

    /// Takes in a control message about streams or fragments.
    #[cold]
    pub(super) fn receive_about_stream(
        &mut self,
        message: &Control<'_>,
        cx: &mut Context,
    ) -> Heard {
        match *message {
            Control::StreamAsk { number } => self.asked_for_stream(number, cx),
            Control::StreamAnswer { number, answer } => self.stream_answered(number, answer, cx),
            Control::Fragment(fragment) => return self.receive_fragment(&fragment, cx),
            Control::FragmentAck { seq, len } => return self.fragments_acknowledged(seq, len),
            _ => {}
        }
        Heard::Nothing
    }

    pub fn stream_event(&mut self, id: StreamId, event: StreamEvent, cx: &mut Context) {
        if self.inbound.as_ref().is_some_and(|it| it.is(id)) {
            self.inbound_event(event, cx);
        } else {
            self.outbound_event(event, cx);
        }
    }

    /// Tries for a stream now, however lately that has failed.
    pub fn try_stream(&mut self) {
        if let Some(outbound) = &mut self.outbound {
            outbound.retry_at = Nanos(0);
        }
        (self.no_stream, self.wants_stream) = (None, true);
    }

    /// Closes a stream that nothing is wrong with.
    pub fn retire_stream(&mut self, id: StreamId, cx: &mut Context) {
        match &mut self.inbound {
            Some(inbound) if inbound.is(id) => inbound.close(cx),
            _ => self.close_outbound(None, cx),
        }
    }

    /// Frees the spare room, and all that is kept of streams which have been closed.
    pub(super) fn trim_streams(&mut self, now: Nanos) {
        let is_done = self.sender.long_bytes() == 0;
        self.outbound.take_if(|it| is_done && it.may_open(now));
        self.inbound.take_if(|it| it.is_unused());
        let writer = self.outbound.as_mut().and_then(|it| it.writer_mut());
        writer.into_iter().for_each(|it| it.trim());
        self.inbound.iter_mut().for_each(|it| it.trim());
    }

    pub fn close_streams(&mut self, cx: &mut Context) {
        self.close_outbound(None, cx);
        if let Some(inbound) = &mut self.inbound {
            inbound.close(cx);
        }
    }

    /// Sends a control message at once, with a current envelope.
    fn send_control(&self, message: &Control<'_>, cx: &mut Context, wire: &mut impl Wire) {
        let envelope = self.envelope(cx);
        cx.outbox
            .send_now(wire, &self.route, &envelope, message, &mut cx.counters);
    }
}
