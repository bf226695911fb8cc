//! Another engine that we talk to: opening a channel to it, and noticing when it has gone.
//!
//! A channel is named by two epochs, one chosen by each end and never used again. Each end always
//! has one fresh epoch on offer. A frame that quotes the offer proves that its sender heard it, so
//! only such a frame can open a channel or replace one; an old frame, replayed, cannot.

mod path;
mod patience;
mod table;

use mbcf_proto::control::{Capacity, Control, Presence};
use mbcf_proto::frame::{Frame, Kind};
use mbcf_proto::link::{Address, Wire};
use mbcf_proto::{Endpoint, Epoch, Fault};

use crate::channel::{Channel, Heard, Windows};
use crate::context::Context;
use crate::directory::Directory;
use crate::flows::Flows;
use crate::outbox::Route;
use crate::{Config, Nanos};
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
}

#[derive(Debug)]
pub(crate) struct Peer {
    pub endpoint: Endpoint,
    pub flows: Flows,
    address: Option<Address>,
    channel: Option<Channel>,
    /// Our epoch for the next channel.
    offer: Epoch,
    /// What it last said it can receive.
    capacity: Option<Capacity>,
    path: Path,
    patience: Patience,
    /// It may have gone, and is to be asked although nothing is owed.
    doubted: bool,
    /// With no channel and nothing to send, it is kept until then in case it takes our offer.
    kept_until: Nanos,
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
            capacity: None,
            path: Path::default(),
            patience: Patience::default(),
            doubted: false,
            kept_until: Nanos(0),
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

    /// Takes in a frame from the peer. Returns false if it belongs to no channel that we have.
    #[inline]
    pub fn receive(
        &mut self,
        from: Address,
        frame: &Frame<'_>,
        kind: &Kind<'_>,
        cx: &mut Context,
    ) -> bool {
        let (theirs, ours) = (frame.envelope.source_epoch, frame.envelope.target_epoch);
        let current = self.channel.as_ref().map(|channel| channel.route);
        let current = current.filter(|route| route.target_epoch == theirs);
        let is_current = current.is_some_and(|route| route.source_epoch == ours);
        match *kind {
            Kind::Control(Control::Reset) if is_current => {
                self.close(Fault::PeerReset, Fault::Unreachable, cx)
            }
            Kind::Control(Control::Reset) => return false,
            Kind::Control(Control::Open { capacity, size, .. }) => {
                let route = Route {
                    source_epoch: current.map_or(self.offer, |route| route.source_epoch),
                    ..Route::back(from, frame)
                };
                cx.outbox.push(
                    route,
                    Control::Accept {
                        capacity: cx.capacity(from),
                        size,
                    },
                );
                self.kept_until = cx.now + cx.config.peer_timeout;
                // One Ethernet segment passes the same sizes both ways. Routes may not.
                self.learn(
                    capacity,
                    if matches!(from, Address::Udp(_)) {
                        0
                    } else {
                        size
                    },
                    cx,
                );
            }
            _ if !is_current && (ours != self.offer || theirs == Epoch(0)) => return false,
            Kind::Control(Control::Accept { capacity, size }) => {
                self.capacity = Some(capacity);
                if !is_current {
                    self.open(from, theirs, cx);
                }
                self.learn(capacity, size, cx);
            }
            _ => {
                if !is_current {
                    self.open(from, theirs, cx);
                }
                self.receive_on_channel(from, frame, kind, cx);
            }
        }
        true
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
            Presence::Stalled => self.patience.excuse(),
            Presence::Running => {}
        }
        if self.address != Some(address) && !matches!(address, Address::Neighbour(_)) {
            self.relocate(address);
            if self.channel.is_none() {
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
            (cx.now < self.kept_until).then_some(self.kept_until)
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
        self.close(fault, Fault::Unreachable, cx);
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

    /// Starts a channel with our offer, in place of any that the peer has forgotten.
    #[cold]
    fn open(&mut self, address: Address, theirs: Epoch, cx: &mut Context) {
        if self.channel.is_some() {
            self.close(Fault::PeerReset, Fault::Unreachable, cx);
        }
        self.address = Some(address);
        let route = Route {
            address,
            holder: self.endpoint.holder,
            source_epoch: std::mem::replace(&mut self.offer, cx.fresh_epoch()),
            target_epoch: theirs,
        };
        let windows = Windows {
            ours: cx.capacity(address).window as usize,
            theirs: self.capacity.map_or(1, |capacity| capacity.window as usize),
        };
        let size = self.path.size(self.frame_limit(address, cx)) as usize;
        self.channel = Some(Channel::new(self.endpoint, route, size, windows));
        self.patience = Patience::default();
        cx.counters.channels_opened += 1;
    }

    /// Notes what the peer can receive, and that frames of `size` bytes reach it.
    fn learn(&mut self, capacity: Capacity, size: u32, cx: &Context) {
        if self
            .capacity
            .replace(capacity)
            .is_some_and(|before| before.frame < capacity.frame)
        {
            self.path.restart();
        }
        self.path.prove(size);
        if let Some(address) = self.channel.as_ref().map(|channel| channel.route.address) {
            let size = self.path.size(self.frame_limit(address, cx)) as usize;
            self.channel
                .iter_mut()
                .for_each(|channel| channel.sender.set_frame_size(size));
        }
    }

    fn relocate(&mut self, address: Address) {
        self.address = Some(address);
        if let Some(channel) = &mut self.channel {
            channel.route.address = address;
        }
    }

    /// The largest frame that both ends take.
    fn frame_limit(&self, address: Address, cx: &Context) -> u32 {
        let theirs = self.capacity.map_or(u32::MAX, |capacity| capacity.frame);
        cx.capacity(address)
            .frame
            .min(theirs)
            .max(Config::MIN_FRAME)
            / 4
            * 4
    }

    /// Our epoch: the channel's, or the one on offer if there is no channel.
    pub fn epoch(&self) -> Epoch {
        self.channel
            .as_ref()
            .map_or(self.offer, |channel| channel.route.source_epoch)
    }

    /// A full-sized OPEN, so that the usual path is proven at once, then one that surely passes.
    fn send_open(&self, address: Address, cx: &mut Context) {
        for size in [self.frame_limit(address, cx), 0] {
            cx.outbox.push(
                self.open_route(address),
                self.open_message(address, size, cx),
            );
        }
    }

    fn probe_path(&mut self, cx: &mut Context) {
        let Some(address) = self.address else { return };
        let (mut path, limit) = (
            std::mem::take(&mut self.path),
            self.frame_limit(address, cx),
        );
        path.search(limit, cx.now, |size| {
            cx.outbox.push(
                self.open_route(address),
                self.open_message(address, size, cx),
            );
        });
        self.path = path;
    }

    fn open_route(&self, address: Address) -> Route {
        Route {
            holder: self.endpoint.holder,
            source_epoch: self.epoch(),
            ..Route::daemon(address)
        }
    }

    fn open_message(&self, address: Address, size: u32, cx: &Context) -> Control<'static> {
        Control::Open {
            node: self.endpoint.node,
            capacity: cx.capacity(address),
            size,
        }
    }
}
