//! One life of the connection to a peer: commands and replies over the transport.

mod guard;
mod issue;
mod serve;
mod unacked;

use mbcf_proto::body::Tasks;
use mbcf_proto::control::{Capacity, Control};
use mbcf_proto::frame::{Envelope, Frame, Kind};
use mbcf_proto::link::Wire;
use mbcf_proto::{Endpoint, Fault, Serial};

use crate::Nanos;
use crate::context::Context;
use crate::flows::Flows;
use crate::outbox::Route;
use crate::responder::Responder;
use crate::transport::{Draft, MAX_WINDOW, Origin, Receiver, Sender, Verdict};
use unacked::Unacked;

/// This many commands are reported done without waiting, so that their slots are free again
/// before their task runs out.
const PROMPT_REPORT: u32 = 256;

/// How long to leave a link whose queue was full.
const LINK_PAUSE: Nanos = Nanos::micros(50);

/// What a frame meant for the channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Heard {
    /// Something that we were waiting for.
    Progress,
    Nothing,
    /// Commands that cannot be read.
    Nonsense,
}

#[derive(Debug)]
pub(crate) struct Channel {
    peer: Endpoint,
    pub route: Route,
    pub sender: Sender,
    receiver: Receiver,
    unacked: Unacked,
    responder: Responder,
    /// The number of the peer's next command: all before it have been carried out.
    done: Serial,
    /// The `done` that the peer was last sent.
    reported: Serial,
    /// Commands with NO_FLOW_CONTROL that have not left yet.
    unsequenced: Option<Draft>,
    /// The peer is to be asked for an acknowledgement now.
    ping: bool,
    /// It is to be asked once everything that is queued has left.
    request_ack: bool,
    /// When there will be more to send, apart from acknowledgements.
    resume_at: Nanos,
    /// When it opened, or when the peer last guessed at a key.
    suspected_at: Nanos,
    /// Its share of [`Context::reassembly`].
    reassembly: usize,
}

impl Channel {
    /// Each end's sequence and command numbers start at its epoch. `link` is what we can receive,
    /// and `allowed` what we may send.
    pub fn new(
        peer: Endpoint,
        route: Route,
        link: Capacity,
        allowed: Capacity,
        now: Nanos,
    ) -> Self {
        let (ours, theirs) = (Serial(route.source_epoch.0), Serial(route.target_epoch.0));
        Self {
            peer,
            route,
            sender: Sender::new(ours, theirs, allowed),
            receiver: Receiver::new(theirs, link.window as usize),
            unacked: Unacked::new(ours),
            responder: Responder::default(),
            done: theirs,
            reported: theirs,
            unsequenced: None,
            ping: false,
            request_ack: false,
            resume_at: Nanos::NEVER,
            suspected_at: now,
            reassembly: 0,
        }
    }

    /// Whether the peer owes us anything.
    #[inline]
    pub fn is_waiting(&self) -> bool {
        !self.sender.is_idle() || !self.unacked.is_empty()
    }

    /// When [`Channel::transmit`] next has something to do.
    #[inline]
    pub fn deadline(&self) -> Nanos {
        self.resume_at
            .min(self.receiver.ack_at())
            .min(self.sender.suspect_at())
    }

    pub fn ping(&mut self) {
        self.ping = true;
    }

    pub fn request_ack(&mut self) {
        self.request_ack = true;
    }

    /// Queues a frame whose acknowledgement proves that the peer has our latest `done`.
    pub fn confirm_done(&mut self, cx: &mut Context) {
        if self.done != Serial(self.route.target_epoch.0) {
            let tasks = Tasks::keyless(cx.config.endpoint.holder, self.peer.holder);
            self.sender
                .start(&mut cx.pool, &tasks, Origin::Reply, self.done);
            self.sender.draft().leave_empty();
            self.request_ack = true;
        }
    }

    /// Frees the spare room in its queues.
    pub fn trim(&mut self, cx: &mut Context) {
        self.sender.trim();
        self.receiver.trim();
        self.unacked.trim();
        self.responder.trim_fully();
        self.count_reassembly(cx);
    }

    /// Fails every command that has been sent.
    pub fn end(mut self, fault: Fault, cx: &mut Context) {
        cx.reassembly -= self.reassembly;
        self.unacked.fail(fault, cx);
    }

    /// Lets go of a task's commands, whose answers will be ignored.
    pub fn disown(&mut self, seat: u16) {
        self.unacked.disown(seat);
    }

    /// Takes in a frame that carries this channel's epochs.
    #[inline]
    pub fn receive(&mut self, frame: &Frame<'_>, kind: &Kind<'_>, cx: &mut Context) -> Heard {
        let envelope = &frame.envelope;
        let more_sack = match kind {
            Kind::Control(Control::Ack { more_sack }) => more_sack.as_chunks().0,
            _ => &[],
        };
        let sack = more_sack.iter().copied().map(u32::from_le_bytes);
        let sack = [envelope.sack].into_iter().chain(sack);
        let mut progress = self
            .sender
            .acknowledge(envelope.ack, sack, cx.now, &mut cx.pool);
        if envelope.ack_now {
            self.receiver.ack_by(cx.now);
        }
        match kind {
            Kind::Sequenced => match self.receive_sequenced(frame, cx) {
                Heard::Nonsense => return Heard::Nonsense,
                // The peer's frames are no excuse for ours not getting through.
                heard => progress |= heard == Heard::Progress && self.sender.is_idle(),
            },
            Kind::Unsequenced => self.serve_unsequenced(frame.commands(), cx),
            // An acknowledgement's `done` holds once every frame before it is in.
            Kind::Control(_) if envelope.seq.is_after(self.receiver.next()) => {}
            Kind::Control(_) => progress |= self.unacked.advance(envelope.done, cx),
        }
        if progress {
            Heard::Progress
        } else {
            Heard::Nothing
        }
    }

