//! The stream that a channel reads: offering it, and taking its connection.

use mbcf_proto::Serial;
use mbcf_proto::link::Wire;
use mbcf_proto::stream::Offer;

use super::inbound_state::{Receiving, State};
use crate::channel::Channel;
use crate::context::Context;
use crate::stream::{Reader, StreamEvent};

impl Channel {
    #[inline]
    pub(in crate::channel) fn reads_stream(&self) -> bool {
        let inbound = self.inbound.as_ref();
        inbound.is_some_and(|inbound| matches!(inbound.state, State::Open(_)))
    }

    pub(super) fn asked_for_stream(&mut self, number: Serial, cx: &mut Context) {
        let inbound = self.inbound.get_or_insert_default();
        if inbound.number.is_none_or(|last| number.is_after(last)) {
            inbound.close(cx);
            inbound.number = Some(number);
            let path = self.route.address.into();
            inbound.state = match cx.streams.listen(self.peer, path, cx.now) {
                Ok(id) => State::Listening(id, None),
                Err(obstacle) => State::Closed(obstacle),
            };
        }
        inbound.owes_answer |= inbound.number == Some(number);
    }

    pub(super) fn inbound_event(&mut self, event: StreamEvent, cx: &mut Context) {
        let Some(inbound) = self.inbound.as_deref_mut() else {
            return;
        };
        let outcome = match (event, &mut inbound.state, inbound.number) {
            (StreamEvent::Ready, State::Open(receiving), _) => {
                return receiving.reader.is_ready = true;
            }
            (StreamEvent::Listening(offer), State::Listening(_, offered), _) => {
                let secret = cx.sealing_secret().0;
                *offered = Some(Offer { secret, ..offer });
                Ok(())
            }
            (StreamEvent::Connected, &mut State::Listening(id, Some(offer)), Some(number)) => {
                let (path, life) = (self.route.address.into(), self.route.life);
                let protection = cx.stream_protection(path, &offer, (life, number));
                protection
                    .map(|it| inbound.state = State::Open(Receiving::new(Reader::new(id, it))))
            }
            (StreamEvent::Failed(_), State::Open(_), _) => return inbound.close(cx),
            (StreamEvent::Failed(obstacle), ..) => Err(obstacle),
            _ => return,
        };
        if let Err(obstacle) = outcome {
            inbound.close(cx);
            inbound.state = State::Closed(obstacle);
        }
        inbound.owes_answer = true;
    }

    /// Tells the peer what it has asked of its stream and its fragments.
    #[inline(never)]
    pub(in crate::channel) fn answer_about_stream(
        &mut self,
        cx: &mut Context,
        wire: &mut impl Wire,
    ) {
        let Some(inbound) = self.inbound.as_deref_mut() else {
            return;
        };
        let messages = [inbound.take_answer(), inbound.assembly.take_ack()];
        for message in messages.iter().flatten() {
            self.send_control(message, cx, wire);
        }
    }
}
