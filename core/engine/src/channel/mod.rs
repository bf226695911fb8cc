//! One life of the connection to a peer: commands and replies over the transport.

mod send;
mod serve;
mod stream;

use mbcf_proto::body::{Item, Tasks};
use mbcf_proto::control::{Capacity, Control, Features};
use mbcf_proto::frame::{Envelope, Frame, Kind};
use mbcf_proto::link::Wire;
use mbcf_proto::stream::Obstacle;
use mbcf_proto::{Endpoint, Fault, Serial};

use crate::Nanos;
use crate::context::Context;
use crate::outbox::Route;
use crate::serve::{Consumer, Responder};
use crate::stream::Writer;
use crate::task::Flows;
use crate::transport::{Draft, MAX_WINDOW, Origin, Receiver, Sender, Verdict};
use send::Unacked;
use serve::{LARGE_FRAME, Load};
use stream::{Inbound, Outbound};

/// This many commands are reported done without waiting, so that their slots are free again
/// before their task runs out.
const PROMPT_REPORT: u32 = 256;

/// How long to leave a link whose queue was full.
const LINK_PAUSE: Nanos = Nanos::micros(50);

/// The first and the longest timeout while only a stream is waited for. TCP repeats what it loses,
/// so this is for a lost acknowledgement, and must let a long frame cross a slow link.
const STREAM_TIMEOUT: [Nanos; 2] = [Nanos::millis(2), Nanos::millis(100)];

