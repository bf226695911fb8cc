//! Members and outsiders on a simulated network, and what is asked of their histories.

use std::collections::BTreeMap;

use fastrand::Rng;
use mbcf_user::{Handle, Key, NodeId, TaskId};
use serde::{Deserialize, Serialize};

use super::network::{Item, Network};
use crate::codec::{decode, encode};
use crate::protocol::{Delivery, Failure, Machine, Message, Output, Protocol};
use crate::protocol::{Stop, Ticket, Verdict};
use crate::{Departure, Member};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fact {
    /// With its sender's count of its messages.
    Message(Member, u64),
    Joined(Member),
    Departed(Member, Departure),
}

/// Its state is everything since the group began, so a wrong snapshot shows as a wrong history.
#[derive(Default)]
pub struct History {
    pub facts: Vec<Fact>,
    pub is_full: bool,
}

impl Machine for History {
    fn deliver(&mut self, delivery: Delivery<'_>, _: &[Member]) -> Result<(), Failure> {
        self.facts.push(match delivery {
            Delivery::Message(from, data) => Fact::Message(from, decode(data).unwrap()),
            Delivery::Joined(member) => Fact::Joined(member),
            Delivery::Departed(member, how) => Fact::Departed(member, how),
        });
        Ok(())
    }

    fn save(&self) -> Result<Vec<u8>, Failure> {
        Ok(encode(&self.facts).unwrap())
    }

    fn load(&mut self, state: &[u8]) -> Result<(), Failure> {
        self.facts = decode(state).unwrap();
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.is_full
    }
}

pub struct Node {
    pub protocol: Protocol<History>,
    pub sent: u64,
    pub is_alive: bool,
    /// How readily its links move.
    pace: u8,
}

/// Sends one message at a time, through any member, until that is confirmed.
#[derive(Default)]
pub struct Stranger {
    pub confirmed: u64,
    contact: Option<Member>,
}

pub struct World {
    pub random: Rng,
    pub network: Network,
    pub nodes: BTreeMap<Member, Node>,
    pub stranger: Stranger,
    /// Who has heard that a link ended and was left in doubt about the peer, and which peer.
    pub doubts: Vec<(Member, Member)>,
    /// The members that take nothing from their links, as under SIGSTOP.
    pub stopped: Vec<Member>,
}

pub fn member(number: u32) -> Member {
    Member::at(Handle::new(NodeId(number), TaskId(1), Key(0), 0, 0))
}

/// The outsider's name.
pub fn stranger() -> Member {
    member(0)
}

impl World {
    /// A group of `size` members that has come to rest.
    pub fn new(seed: u64, size: usize) -> Self {
        let mut world = Self {
            random: Rng::with_seed(seed),
            network: Network::default(),
            nodes: BTreeMap::new(),
            stranger: Stranger::default(),
            doubts: Vec::new(),
            stopped: Vec::new(),
        };
        for _ in 0..size {
            let contact = world.any_member();
            world.add(contact);
            world.settle();
        }
        world
    }

    /// The live members that have been admitted.
    pub fn members(&self) -> Vec<Member> {
        let is_in = |node: &Node| node.is_alive && node.protocol.is_admitted();
        let nodes = self.nodes.iter().filter(|(_, node)| is_in(node));
        nodes.map(|(member, _)| *member).collect()
    }

    pub fn any_member(&mut self) -> Option<Member> {
        let members = self.members();
        self.random.choice(members)
    }

    pub fn add(&mut self, contact: Option<Member>) {
        let me = member(self.nodes.len() as u32 + 1);
        let node = Node {
            protocol: Protocol::new(me, contact, History::default()),
            sent: 0,
            is_alive: true,
            pace: [255, 255, 128, 24][self.random.usize(..4)],
        };
        self.nodes.insert(me, node);
        self.flush(me);
    }

    /// Changes a member, and lets it act on that.
    pub fn with(&mut self, me: Member, change: impl FnOnce(&mut Node)) {
        change(self.nodes.get_mut(&me).unwrap());
        self.flush(me);
    }

    pub fn multicast(&mut self, me: Member) {
        self.with(me, |node| {
            if !node.protocol.is_leaving() {
                node.sent += 1;
                node.protocol.multicast(encode(&node.sent).unwrap().into());
            }
        });
    }

