//! Another engine that we talk to: opening a channel to it, and noticing when it has gone.

mod discovery;
mod handshake;
mod location;
mod path;
mod peer_timeout;
mod silence;
mod table;

use mbcf_proto::control::Control;
use mbcf_proto::frame::{Frame, Kind};
use mbcf_proto::link::{Address, Rail, Wire};
use mbcf_proto::{Endpoint, Epoch, Fault};

use crate::channel::{Channel, Heard};
use crate::context::Context;
use crate::task::Flows;
use crate::{ChannelFigures, Config, Consumer, Nanos};
pub(crate) use discovery::Discovery;
pub use discovery::Duplicate;
use path::Path;
use peer_timeout::PeerTimeout;
pub(crate) use table::PeerTable;

/// After this many timeouts in a row, the peer's daemon is asked where it is and how it does.
const SUSPICIOUS: u32 = 4;

#[derive(Default)]
pub(crate) struct Peer {
    pub endpoint: Endpoint,
    pub flows: Flows,
    /// That of the channel, if there is one. On UDP it has been proven.
    address: Option<Address>,
    channel: Option<Channel>,
    /// Our epoch for the next channel.
    offer: Epoch,
    /// What the last OPEN from outside the channel said. It counts only for a channel with that
    /// epoch, since it may be a replay from a life in which the peer had another link.
    caller: Option<Box<(Epoch, Path)>>,
    path: Path,
    peer_timeout: PeerTimeout,
    /// It may have gone, and is to be asked although nothing is owed.
    doubted: bool,
    /// A task that waits longer than the usual peer timeout has sent to it.
    pub has_patient_task: bool,
    /// With no channel and nothing to send, it is kept until then in case it takes our offer.
    kept_until: Nanos,
    /// When to ask, meanwhile, whether it is a lane that has been stopped.
    ask_at: Nanos,
    /// The answers about its location that have been acted on, wrapping.
    answers: u32,
    /// When a channel may next try a better interface.
    return_at: Nanos,
    /// The highest count in a seal on the channel.
    latest: u64,
}

impl Peer {
    fn new(endpoint: Endpoint, cx: &mut Context) -> Self {
        let is_neighbour = endpoint.node == cx.config.endpoint.node;
        Self {
            endpoint,
            address: is_neighbour.then(|| Address::Neighbour(endpoint.holder.lane().0)),
            offer: cx.fresh_epoch(),
            ask_at: Nanos::NEVER,
            ..Self::default()
        }
    }

    pub fn figures(&self, config: &Config) -> Option<(Address, ChannelFigures)> {
        let channel = self.channel.as_ref()?;
        let (address, sender) = (channel.route.address, &channel.sender);
        let (seal, theirs) = (config.seal_for(address), self.path.their_frame_size());
        let figures = ChannelFigures {
            round_trip_ns: sender.round_trip().map_or(0, |time| time.0),
            node: self.endpoint.node.0,
            holder: self.endpoint.holder.0,
            frame_size: sender.frame_size() as u32 + seal,
            their_frame_size: theirs.map_or(0, |size| size.saturating_add(seal)),
            is_probing: (self.path.deadline() != Nanos::NEVER).into(),
            window: sender.window() as u32,
            misses: self.peer_timeout.misses(),
            retransmits: sender.repeats(),
            mac: address.mac().unwrap_or_default(),
            rail: address.rail().0,
            carrier: channel.carrier().code(),
        };
        Some((address, figures))
    }

    /// Whether anything is queued for it or owed by it.
    pub fn is_waiting(&self) -> bool {
        !self.flows.is_empty() || self.channel.as_ref().is_some_and(Channel::is_waiting)
    }

    /// Whether something should be sent to it at once.
    #[inline]
    pub fn has_urgent(&self, now: Nanos) -> bool {
        !self.flows.is_empty() || self.channel.as_ref().is_none_or(|it| it.has_urgent(now))
    }

    /// Timeouts since it last answered.
    pub fn misses(&self) -> u32 {
        self.peer_timeout.misses()
    }

    pub fn channel(&mut self) -> Option<&mut Channel> {
        self.channel.as_mut()
    }

    /// Has it checked, so that a dead channel is found before an operation is sent into it.
    pub fn doubt(&mut self) {
        if let Some(channel) = &mut self.channel {
            channel.ping();
            self.doubted = true;
        }
    }

    /// Our link now takes larger frames.
    pub fn search_path(&mut self) {
        self.path.restart();
    }

    /// Whether a frame of the channel is plain, or was sealed after all that have come before it.
    #[inline]
    fn is_new(&mut self, frame: &Frame<'_>) -> bool {
        let is_new = !frame.stamp.is_old(self.latest);
        self.latest = self.latest.max(frame.stamp.count);
        is_new
    }

