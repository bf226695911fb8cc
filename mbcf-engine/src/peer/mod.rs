//! Another engine that we talk to: opening a channel to it, and noticing when it has gone.

mod handshake;
mod path;
mod patience;
mod table;

use mbcf_proto::control::{Control, Presence};
use mbcf_proto::frame::{Frame, Kind};
use mbcf_proto::link::{Address, Wire};
use mbcf_proto::{Endpoint, Epoch, Fault, Serial};

use crate::Nanos;
use crate::channel::{Channel, Heard};
use crate::context::Context;
use crate::directory::Directory;
use crate::flows::Flows;
use crate::outbox::Route;
use path::Path;
use patience::Patience;
pub(crate) use table::PeerTable;

/// After this many timeouts in a row, the peer's daemon is asked where it is and how it does.
const SUSPICIOUS: u32 = 4;

/// The state of a connection, for operators.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerReport {
    /// Who it is.
    pub endpoint: Endpoint,
    /// Where it is.
    pub address: Address,
    /// The size of frame in use.
    pub frame_size: usize,
    /// The congestion window, in frames.
    pub window: usize,
    /// The smoothed round trip, once measured.
    pub round_trip: Option<Nanos>,
    /// Timeouts since it last answered.
    pub misses: u32,
    /// Frames sent to it again, wrapping.
    pub retransmits: u32,
    /// The largest frame that it says it takes.
    pub their_frame_size: Option<u32>,
    /// Larger frames are still being tried.
    pub is_probing: bool,
}

#[derive(Debug)]
pub(crate) struct Peer {
    pub endpoint: Endpoint,
    pub flows: Flows,
    address: Option<Address>,
    channel: Option<Channel>,
    /// Our epoch for the next channel.
    offer: Epoch,
    /// What the last OPEN from outside the channel said. It counts only for a channel with that
    /// epoch, since it may be a replay from a life in which the peer had another link.
    caller: Option<(Epoch, Path)>,
    path: Path,
    patience: Patience,
    /// It may have gone, and is to be asked although nothing is owed.
    doubted: bool,
    /// With no channel and nothing to send, it is kept until then in case it takes our offer.
    kept_until: Nanos,
    /// When to ask, meanwhile, whether it is a lane that has been stopped.
    ask_at: Nanos,
}

impl Peer {
    fn new(endpoint: Endpoint, cx: &mut Context) -> Self {
        let is_neighbour = endpoint.node == cx.config.endpoint.node;
        Self {
            endpoint,
            flows: Flows::default(),
            address: is_neighbour.then(|| Address::Neighbour(endpoint.holder.lane().0)),
            channel: None,
            offer: cx.fresh_epoch(),
            caller: None,
            path: Path::default(),
            patience: Patience::default(),
            doubted: false,
            kept_until: Nanos(0),
            ask_at: Nanos::NEVER,
        }
    }

    pub fn report(&self) -> Option<PeerReport> {
        self.channel.as_ref().map(|channel| PeerReport {
            endpoint: self.endpoint,
            address: channel.route.address,
            frame_size: channel.sender.frame_size(),
            window: channel.sender.window(),
            round_trip: channel.sender.round_trip(),
            misses: self.patience.misses(),
            retransmits: channel.sender.repeats(Serial(channel.route.source_epoch.0)),
            their_frame_size: self.path.their_frame_size(),
            is_probing: self.path.deadline() != Nanos::NEVER,
        })
    }

