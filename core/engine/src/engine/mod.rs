//! The engine's face: what a driver calls.

mod admin;
mod attention;
mod dispatch;
mod ingress;
mod inject;
mod strangers;

use mbcf_proto::control::Capacity;
use mbcf_proto::link::{Address, MAX_FRAME, Wire};
use mbcf_proto::{Endpoint, Fault, Key, NodeId, TaskId};
use mbcf_shm::port::Port;
use mbcf_shm::wake::Events;

use crate::context::Context;
use crate::peer::{Discovery, Peer, PeerTable};
use crate::send::{Intake, Local, Queues, send_copy_legs};
use crate::{
    AddressSpace, ChannelFigures, Config, Consumer, Counters, Duplicate, LaneTable, Limits, Nanos,
    Streams, User,
};
pub use admin::TaskReport;
use strangers::Strangers;
pub use strangers::{Mismatch, Stranger};

/// One lane's logic.
///
/// A driver loops: [`receive`](Self::receive) for each frame that has come,
/// [`advance`](Self::advance), then [`drain_events`](Self::drain_events). It may sleep until the
/// [`deadline`](Self::deadline) once [`rest`](Self::rest) has agreed, and calls
/// [`watch`](Self::watch) when a task rings its bell.
pub struct Engine {
    cx: Context,
    peers: PeerTable,
    discovery: Discovery,
    strangers: Strangers,
    /// Room for a sealed frame once it has been opened.
    opened: Box<[u8]>,
    intake: Intake,
    local: Local,
    deadline: Nanos,
}

/// When the engine must advance after a frame.
enum Urgency {
    Now,
    NextTurn,
}

impl Engine {
    /// Starts an engine at the time `now`.
    pub fn new(config: Config, lane_table: Box<dyn LaneTable>, now: Nanos) -> Self {
        let is_sealed = !config.keyring.secrets().is_empty();
        let cx = Context::new(config, now);
        Self {
            opened: vec![0; usize::from(is_sealed) * MAX_FRAME].into(),
            discovery: Discovery::new(&cx, lane_table),
            cx,
            peers: PeerTable::default(),
            strangers: Strangers::default(),
            intake: Intake::default(),
            local: Local::default(),
            deadline: now,
        }
    }

    /// Replaces the default limits.
    pub fn set_limits(&mut self, limits: Limits) {
        self.cx.limits = limits;
    }

    /// Lets large payloads go on streams. The driver must then call [`Engine::poll_streams`] too.
    pub fn set_streams(&mut self, streams: Box<dyn Streams>) {
        self.cx.streams.enable(streams);
    }

    /// Sets the fewest bytes that go on a stream, which is at least 64.
    pub fn set_stream_threshold(&mut self, bytes: usize) {
        self.cx.streams.set_threshold(bytes);
    }

    /// Tries for a stream to a node's daemon, if there is a channel, so that its report shows
    /// whether one can be had.
    pub fn try_stream(&mut self, node: NodeId) {
        let peer = self.peers.get(Endpoint::daemon(node));
        peer.and_then(Peer::channel)
            .into_iter()
            .for_each(|channel| channel.try_stream());
        self.deadline = Nanos(0);
    }

    /// Takes in what has happened to the streams. Returns whether anything had.
    #[inline]
    pub fn poll_streams(&mut self, now: Nanos, consumer: Consumer<'_>) -> bool {
        let has_events = !self.cx.streams.is_empty() && self.cx.streams.poll(now);
        if has_events {
            self.take_stream_events(now, consumer);
        }
        has_events
    }

    fn take_stream_events(&mut self, now: Nanos, consumer: Consumer<'_>) {
        (self.cx.now, self.deadline) = (now, Nanos(0));
        while let Some((peer, id, event)) = self.cx.streams.take_event() {
            if let Some(peer) = self.peers.get(peer)
                && let Some(channel) = peer.channel()
            {
                channel.stream_event(id, event, &mut self.cx);
                // The advance that would read it has no consumer.
                if consumer.is_some() {
                    peer.read_stream(consumer, &mut self.cx);
                }
            }
        }
    }

    /// Closes the streams that have been unused for too long.
    #[cold]
    fn retire_streams(&mut self) {
        for (peer, id) in self.cx.streams.sweep(self.cx.now) {
            if let Some(channel) = self.peers.get(peer).and_then(Peer::channel) {
                channel.retire_stream(id, &mut self.cx);
            }
        }
        self.deadline = Nanos(0);
    }