    #[inline]
    fn receive_sequenced(&mut self, frame: &Frame<'_>, cx: &mut Context) -> Heard {
        // Its acknowledgement has been taken, so the backlog drains although the frame is dropped.
        if self.sender.backlog() > 2 * serve::MAX_BACKLOG {
            cx.counters.dropped_backlog += 1;
            return Heard::Nothing;
        }
        if !self.has_room_for(frame.envelope.seq, cx) {
            cx.counters.dropped_no_room += 1;
            self.receiver.ack_by(cx.now);
            return Heard::Nothing;
        }
        let mut heard = Heard::Nothing;
        match self.receiver.accept(frame, cx.now, &mut cx.pool) {
            Verdict::Next => heard = self.take_in_order(frame, cx),
            Verdict::Held => cx.counters.out_of_order += 1,
            Verdict::Duplicate => cx.counters.dropped_duplicate += 1,
            Verdict::BeyondWindow => cx.counters.dropped_beyond_window += 1,
        }
        self.count_reassembly(cx);
        heard
    }

    #[inline]
    fn take_in_order(&mut self, frame: &Frame<'_>, cx: &mut Context) -> Heard {
        if !self.serve_frame(frame.commands(), cx) {
            return Heard::Nonsense;
        }
        self.unacked.advance(frame.envelope.done, cx);
        while let Some(held) = self.receiver.release() {
            if !self.serve_frame(held.commands(), cx) {
                return Heard::Nonsense;
            }
            self.unacked.advance(held.done, cx);
            held.discard(&mut cx.pool);
        }
        if self.done - self.reported >= PROMPT_REPORT {
            self.receiver.ack_by(cx.now);
        }
        Heard::Progress
    }

    /// Makes and sends one batch of frames, and an acknowledgement if none of them carries it.
    #[inline]
    pub fn transmit(&mut self, flows: &mut Flows, cx: &mut Context, wire: &mut impl Wire) {
        let now = cx.now;
        self.sender.expire_suspects(now);
        let batch_is_full = self.issue(flows, cx);
        // Without the whole picture the peer would take frames that we hold for lost.
        if self.receiver.sack_words() > 1 && self.receiver.ack_at() != Nanos::NEVER {
            self.send_ack(cx, wire);
        }
        let last_batch = self.request_ack && flows.is_empty();
        let mut blocked = false;
        if self.sender.can_transmit() {
            let envelope = Envelope {
                done: self.done,
                ack_now: self.ping || last_batch,
                ..self.envelope(cx)
            };
            let (route, egress, counters) = (&self.route, &mut cx.outbox.egress, &mut cx.counters);
            let sent = self.sender.transmit(now, &envelope, |frames| {
                egress.send(wire, route, frames, counters)
            });
            cx.counters.retransmits += sent.repeats as u64;
            blocked = sent.blocked;
            // A repeat carries the `done` of its first sending.
            if sent.frames > sent.repeats && !blocked {
                self.ack_sent();
                self.request_ack &= !last_batch || self.sender.has_unsent();
            }
        }
        let unsequenced = self.send_unsequenced(cx, wire);
        if self.request_ack && last_batch && !self.sender.has_unsent() {
            self.request_ack = false;
            self.ping |= self.is_waiting();
        }
        if self.ping || self.receiver.ack_at() <= now {
            self.send_ack(cx, wire);
        }
        let more = batch_is_full && (unsequenced || self.sender.takes_requests());
        self.resume_at = match blocked {
            true => now + LINK_PAUSE,
            false if more || self.sender.can_transmit() => now,
            false => Nanos::NEVER,
        };
    }

    /// An envelope that acknowledges what has arrived and takes no sequence number.
    #[inline]
    fn envelope(&self, cx: &Context) -> Envelope {
        Envelope {
            seq: self.sender.next_seq(),
            ack: self.receiver.next(),
            sack: self.receiver.sack(0),
            done: self.sender.reportable(self.done),
            ack_now: self.ping,
            ..cx.outbox.envelope(&self.route)
        }
    }

    pub fn send_ack(&mut self, cx: &mut Context, wire: &mut impl Wire) {
        let mut words = [[0; 4]; MAX_WINDOW / 32];
        let words = &mut words[..self.receiver.sack_words().saturating_sub(1)];
        for (index, word) in words.iter_mut().enumerate() {
            *word = self.receiver.sack(index + 1).to_le_bytes();
        }
        let (envelope, more_sack) = (self.envelope(cx), words.as_flattened());
        let ack = Control::Ack { more_sack };
        cx.outbox
            .send_now(wire, &self.route, &envelope, &ack, &mut cx.counters);
        self.ack_sent();
    }

    #[inline]
    fn ack_sent(&mut self) {
        self.receiver.ack_sent();
        self.reported = self.sender.reportable(self.done);
        self.ping = false;
    }

    #[inline]
    fn send_unsequenced(&mut self, cx: &mut Context, wire: &mut impl Wire) -> bool {
        let Some(mut draft) = self.unsequenced.take() else {
            return false;
        };
        let frame = draft.enclose(&self.envelope(cx));
        let egress = &mut cx.outbox.egress;
        egress.send(wire, &self.route, &mut [frame], &mut cx.counters);
        draft.discard(&mut cx.pool);
        true
    }
}