/// What a frame meant for the channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Heard {
    /// Something that we were waiting for.
    Progress,
    Nothing,
    /// Commands that cannot be read.
    Nonsense,
}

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
    load: Load,
    /// What the peer understands, once it has said.
    pub features: Option<Features>,
    /// A large payload has had to go without a stream.
    wants_stream: bool,
    /// Why that was, unless one has been opened since.
    no_stream: Option<Obstacle>,
    outbound: Option<Box<Outbound>>,
    inbound: Option<Box<Inbound>>,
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
            load: Load::default(),
            features: None,
            wants_stream: false,
            no_stream: None,
            outbound: None,
            inbound: None,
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
            .min(
                self.outbound
                    .as_deref()
                    .map_or(Nanos::NEVER, Outbound::deadline),
            )
    }

    /// How long to wait for the peer after `misses` timeouts in a row.
    #[inline]
    pub fn timeout(&self, misses: u32) -> Nanos {
        let on_link = self.sender.timeout(misses);
        let awaits_stream = self.sender.streamed() > 0 || self.unacked.has_deferred();
        if !awaits_stream || self.sender.has_in_flight() {
            return on_link;
        }
        let [first, longest] = STREAM_TIMEOUT;
        on_link.max(first.backed_off(misses, longest))
    }

    /// After timeout number `misses`, sends something that the peer must answer.
    pub fn probe(&mut self, misses: u32, cx: &mut Context) {
        // A small frame passes where large ones have stopped doing so.
        self.ping |= misses > 1;
        // No new frame would show which fragment is missing.
        let sends_fragment = self.probe_with_fragment();
        if !sends_fragment && self.sender.probe_with_new(misses) {
            self.ping = true;
            if !self.sender.has_unsent() {
                self.queue_empty_frame(cx);
            }
        } else {
            self.ping |= !(self.sender.probe(misses) || sends_fragment);
        }
    }

    /// Whether the peer can put fragments together.
    pub fn takes_fragments(&self) -> bool {
        self.features
            .is_some_and(|it| it.contains(Features::STREAMS))
    }

    /// Has the frames that were sent go in fragments if they are larger than new ones may be.
    pub fn cut_oversized(&mut self) {
        self.sender.strand_oversized();
        self.outbound.get_or_insert_default();
        self.probe_with_fragment();
    }

    /// Whether a frame or an acknowledgement should leave at once.
    #[inline]
    pub fn has_urgent(&self, now: Nanos) -> bool {
        self.sender.has_unsent() || self.sender.has_lost() || self.receiver.ack_at() <= now
    }

    /// Whether a small frame waits for the window.
    #[inline]
    pub fn is_window_full(&self) -> bool {
        self.sender.has_unsent() && self.sender.long_bytes() == 0
    }

    /// Whether [`Channel::read_stream`] has anything to look at.
    #[inline]
    pub fn has_inbound(&self) -> bool {
        self.inbound.is_some()
    }

    #[inline]
    fn writer(&self) -> Option<&Writer> {
        self.outbound.as_ref()?.writer()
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
            self.queue_empty_frame(cx);
            self.request_ack = true;
        }
    }

    fn queue_empty_frame(&mut self, cx: &mut Context) {
        let tasks = Tasks::keyless(cx.config.endpoint.holder, self.peer.holder);
        self.sender
            .start(&mut cx.pool, &tasks, Origin::Reply, self.done);
        self.sender.draft().leave_empty();
    }

    /// Frees the spare room in its queues.
    pub fn trim(&mut self, cx: &mut Context) {
        self.sender.trim();
        self.receiver.trim();
        self.unacked.trim();
        self.responder.trim_fully();
        self.trim_streams(cx.now);
        self.count_reassembly(cx);
    }

    /// Fails every command that has been sent.
    pub fn end(mut self, fault: Fault, cx: &mut Context) {
        cx.reassembly -= self.reassembly;
        self.close_streams(cx);
        self.fail_injected(|_| true, fault, cx);
        self.unacked.fail(fault, cx);
    }

    /// Lets go of a task's commands, whose answers will be ignored.
    pub fn disown(&mut self, seat: u16) {
        self.unacked.disown(seat);
    }

    /// Fails the commands of the tasks that `is_chosen` picks by seat, and keeps the channel. Their
    /// memory is the tasks' own again, so what long frames have left to send of it is never read.
    pub fn fail_tasks(&mut self, is_chosen: impl Fn(u16) -> bool, fault: Fault, cx: &mut Context) {
        self.close_streams(cx);
        self.sender
            .drop_payloads(|task| is_chosen(task.seat() as u16));
        self.unacked.fail_tasks(is_chosen, fault, cx);
    }

    /// Takes in a frame that carries this channel's epochs.
    #[inline]
    pub fn receive(
        &mut self,
        frame: &Frame<'_>,
        kind: &Kind<'_>,
        consumer: Consumer<'_>,
        cx: &mut Context,
    ) -> Heard {
        let envelope = &frame.envelope;
        let more_sack = match kind {
            Kind::Control(Control::Ack { more_sack }) => more_sack.as_chunks().0,
            _ => &[],
        };
        let mut progress = self.acknowledge(envelope, more_sack, cx);
        match kind {
            Kind::Sequenced => match self.receive_sequenced(frame, consumer, cx) {
                Heard::Nonsense => return Heard::Nonsense,
                // The peer's frames are no excuse for ours not getting through.
                heard => progress |= heard == Heard::Progress && self.sender.is_idle(),
            },
            Kind::Unsequenced => self.serve_unsequenced(frame.commands(), cx),
            // An acknowledgement's `done` holds once every frame before it is in.
            Kind::Control(_) if envelope.seq.is_after(self.receiver.next()) => {}
            Kind::Control(_) => progress |= self.unacked.advance(envelope.done, cx),
        }
        match kind {
            Kind::Control(Control::Ack { .. }) | Kind::Sequenced | Kind::Unsequenced => {}
            Kind::Control(message) => match self.receive_about_stream(message, cx) {
                Heard::Nothing => {}
                heard => return heard,
            },
        }
        if progress {
            Heard::Progress
        } else {
            Heard::Nothing
        }
    }

    /// Takes in what an envelope says of our frames, and returns whether that was news.
    #[inline]
    fn acknowledge(
        &mut self,
        envelope: &Envelope,
        more_sack: &[[u8; 4]],
        cx: &mut Context,
    ) -> bool {
        if envelope.ack_now {
            self.receiver.ack_by(cx.now);
        }
        let sack = more_sack.iter().copied().map(u32::from_le_bytes);
        let sack = [envelope.sack].into_iter().chain(sack);
        self.sender
            .acknowledge(envelope.ack, sack, cx.now, &mut cx.pool)
    }

    /// Takes in the next frame in order, a long one whose `len` bytes of data are in their place.
    fn receive_landed(
        &mut self,
        frame: &Frame<'_>,
        command: &Item<'_>,
        len: usize,
        cx: &mut Context,
    ) -> Heard {
        let progress = self.acknowledge(&frame.envelope, &[], cx);
        self.receiver.accept(frame, cx.now, &mut cx.pool);
        self.load.note(&self.route, cx);
        self.serve_landed(&frame.tasks, command, len, cx);
        let heard = self.take_held(frame.envelope.done, cx);
        self.count_reassembly(cx);
        match heard {
            Heard::Progress if !progress && !self.sender.is_idle() => Heard::Nothing,
            heard => heard,
        }
    }

    #[inline]
    fn is_backlogged(&self) -> bool {
        self.sender.backlog() > 2 * serve::MAX_BACKLOG
    }

    #[inline]
    fn receive_sequenced(
        &mut self,
        frame: &Frame<'_>,
        consumer: Consumer<'_>,
        cx: &mut Context,
    ) -> Heard {
        // Its acknowledgement has been taken, so the backlog drains although the frame is dropped.
        if self.is_backlogged() {
            cx.counters.dropped_backlog += 1;
            return Heard::Nothing;
        }
        if !self.has_room_for(frame.envelope.seq, cx) {
            cx.counters.dropped_no_room += 1;
            self.receiver.ack_by(cx.now);
            return Heard::Nothing;
        }
        if frame.body.len() >= LARGE_FRAME {
            self.load.note(&self.route, cx);
        }
        let mut heard = Heard::Nothing;
        match self.receiver.accept(frame, cx.now, &mut cx.pool) {
            Verdict::Next => heard = self.take_in_order(frame, consumer, cx),
            Verdict::Held => cx.counters.out_of_order += 1,
            Verdict::Duplicate => cx.counters.dropped_duplicate += 1,
            Verdict::BeyondWindow => cx.counters.dropped_beyond_window += 1,
        }
        self.count_reassembly(cx);
        heard
    }

    #[inline]
    fn take_in_order(
        &mut self,
        frame: &Frame<'_>,
        consumer: Consumer<'_>,
        cx: &mut Context,
    ) -> Heard {
        if !self.serve_frame(frame.commands(), consumer, cx) {
            return Heard::Nonsense;
        }
        self.take_held(frame.envelope.done, cx)
    }

    /// Goes on after a frame with this `done`, to those that came early.
    #[inline]
    fn take_held(&mut self, done: Serial, cx: &mut Context) -> Heard {
        self.unacked.advance(done, cx);
        while let Some(held) = self.receiver.release() {
            if !self.serve_frame(held.commands(), None, cx) {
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
        (self.sender).release_kept(self.unacked.first_number(), &mut cx.pool);
        let streamed = (self.outbound.is_some() || self.wants_stream)
            && self.transmit_on_stream(last_batch, cx, wire);
        if self.inbound.is_some() {
            self.answer_about_stream(cx, wire);
        }
        let unsequenced = self.send_unsequenced(cx, wire);
        if self.request_ack && last_batch && !self.sender.has_unsent() {
            self.request_ack = false;
            self.ping |= self.is_waiting();
        }
        if self.ping || self.receiver.ack_at() <= now {
            self.send_ack(cx, wire);
        }
        let more = (batch_is_full && (unsequenced || self.sender.takes_requests()))
            || (streamed && (!flows.is_empty() || self.sender.is_long_next()));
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
