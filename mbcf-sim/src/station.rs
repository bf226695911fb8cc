//! The driver of one engine.
//!
//! It does no more than the engine's documentation asks, and sleeps whenever it may, so a lost
//! wake-up shows as a hang.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use mbcf_engine::{Engine, Nanos, Roster};
use mbcf_proto::TaskId;
use mbcf_proto::control::Presence;
use mbcf_proto::link::Address;
use mbcf_shm::wake::Events;

use crate::network::{FIRST_PORT, Link, Network, Packet, Tap};

/// How long a driver takes to come round its loop.
const TURN: Nanos = Nanos::micros(2);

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

impl Roster for Lanes {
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

pub(crate) struct Station {
    pub engine: Engine,
    pub stalled_until: Nanos,
    wake_at: Nanos,
    inbox: Vec<(Address, Vec<u8>)>,
    bells: Vec<TaskId>,
}

impl Station {
    pub fn new(engine: Engine) -> Self {
        let wake_at = engine.deadline();
        Self {
            engine,
            stalled_until: Nanos(0),
            wake_at,
            inbox: Vec::new(),
            bells: Vec::new(),
        }
    }

    pub fn due(&self) -> Nanos {
        self.wake_at.max(self.stalled_until)
    }

    pub fn wake(&mut self, now: Nanos) {
        self.wake_at = self.wake_at.min(now + TURN);
    }

    pub fn ring(&mut self, now: Nanos, task: TaskId) {
        self.bells.push(task);
        self.wake(now);
    }

    pub fn accept(&mut self, now: Nanos, packet: Packet) {
        if self.inbox.len() < INBOX {
            self.inbox.push((packet.from, packet.bytes));
        }
        self.wake(now);
    }

    /// Goes round the loop once, and returns the tasks that are told of completions.
    pub fn turn(
        &mut self,
        now: Nanos,
        network: &mut Network,
        (host, lane): (usize, u8),
    ) -> Vec<TaskId> {
        let (engine, mut woken) = (&mut self.engine, Vec::new());
        self.bells.drain(..).for_each(|task| engine.watch(task));
        for (from, frame) in self.inbox.drain(..) {
            engine.receive(now, from, &frame);
        }
        let is_busy = engine.advance(
            now,
            &mut Tap {
                network,
                now,
                host,
                lane,
            },
        );
        engine.drain_events(|task, _, events| {
            if events.contains(Events::COMPLETION) {
                woken.push(task);
            }
        });
        self.wake_at = if !is_busy && engine.rest() {
            engine.deadline()
        } else {
            now + TURN
        };
        assert!(self.wake_at > now, "an idle engine would spin");
        woken
    }
}