    /// Whether anything is queued for it or owed by it.
    pub fn is_waiting(&self) -> bool {
        !self.flows.is_empty() || self.channel.as_ref().is_some_and(Channel::is_waiting)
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

    #[inline]
    fn receive_on_channel(
        &mut self,
        from: Address,
        frame: &Frame<'_>,
        kind: &Kind<'_>,
        cx: &mut Context,
    ) {
        let Some(channel) = &mut self.channel else {
            return;
        };
        self.doubted = false;
        match channel.receive(frame, kind, cx) {
            Heard::Progress => {
                self.patience = Patience::default();
                if channel.route.address != from {
                    self.relocate(from);
                }
            }
            // If it has moved, our acknowledgements go astray and all that it sends is a repeat.
            // A repeat could be a replay too, so its daemon is asked.
            Heard::Nothing if channel.route.address != from => self.seek_at(from, cx),
            Heard::Nothing => {}
            Heard::Nonsense => self.reset(Fault::BadReply, cx),
        }
    }

    /// Takes in the answer to a SEEK, which quotes our epoch.
    pub fn found(&mut self, address: Address, presence: Presence, quoted: Epoch, cx: &mut Context) {
        if quoted != self.epoch() {
            return;
        }
        match presence {
            Presence::Absent => return self.close(Fault::PeerReset, Fault::NoSuchTask, cx),
            Presence::Stalled => {
                self.patience.excuse();
                self.keep_offer(cx);
            }
            Presence::Running => {}
        }
        if self.address != Some(address) && !matches!(address, Address::Neighbour(_)) {
            self.relocate(address);
            if self.channel.is_none() && !self.flows.is_empty() {
                self.send_open(address, cx);
            }
        }
    }

    /// Asks the daemon at `address` about the peer, if we are looking for it.
    pub fn seek_at(&self, address: Address, cx: &mut Context) {
        let route = Route {
            source_epoch: self.epoch(),
            ..Route::daemon(address)
        };
        cx.outbox.push(
            route,
            Control::Seek {
                about: self.endpoint,
            },
        );
    }

    /// Runs the timers and sends a batch. Returns when it should be called again, or `None` if
    /// the peer can be forgotten.
    #[inline]
    pub fn advance(
        &mut self,
        cx: &mut Context,
        directory: &mut Directory,
        wire: &mut impl Wire,
    ) -> Option<Nanos> {
        if let Some(waited) = self.patience.expire(cx.now) {
            self.time_out(waited, cx, directory);
        }
        if self.channel.is_some() && self.path.deadline() <= cx.now {
            self.probe_path(cx);
        }
        let Some(channel) = &mut self.channel else {
            return self.advance_unopened(cx, directory);
        };
        channel.transmit(&mut self.flows, cx, wire);
        if !channel.is_waiting() && !self.doubted {
            self.patience = Patience::default();
        } else if !self.patience.is_running() {
            self.patience
                .start(cx.now, channel.sender.timeout(self.patience.misses()));
        }
        Some(
            channel
                .deadline()
                .min(self.patience.deadline())
                .min(self.path.deadline()),
        )
    }

    fn advance_unopened(&mut self, cx: &mut Context, directory: &mut Directory) -> Option<Nanos> {
        if !self.flows.is_empty() && !self.patience.is_running() {
            let misses = self.patience.misses();
            self.patience.start(
                cx.now,
                Nanos::millis(1).backed_off(misses, Nanos::millis(100)),
            );
            if self.address.is_none() && self.endpoint.is_daemon() {
                self.address = directory.address(self.endpoint.node);
            }
            if let Some(address) = self.address {
                self.send_open(address, cx);
            }
            if self.address.is_none() || misses > 0 || !self.endpoint.is_daemon() {
                directory.seek(self, cx);
            }
        }
        if self.flows.is_empty() {
            self.hold_offer(cx, directory)
        } else {
            Some(self.patience.deadline())
        }
    }

    #[cold]
    fn time_out(&mut self, waited: Nanos, cx: &mut Context, directory: &mut Directory) {
        if waited >= cx.config.peer_timeout {
            if self.is_waiting() {
                log::warn!("{} does not answer; its operations fail", self.endpoint);
            }
            return self.reset(Fault::PeerLost, cx);
        }
        let Some(channel) = &mut self.channel else {
            return;
        };
        cx.counters.timeouts += 1;
        if !channel.sender.probe(self.patience.misses()) {
            channel.ping();
        }
        if self.patience.misses() >= SUSPICIOUS {
            directory.seek(self, cx);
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
        while let Some(ticket) = self.flows.front() {
            let (operation, _) = cx.tasks.operation(ticket);
            let fault = if operation.has_begun() { sent } else { unsent };
            self.flows.pop(operation.next);
            cx.tasks.abandon(ticket, fault, &mut cx.counters);
        }
        self.address = self
            .address
            .filter(|address| matches!(address, Address::Neighbour(_)));
        (self.path, self.patience, self.doubted) = (Path::default(), Patience::default(), false);
    }

    fn relocate(&mut self, address: Address) {
        self.address = Some(address);
        if let Some(channel) = &mut self.channel {
            channel.route.address = address;
        }
    }

    /// Our epoch: the channel's, or the one on offer if there is no channel.
    pub fn epoch(&self) -> Epoch {
        self.channel
            .as_ref()
            .map_or(self.offer, |channel| channel.route.source_epoch)
    }
}
