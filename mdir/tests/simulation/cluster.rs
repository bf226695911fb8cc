//! Nodes on a seeded network that delays, refuses and partitions, in virtual time.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use fastrand::Rng;
use mbcf_proto::{NodeId, TaskId};
use mdir::{
    Caller, Client, ClientAction, Config, Entry, Flags, Name, Node, Output, Request, Response,
};

pub const PEER_TIMEOUT: Duration = Duration::from_secs(10);
const CENSUS: Duration = Duration::from_millis(250);
const MEMBERSHIP: Duration = Duration::from_secs(20);

enum Event {
    /// A message from one life of a node reaches another, or is tried again.
    Arrive {
        from: usize,
        life: u64,
        to: usize,
        bytes: Vec<u8>,
        sent_at: Duration,
    },
    Receipt {
        from: usize,
        life: u64,
        to: usize,
        delivered: bool,
    },
    Census,
}

struct Host {
    node: Node,
    life: u64,
    due: Option<Duration>,
    heard: BTreeMap<usize, Duration>,
}

pub struct Cluster {
    pub random: Rng,
    pub now: Duration,
    /// Hosts reach each other if they are on the same side.
    pub sides: Vec<bool>,
    /// One host does not hear the announcements of the other.
    pub deaf: Option<(usize, usize)>,
    /// Every message that was sent.
    pub traffic: Vec<(usize, Vec<u8>)>,
    /// The most outputs that one call gave.
    pub most_outputs: usize,
    /// For the hosts that start from now on.
    pub user_limit: usize,
    hosts: Vec<Option<Host>>,
    events: BTreeMap<(Duration, u64), Event>,
    replies: HashMap<Client, Response>,
    serial: u64,
}

pub fn set(name: impl Into<Name>, flags: Flags) -> Request {
    Request::Set {
        name: name.into(),
        owner: TaskId(1),
        flags,
        contents: None,
    }
}

impl Cluster {
    /// Starts the first `running` of `size` hosts.
    pub fn new(seed: u64, size: usize, running: usize) -> Self {
        let mut cluster = Self {
            random: Rng::with_seed(seed),
            now: Duration::ZERO,
            sides: vec![false; size],
            deaf: None,
            traffic: Vec::new(),
            most_outputs: 0,
            user_limit: mdir::MAX_ENTRIES,
            hosts: (0..size).map(|_| None).collect(),
            events: BTreeMap::new(),
            replies: HashMap::new(),
            serial: 0,
        };
        (0..running).for_each(|host| cluster.start(host));
        cluster.schedule(Duration::ZERO, Event::Census);
        cluster
    }

    /// Starts or restarts a host, whose clock may be an hour wrong.
    pub fn start(&mut self, host: usize) {
        let node = Node::new(Config {
            node: NodeId(host as u32),
            boot: self.random.u64(..),
            started: self.now,
            started_on: self.now + Duration::from_secs(self.random.u64(..3600)),
            peer_timeout: PEER_TIMEOUT,
            has_broadcast: true,
            user_limit: self.user_limit,
            cache_limit: mdir::CACHE_BYTES,
        });
        let life = self.client().0;
        self.hosts[host] = Some(Host {
            node,
            life,
            due: None,
            heard: BTreeMap::new(),
        });
    }

    pub fn kill(&mut self, host: usize) {
        self.hosts[host] = None;
    }

    pub fn client(&mut self) -> Client {
        self.serial += 1;
        Client(self.serial)
    }

    /// Calls a host's node, if it runs, and then does as a daemon would.
    pub fn drive(&mut self, index: usize, call: impl FnOnce(&mut Node, Duration)) {
        let Some(host) = &mut self.hosts[index] else {
            return;
        };
        let (now, life) = (self.now, host.life);
        call(&mut host.node, now);
        host.due = host.node.advance(now);
        let outputs: Vec<_> = std::iter::from_fn(|| host.node.output()).collect();
        self.most_outputs = self.most_outputs.max(outputs.len());
        for output in outputs {
            match output {
                Output::Send(to, bytes) => {
                    assert!(bytes.len() <= mdir::MAX_MESSAGE);
                    self.traffic.push((index, bytes.clone()));
                    let (delay, sent_at) = (self.delay(), self.now);
                    self.schedule(
                        delay,
                        Event::Arrive {
                            from: index,
                            life,
                            to: to.0 as usize,
                            bytes,
                            sent_at,
                        },
                    );
                }
                Output::ClientAction(ClientAction::Reply(client, response)) => {
                    assert!(self.replies.insert(client, response).is_none())
                }
                Output::ClientAction(ClientAction::Seal { .. }) => {}
            }
        }
    }