    /// Serves a new task, or returns `None` if every seat is taken.
    pub fn attach(&mut self, port: Port, key: Key) -> Option<TaskId> {
        let id = self.cx.tasks.insert(self.cx.config.endpoint, port, key)?;
        self.watch(id);
        Some(id)
    }

    /// Serves the daemon's own task, [`TaskId::SERVICE`], which exchanges WTASKQ with its like on
    /// other nodes. Call it before any other task attaches.
    pub fn attach_service(&mut self, port: Port) {
        let task = self.cx.tasks.seat(TaskId::SERVICE, port, Key::default());
        (task.privileged, task.user) = (true, User::SERVICE);
        task.memory.gate.reserve();
    }

    /// Says whose a task is. Until then it is user 0's.
    pub fn set_user(&mut self, task: TaskId, user: User) {
        self.intake.tries.sweep(self.cx.now);
        self.intake.ordered_tries.sweep(self.cx.now);
        if let Some(task) = self.cx.tasks.get_mut(task) {
            task.user = user;
        }
    }

    /// Lets a task send kernel commands.
    pub fn grant_privilege(&mut self, task: TaskId) {
        if let Some(task) = self.cx.tasks.get_mut(task) {
            task.privileged = true;
        }
    }

    /// Has STOP and COPY refused for a task whose key is public.
    pub fn forbid_stop(&mut self, task: TaskId) {
        if let Some(task) = self.cx.tasks.get_mut(task) {
            task.memory.gate.is_unstoppable = true;
        }
    }

    /// Has a task's operations wait this long for a silent peer, if that is longer than
    /// [`Config::peer_timeout`].
    pub fn set_peer_timeout(&mut self, task: TaskId, timeout: Nanos) {
        if let Some(task) = self.cx.tasks.get_mut(task) {
            task.peer_timeout = timeout;
        }
    }

    /// Changes the key that a task's peers must give.
    pub fn set_key(&mut self, task: TaskId, key: Key) {
        if let Some(task) = self.cx.tasks.get_mut(task) {
            task.key = key;
        }
    }

    /// Stops serving a task's memory. What it had handed in is still delivered, for as long as
    /// [`Config::peer_timeout`].
    pub fn detach(&mut self, task: TaskId) {
        if self.cx.tasks.get(task).is_some() {
            let mut queues = Queues {
                peers: &mut self.peers,
                local: &mut self.local,
            };
            self.intake.drain(task, &mut queues, &mut self.cx);
            self.intake.departures.close(task, &mut self.cx);
            self.deadline = Nanos(0);
        }
    }

    /// An attached task's regions.
    pub fn space(&mut self, task: TaskId) -> Option<&mut AddressSpace> {
        Some(&mut self.cx.tasks.get_mut(task)?.memory.space)
    }

    /// Takes in a frame. Nothing in it is trusted.
    #[inline]
    pub fn receive(&mut self, now: Nanos, from: Address, frame: &[u8], consumer: Consumer<'_>) {
        self.cx.now = now;
        if !from.is_neighbour() {
            self.cx.counters.frames_received += 1;
            self.cx.counters.bytes_received += frame.len() as u64;
        }
        // A frame that needs no answer reaches its task first, and the timers are set in the next turn.
        let due = match self.admit(from, frame, consumer) {
            Urgency::Now => Nanos(0),
            Urgency::NextTurn => now + Nanos(1),
        };
        self.deadline = self.deadline.min(due);
    }

