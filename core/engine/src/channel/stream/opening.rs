//! Opens the stream that a channel writes.
//!
//! The writer asks, the reader offers a cookie, and the writer connects and shows it. Nothing is
//! written until the reader has said in a frame that the connection reached it, and not a stranger
//! at its address.

use mbcf_proto::Serial;
use mbcf_proto::control::{Control, Features};
use mbcf_proto::link::{Address, Wire};
use mbcf_proto::stream::{Answer, Obstacle, Offer};

use super::outbound_state::{Opening, State};
use crate::Nanos;
use crate::channel::Channel;
use crate::context::Context;
use crate::stream::Writer;

/// The first and the longest wait for an answer, as for an OPEN.
const ASK_AGAIN: [Nanos; 2] = [Nanos::millis(2), Nanos::millis(100)];

/// TCP repeats a lost SYN after a second, and this allows for that once.
const GIVE_UP: Nanos = Nanos::millis(2500);

impl Channel {
    /// Starts to open a stream, unless there is one or it is too soon to try again.
    #[cold]
    pub(super) fn open_outbound(&mut self, cx: &mut Context) {
        let Some(features) = self.features else {
            return;
        };
        if !cx.streams.is_enabled() {
            return self.no_stream = Some(Obstacle::Off);
        } else if !features.contains(Features::STREAMS) {
            return self.no_stream = Some(Obstacle::PeerTooOld);
        }
        let outbound = self.outbound.get_or_insert_default();
        // The reader closes its stream at a fragment, and must not be given the next one yet.
        if !outbound.may_open(cx.now) || self.sender.long_bytes() > 0 {
            return;
        }
        outbound.address = Some(self.route.address);
        outbound.state = State::Opening(Opening {
            id: cx.streams.fresh_id(),
            asks: 0,
            ask_at: cx.now,
            ends_at: cx.now + GIVE_UP,
            writer: None,
            is_connected: false,
            is_confirmed: false,
        });
    }

    fn opening(&mut self) -> Option<&mut Opening> {
        match &mut self.outbound.as_mut()?.state {
            State::Opening(opening) => Some(opening),
            _ => None,
        }
    }

    /// Runs the timers of a stream that is being opened.
    pub(super) fn advance_opening(&mut self, cx: &mut Context, wire: &mut impl Wire) {
        let Some(opening) = self.opening() else {
            return;
        };
        if cx.now >= opening.ends_at {
            self.close_outbound(Some(Obstacle::Unanswered), cx);
        } else if cx.now >= opening.ask_at {
            let [first, longest] = ASK_AGAIN;
            opening.ask_at = cx.now + first.backed_off(opening.asks, longest);
            opening.asks += 1;
            let number = opening.number();
            self.send_control(&Control::StreamAsk { number }, cx, wire);
        }
    }

    pub(super) fn stream_answered(&mut self, number: Serial, answer: Answer, cx: &mut Context) {
        let (peer, address) = (self.peer, self.route.address);
        let Some(opening) = self.opening().filter(|it| it.number() == number) else {
            return;
        };
        let outcome = match answer {
            Answer::Listening(_) if opening.writer.is_some() => Ok(()),
            Answer::Listening(offer) => {
                let offer = redirected(offer, address);
                let (path, life) = (address.into(), cx.config.entropy.life);
                let protection = cx.stream_protection(path, &offer, (life, number));
                protection.and_then(|protection| {
                    opening.writer = Some(Writer::new(opening.id, protection));
                    cx.streams.connect((opening.id, peer), path, &offer, cx.now)
                })
            }
            Answer::Open => {
                opening.is_confirmed = true;
                Ok(())
            }
            Answer::Refused(obstacle) => Err(obstacle.at_peer()),
        };
        match outcome {
            Ok(()) => self.finish_opening(cx),
            Err(obstacle) => self.close_outbound(Some(obstacle), cx),
        }
    }

    pub(super) fn outbound_connected(&mut self, cx: &mut Context) {
        if let Some(opening) = self.opening() {
            opening.is_connected = true;
            self.finish_opening(cx);
        }
    }

    fn finish_opening(&mut self, cx: &mut Context) {
        let ready = self
            .opening()
            .filter(|it| it.is_connected && it.is_confirmed);
        let writer = ready.and_then(|opening| opening.writer.take());
        if let Some((writer, outbound)) = writer.zip(self.outbound.as_mut()) {
            (outbound.state, outbound.written) = (State::Open(writer), 0);
            self.no_stream = None;
            cx.counters.streams_opened += 1;
        }
    }
}

/// On UDP a stream leads only to the address that the peer has proven.
fn redirected(offer: Offer, address: Address) -> Offer {
    match address {
        Address::Udp(socket) => offer.at(&[socket.ip()]),
        Address::Mac(..) | Address::Neighbour(_) => offer,
    }
}