    pub fn ask(&mut self, host: usize, client: Client, request: Request) {
        self.ask_as(host, Caller { client, uid: 0 }, request);
    }

    pub fn ask_as(&mut self, host: usize, caller: Caller, request: Request) {
        self.drive(host, |node, now| {
            assert!(node.request(now, caller, request))
        });
    }

    #[track_caller]
    pub fn answer(&mut self, client: Client) -> Response {
        let deadline = self.now + PEER_TIMEOUT * 3;
        loop {
            if let Some(response) = self.replies.remove(&client) {
                return response;
            }
            assert!(self.now < deadline, "a request was never answered");
            self.step();
        }
    }

    #[track_caller]
    pub fn call(&mut self, host: usize, client: Client, request: Request) -> Response {
        self.ask(host, client, request);
        self.answer(client)
    }

    pub fn list(&mut self, host: usize) -> Vec<Entry> {
        let (client, mut all) = (self.client(), Vec::<Entry>::new());
        loop {
            let after = all.last().map(|entry| entry.name.clone());
            match self.call(host, client, Request::List { after }) {
                Response::Entries(entries) if !entries.is_empty() => all.extend(entries),
                _ => return all,
            }
        }
    }

    pub fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            self.step();
        }
    }

    pub fn step(&mut self) {
        let timers = self
            .hosts
            .iter()
            .enumerate()
            .filter_map(|(index, host)| Some((host.as_ref()?.due?, index)));
        let next = self
            .events
            .first_entry()
            .expect("the census goes on for ever");
        if let Some((due, host)) = timers.min().filter(|(due, _)| *due < next.key().0) {
            self.now = self.now.max(due);
            return self.drive(host, |_, _| {});
        }
        let event;
        ((self.now, _), event) = next.remove_entry();
        match event {
            Event::Census => self.take_census(),
            Event::Arrive { from, life, .. } | Event::Receipt { from, life, .. }
                if self.hosts[from]
                    .as_ref()
                    .is_none_or(|host| host.life != life) => {}
            Event::Receipt {
                from,
                to,
                delivered,
                ..
            } => {
                self.drive(from, |node, now| {
                    node.sent(now, NodeId(to as u32), delivered)
                });
            }
            Event::Arrive {
                from, to, sent_at, ..
            } if !self.reaches(from, to) && self.now < sent_at + PEER_TIMEOUT => {
                self.schedule(Duration::from_millis(100), event);
            }
            Event::Arrive {
                from,
                life,
                to,
                bytes,
                ..
            } => {
                // A full queue refuses a message, and a reset channel hides that one arrived.
                let arrives = self.reaches(from, to) && self.random.u8(..10) > 0;
                if arrives {
                    self.drive(to, |node, now| {
                        node.receive(now, NodeId(from as u32), &bytes)
                    });
                }
                let (delivered, delay) = (arrives && self.random.u8(..10) > 0, self.delay());
                self.schedule(
                    delay,
                    Event::Receipt {
                        from,
                        life,
                        to,
                        delivered,
                    },
                );
            }
        }
    }

    fn take_census(&mut self) {
        for index in 0..self.hosts.len() {
            let audible = |other: &usize| {
                *other != index && self.reaches(index, *other) && self.deaf != Some((index, *other))
            };
            let audible: Vec<_> = (0..self.hosts.len()).filter(audible).collect();
            let Some(host) = &mut self.hosts[index] else {
                continue;
            };
            host.heard
                .extend(audible.into_iter().map(|other| (other, self.now)));
            host.heard.retain(|_, heard| self.now - *heard < MEMBERSHIP);
            let members: Vec<_> = host
                .heard
                .keys()
                .map(|other| NodeId(*other as u32))
                .collect();
            self.drive(index, |node, _| node.set_members(members.into_iter()));
        }
        self.schedule(CENSUS, Event::Census);
    }

    fn reaches(&self, from: usize, to: usize) -> bool {
        self.hosts.get(to).is_some_and(Option::is_some) && self.sides[from] == self.sides[to]
    }

    /// Mostly microseconds, and now and then the wait for a lost frame.
    fn delay(&mut self) -> Duration {
        let most = if self.random.u8(..10) == 0 {
            20_000
        } else {
            50
        };
        Duration::from_micros(self.random.u64(1..most))
    }

    fn schedule(&mut self, delay: Duration, event: Event) {
        self.serial += 1;
        self.events.insert((self.now + delay, self.serial), event);
    }
}