    pub fn send_from_outside(&mut self) {
        if self.stranger.contact.is_none()
            && let Some(contact) = self.any_member()
        {
            let number = self.stranger.confirmed + 1;
            let message = Message::Relay(Ticket(number), encode(&number).unwrap().into());
            (self.network).send(stranger(), contact, message, &mut self.random);
            self.stranger.contact = Some(contact);
        }
    }

    pub fn kill(&mut self, me: Member, verdict: Verdict) {
        self.nodes.get_mut(&me).unwrap().is_alive = false;
        self.network.kill(me, verdict, &mut self.random);
    }

    fn flush(&mut self, me: Member) {
        let node = self.nodes.get_mut(&me).unwrap();
        if !node.is_alive {
            return;
        }
        for output in node.protocol.outputs() {
            match output {
                Output::Send(to, message) => self.network.send(me, to, message, &mut self.random),
                Output::Disconnect(peer) => self.network.disconnect(me, peer, &mut self.random),
            }
        }
        match node.protocol.stopped() {
            Some(Stop::Failed(why)) => panic!("{me} failed: {why}"),
            Some(_) => self.kill(me, Verdict::Ended),
            None => {}
        }
    }

    /// Moves one item, perhaps. Its receiver may take more before it acts.
    pub fn step(&mut self) {
        let pace = |member| self.nodes.get(&member).map_or(255, |node| node.pace);
        let next = (self.network).next(&mut self.random, |from, to| {
            match self.stopped.contains(&to) {
                true => None,
                false => Some(pace(from).min(pace(to))),
            }
        });
        let Some((from, to, item)) = next else {
            return;
        };
        let Some(node) = self.nodes.get_mut(&to) else {
            if let Item::Message(Message::Relayed(Ticket(number))) = item
                && number > self.stranger.confirmed
            {
                (self.stranger.confirmed, self.stranger.contact) = (number, None);
            } else if matches!(item, Item::End(_)) {
                self.stranger.contact.take_if(|contact| *contact == from);
            }
            return;
        };
        match item {
            Item::Message(message) => node.protocol.receive(from, message),
            Item::End(verdict) => {
                (self.doubts).extend((verdict == Verdict::Unknown).then_some((to, from)));
                node.protocol.lose(from, verdict);
            }
        }
        if self.random.u8(..4) != 0 {
            self.flush(to);
        }
    }

    /// Runs until nothing is left to do.
    pub fn settle(&mut self) {
        for _ in 0..1_000_000 {
            if self.network.is_quiet() {
                for me in self.nodes.keys().copied().collect::<Vec<_>>() {
                    self.with(me, |node| node.protocol.machine.is_full = false);
                }
                if self.network.is_quiet() {
                    return;
                }
            }
            self.step();
        }
        panic!("the group never comes to rest");
    }

    /// Checks that there is one history, of which each member has delivered a beginning, whether it
    /// lives or not. In it each sender's messages come once and in order. Returns it.
    pub fn one_history(&self) -> &[Fact] {
        let histories = || self.nodes.values().map(|node| &node.protocol.machine.facts);
        let longest = histories().max_by_key(|facts| facts.len()).unwrap();
        for facts in histories() {
            assert_eq!(facts[..], longest[..facts.len()]);
        }
        let mut counts = BTreeMap::from([(stranger(), 0)]);
        for fact in longest {
            match *fact {
                Fact::Joined(member) => assert_eq!(counts.insert(member, 0), None),
                Fact::Message(from, number) => {
                    assert_eq!(counts.insert(from, number), Some(number - 1));
                }
                Fact::Departed(member, how) => {
                    let (count, node) = (counts.remove(&member).unwrap(), &self.nodes[&member]);
                    assert!(!node.is_alive, "{member} has not noticed that it is out");
                    assert!(how != Departure::Left || count == node.sent);
                }
            }
        }
        assert!(counts[&stranger()] >= self.stranger.confirmed);
        longest
    }

    /// Checks that a group at rest is its live members, which have all delivered everything.
    pub fn check_survivors(&self) {
        let (history, members) = (self.one_history(), self.members());
        for (me, node) in self.nodes.iter().filter(|(_, node)| node.is_alive) {
            let mut seen = node.protocol.members().to_vec();
            seen.sort();
            assert_eq!(seen, members, "{me} is wrong about the group");
            assert!(
                members.contains(me) && !node.protocol.is_leaving(),
                "{me} is stuck"
            );
            assert_eq!(node.protocol.machine.facts, history);
            assert!(node.sent == 0 || history.contains(&Fact::Message(*me, node.sent)));
        }
        assert_eq!(self.stranger.contact, None);
    }
}
