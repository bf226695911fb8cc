//! Control messages on their way out. They are sent once; whoever needs one asks again.

mod egress;
mod route;

use mbcf_proto::TaskId;
use mbcf_proto::body::Tasks;
use mbcf_proto::control::Control;
use mbcf_proto::frame::{self, Envelope};
use mbcf_proto::link::{MAX_FRAME, Wire};

use crate::{Config, Counters};
use egress::Egress;
pub(crate) use route::Route;

/// Messages beyond this are dropped, so that a flood cannot make the queue grow.
const LIMIT: usize = 8192;

pub(crate) struct Outbox {
    holder: TaskId,
    blank: Envelope,
    queue: Vec<(Route, Control<'static>)>,
    buffer: Box<[u8]>,
    /// The bytes of commands in the frame that is being received, until it has been answered.
    pub credit: usize,
    pub egress: Egress,
}

impl Outbox {
    pub fn new(config: &Config) -> Self {
        Self {
            holder: config.endpoint.holder,
            blank: Envelope {
                cluster: config.cluster,
                node: config.endpoint.node,
                ..Envelope::default()
            },
            queue: Vec::new(),
            buffer: vec![0; MAX_FRAME].into(),
            credit: 0,
            egress: Egress::new(config),
        }
    }

    /// An envelope from this engine along `route`.
    #[inline]
    pub fn envelope(&self, route: &Route) -> Envelope {
        Envelope {
            source_epoch: route.source_epoch,
            target_epoch: route.target_epoch,
            ..self.blank
        }
    }

    /// Queues a message for an address that has not shown that it wants any. A datagram's sender
    /// can be forged, so on UDP each frame buys one message, no larger than itself.
    pub fn answer(&mut self, route: Route, message: Control<'static>, counters: &mut Counters) {
        let len = message.emit(&mut self.buffer) - frame::BODY;
        if route.address.is_udp() && len > std::mem::take(&mut self.credit) {
            counters.answers_withheld += 1;
        } else {
            self.push(route, message);
        }
    }

    /// Queues a message for a beacon, or for an address that has been proven.
    pub fn push(&mut self, route: Route, message: Control<'static>) {
        if self.queue.len() < LIMIT {
            self.queue.push((route, message));
        }
    }

    #[inline]
    pub fn flush(&mut self, wire: &mut impl Wire, counters: &mut Counters) {
        if !self.queue.is_empty() {
            self.send_queued(wire, counters);
        }
    }

    #[inline(never)]
    fn send_queued(&mut self, wire: &mut impl Wire, counters: &mut Counters) {
        for index in 0..self.queue.len() {
            let (route, message) = self.queue[index];
            self.send_now(wire, &route, &self.envelope(&route), &message, counters);
        }
        self.queue.clear();
    }

    /// Sends a message at once.
    pub fn send_now(
        &mut self,
        wire: &mut impl Wire,
        route: &Route,
        envelope: &Envelope,
        message: &Control<'_>,
        counters: &mut Counters,
    ) {
        frame::begin(&mut self.buffer, &Tasks::keyless(self.holder, route.holder));
        let end = message.emit(&mut self.buffer);
        let len = frame::enclose(&mut self.buffer, end, envelope);
        let frames = &mut [&mut self.buffer[..len]];
        self.egress.send(wire, route, frames, counters);
    }
}