    #[inline]
    fn receive_on_channel(
        &mut self,
        from: Address,
        frame: &Frame<'_>,
        kind: &Kind<'_>,
        consumer: Consumer<'_>,
        cx: &mut Context,
    ) {
        // A sequenced frame that was overtaken is still wanted, and its number guards it.
        let is_new = self.is_new(frame);
        let Some(channel) = &mut self.channel else {
            return;
        };
        if !is_new && !matches!(kind, Kind::Sequenced) {
            cx.counters.dropped_replayed += 1;
            return;
        }
        let is_usual = channel.route.address == from;
        self.doubted &= !(is_new && is_usual);
        self.path.is_answering |=
            matches!(kind, Kind::Control(Control::Ack { .. })) && !frame.envelope.ack_now;
        match channel.receive(frame, kind, consumer, cx) {
            Heard::Progress => self.progressed(cx.now),
            Heard::Nothing if is_new && !is_usual => self.heard_elsewhere(from, cx),
            Heard::Nothing => {}
            Heard::Nonsense => self.reset(Fault::BadReply, cx),
        }
    }

    /// Runs the timers and sends a batch. Returns when it should be called again, or `None` if
    /// the peer can be forgotten.
    #[inline]
    pub fn advance(
        &mut self,
        cx: &mut Context,
        discovery: &mut Discovery,
        wire: &mut impl Wire,
    ) -> Option<Nanos> {
        let is_reading =
            self.channel.as_ref().is_some_and(Channel::has_inbound) && self.read_stream(None, cx);
        if let Some(waited) = self.peer_timeout.expire(cx.now) {
            self.time_out(waited, cx, discovery);
        }
        if self.channel.is_some() && self.path.deadline() <= cx.now {
            self.probe_path(cx);
        }
        let rail = self.address.map_or(Rail::FIRST, |address| address.rail());
        if rail != Rail::FIRST && self.channel.is_some() {
            self.seek_better_rail(rail, cx);
        }
        let Some(channel) = &mut self.channel else {
            return self.advance_unopened(cx, discovery);
        };
        channel.transmit(&mut self.flows, cx, wire);
        cx.has_backlog |= channel.is_window_full();
        if !channel.is_waiting() && !self.doubted {
            self.peer_timeout = PeerTimeout::default();
        } else if !self.peer_timeout.is_running() {
            self.peer_timeout
                .start(cx.now, channel.timeout(self.peer_timeout.misses()));
        }
        if is_reading {
            return Some(cx.now);
        }
        Some(
            channel
                .deadline()
                .min(self.peer_timeout.deadline())
                .min(self.path.deadline()),
        )
    }

    /// Returns whether more may be waiting.
    pub fn read_stream(&mut self, consumer: Consumer<'_>, cx: &mut Context) -> bool {
        let Some(channel) = &mut self.channel else {
            return false;
        };
        let (heard, has_more) = channel.read_stream(consumer, cx);
        match heard {
            Heard::Progress => self.progressed(cx.now),
            Heard::Nothing => {}
            Heard::Nonsense => self.reset(Fault::BadReply, cx),
        }
        has_more
    }

    fn advance_unopened(&mut self, cx: &mut Context, discovery: &mut Discovery) -> Option<Nanos> {
        if !self.flows.is_empty() && !self.peer_timeout.is_running() {
            let misses = self.peer_timeout.misses();
            self.peer_timeout.start(
                cx.now,
                Nanos::millis(1).backed_off(misses, Nanos::millis(100)),
            );
            if self.address.is_none() && self.endpoint.is_daemon() {
                self.address = discovery.address(self.endpoint.node);
            }
            if let Some(address) = self.address {
                self.send_open(address, cx);
            }
            if self.address.is_none() || misses > 0 || !self.endpoint.is_daemon() {
                discovery.seek(self, cx);
            }
        }
        if self.flows.is_empty() {
            self.hold_offer(cx, discovery)
        } else {
            cx.has_backlog = true;
            Some(self.peer_timeout.deadline())
        }
    }

    /// Ends the channel, tells the peer so, and fails every operation.
    pub fn reset(&mut self, fault: Fault, cx: &mut Context) {
        if let Some(channel) = &self.channel {
            cx.outbox.push(channel.route, Control::Reset);
        }
        // When it is our own daemon that goes, the peer is not to blame for what was never sent.
        let unsent = match fault {
            Fault::DaemonGone => fault,
            _ => Fault::Unreachable,
        };
        self.close(fault, unsent, cx);
    }

    /// Operations that have not left fail too: one may be the flag for data that was lost.
    #[cold]
    fn close(&mut self, sent: Fault, unsent: Fault, cx: &mut Context) {
        if let Some(channel) = self.channel.take() {
            match sent {
                Fault::PeerLost => cx.counters.peers_lost += 1,
                _ => cx.counters.peers_reset += 1,
            }
            channel.end(sent, cx);
        }
        self.abandon_queued(|_| true, (sent, unsent), cx);
        self.address = self.address.filter(Address::is_neighbour);
        (self.path, self.peer_timeout, self.doubted) =
            (Path::default(), PeerTimeout::default(), false);
    }

    /// Our epoch: the channel's, or the one on offer if there is no channel.
    pub fn epoch(&self) -> Epoch {
        self.channel
            .as_ref()
            .map_or(self.offer, |channel| channel.route.source_epoch)
    }
}