    /// Takes in the tasks' requests, runs the timers, and sends a batch of frames to each peer
    /// that has any. Returns whether there were requests, or more can be done at once.
    #[inline]
    pub fn advance(&mut self, now: Nanos, wire: &mut impl Wire) -> bool {
        self.cx.now = now;
        if now >= self.cx.streams.sweep_at() {
            self.retire_streams();
        }
        let cx = &mut self.cx;
        let mut queues = Queues {
            peers: &mut self.peers,
            local: &mut self.local,
        };
        let requests = self.intake.poll(&mut queues, cx);
        if !requests && now < self.deadline {
            return false;
        }
        let departures_due = self.intake.departures.advance(&mut queues, cx);
        if !queues.local.flows.is_empty() {
            queues.local.run(cx);
        }
        if !cx.tasks.copy_jobs.get_mut().is_empty() {
            send_copy_legs(&mut queues, &mut self.intake, cx);
        }
        // A channel's first frames must not overtake the ACCEPT that tells the peer of it.
        cx.outbox.flush(wire, &mut cx.counters);
        cx.has_backlog = false;
        let peers_due = self.peers.advance(cx, &mut self.discovery, wire);
        self.deadline = peers_due
            .min(departures_due)
            .min(cx.streams.sweep_at())
            .min(self.discovery.advance(cx));
        cx.outbox.flush(wire, &mut cx.counters);
        if !self.local.flows.is_empty() || cx.tasks.copy_jobs.get_mut().is_due() {
            self.deadline = now;
        }
        requests || self.deadline <= now
    }

    /// Whether the last [`Engine::advance`] left small operations unsent, which go when the peer has
    /// answered.
    #[inline]
    pub fn has_backlog(&self) -> bool {
        self.cx.has_backlog
    }

    /// When [`Engine::advance`] must be called even if nothing arrives.
    #[inline]
    pub fn deadline(&self) -> Nanos {
        self.deadline
    }

    /// Tells what has happened to each task since the last call, so that it can be woken.
    #[inline]
    pub fn drain_events(&mut self, mut each: impl FnMut(TaskId, &Port, Events)) {
        self.cx.tasks.drain_events(|task, events| {
            // It is likely to answer, and may be waiting for the daemon's turn to end.
            if events.contains(Events::QUEUE) && !task.closing {
                self.intake.watch(task, self.cx.now);
            }
            each(task.id, &task.memory.port, events);
        });
    }

    /// A task that has been detached for misusing its port.
    #[inline]
    pub fn take_expelled(&mut self) -> Option<TaskId> {
        self.intake.expelled.pop()
    }

    /// Another daemon that has been heard using our node number.
    #[inline]
    pub fn take_duplicate(&mut self) -> Option<Duplicate> {
        self.discovery.duplicate.take()
    }

    /// The link has changed: its address, perhaps, or what it can receive.
    pub fn link_changed(&mut self, link: Capacity) {
        let cx = &mut self.cx;
        let shrunk = link.frame < std::mem::replace(&mut cx.config.link, link).frame;
        self.peers.for_all(
            |peer| match shrunk && peer.endpoint.node != cx.config.endpoint.node {
                true => peer.prove_path_again(cx),
                false => peer.search_path(),
            },
        );
        self.discovery.reannounce(cx);
        self.deadline = Nanos(0);
    }

    /// Starts to leave: makes sure that every peer learns which of its commands were carried out.
    /// Keep driving the engine until it [`is_settled`](Self::is_settled), or for as long as you can.
    pub fn wind_down(&mut self) {
        self.peers.for_channels(|it| it.confirm_done(&mut self.cx));
        self.deadline = Nanos(0);
    }

    /// Whether nothing is queued, and no peer owes us anything.
    pub fn is_settled(&self) -> bool {
        self.local.flows.is_empty()
            && !self.cx.tasks.copy_jobs.borrow().is_due()
            && !self.peers.iter().any(Peer::is_waiting)
    }

    /// Ends every channel, so that peers need not wait to find that we have gone. Operations that
    /// had been sent fail with `fault`.
    pub fn leave(&mut self, fault: Fault, wire: &mut impl Wire) {
        let cx = &mut self.cx;
        self.peers.for_all(|peer| {
            peer.channel()
                .into_iter()
                .for_each(|channel| channel.send_ack(cx, wire));
            peer.reset(fault, cx);
            cx.outbox.flush(wire, &mut cx.counters);
        });
    }

    /// The totals so far.
    pub fn counters(&self) -> &Counters {
        &self.cx.counters
    }

    /// The other nodes that have announced themselves.
    pub fn nodes(&self) -> impl ExactSizeIterator<Item = (NodeId, Address)> {
        self.discovery.nodes()
    }

    /// The open channels, and where each leads.
    pub fn peers(&self) -> impl Iterator<Item = (Address, ChannelFigures)> {
        let config = &self.cx.config;
        self.peers.iter().filter_map(|peer| peer.figures(config))
    }
}
