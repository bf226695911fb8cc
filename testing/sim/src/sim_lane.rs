//! The driver of one engine.
//!
//! It does no more than the engine's documentation asks, and sleeps whenever it may, so a lost
//! wake-up shows as a hang.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use mbcf_engine::{Consumer, Engine, LaneTable, Nanos};
use mbcf_proto::TaskId;
use mbcf_proto::control::Presence;
use mbcf_proto::link::Address;
use mbcf_shm::wake::{Events, Rest};
use mdir::{Client, ClientAction, Response, Service};

use crate::cluster::Booking;
use crate::network::{FIRST_PORT, Link, Packet, Tap};

/// The frames that a receive ring holds.
const INBOX: usize = 1024;

/// A host's direct lanes, each with the time until which it is stopped.
#[derive(Clone)]
pub(crate) struct Lanes {
    link: Link,
    holders: Arc<Mutex<BTreeMap<TaskId, Nanos>>>,
}

impl Lanes {
    pub fn new(link: Link) -> Self {
        Self {
            link,
            holders: Arc::default(),
        }
    }

    pub fn set(&self, holder: TaskId, stalled_until: Option<Nanos>) {
        let mut holders = self.holders.lock().unwrap();
        match stalled_until {
            Some(until) => holders.insert(holder, until),
            None => holders.remove(&holder),
        };
    }
}

impl LaneTable for Lanes {
    fn presence(&mut self, holder: TaskId, now: Nanos) -> (Presence, u16) {
        let port = match self.link {
            Link::Ethernet => 0,
            Link::Udp => FIRST_PORT + u16::from(holder.lane().0),
        };
        match self.holders.lock().unwrap().get(&holder) {
            None => (Presence::Absent, 0),
            Some(until) if now < *until => (Presence::Stalled, port),
            Some(_) => (Presence::Running, port),
        }
    }
}

pub(crate) struct SimLane {
    pub engine: Engine,
    pub service: Option<Service>,
    pub stalled_until: Nanos,
    pub booking: Booking,
    /// The live tasks that it serves, by their index in the cluster.
    pub tasks: BTreeMap<TaskId, usize>,
    /// The tasks that have rung.
    pub bells: Vec<TaskId>,
    inbox: Vec<(Address, Vec<u8>)>,
}

impl SimLane {
    pub fn new(engine: Engine, service: Option<Service>) -> Self {
        Self {
            engine,
            service,
            stalled_until: Nanos(0),
            booking: Booking::default(),
            tasks: BTreeMap::new(),
            bells: Vec::new(),
            inbox: Vec::new(),
        }
    }

    pub fn directory(&mut self) -> (&mut Service, &Engine) {
        let service = self.service.as_mut();
        (service.expect("it has a directory"), &self.engine)
    }

    pub fn accept(&mut self, packet: Packet) {
        if self.inbox.len() < INBOX {
            self.inbox.push((packet.from, packet.bytes));
        }
    }

    /// Goes round the loop once, and has the tasks `reap` that are told of completions. Returns
    /// until when it sleeps, if it may.
    pub fn turn(
        &mut self,
        tap: &mut Tap<'_>,
        consumer: Consumer<'_>,
        answers: &mut BTreeMap<Client, Response>,
        mut reap: impl FnMut(usize),
    ) -> Option<Nanos> {
        let (engine, now) = (&mut self.engine, tap.now);
        if let Some(service) = self.service.as_mut().filter(|it| it.due() <= now) {
            service.advance(engine, now);
            while let Some(client_action) = service.client_action(engine) {
                if let ClientAction::Reply(client, response) = client_action {
                    assert_eq!(answers.insert(client, response), None);
                }
            }
        }
        self.bells.drain(..).for_each(|task| engine.watch(task));
        for (from, frame) in self.inbox.drain(..) {
            engine.receive(now, from, &frame, consumer);
        }
        engine.poll_streams(now, consumer);
        let is_busy = engine.advance(now, tap);
        engine.drain_events(|task, _, events| {
            if let (TaskId::SERVICE, Some(service)) = (task, &mut self.service) {
                service.mark_due();
            } else if events.contains(Events::COMPLETION) {
                self.tasks.get(&task).inspect(|index| reap(**index));
            }
        });
        let service_due = self.service.as_ref().map_or(Nanos::NEVER, Service::due);
        if is_busy || service_due <= now || !engine.rest(Rest::Sleep, |_| ()) {
            engine.resume();
            return None;
        }
        assert!(engine.deadline() > now, "an idle engine would spin");
        Some(engine.deadline().min(service_due))
    }
}
