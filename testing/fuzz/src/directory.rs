//! Messages and requests into the directory.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use mbcf_proto::{NodeId, TaskId};
use mdir::{Caller, Change, Client, ClientAction, Codec, Config, Flags, MAX_MESSAGE};
use mdir::{Name, Node, Output, Party, Request};

use crate::script::Script;

/// A message's version and its two epochs.
const HEADER: usize = 17;

/// Two nodes, and the messages between them.
struct Pair {
    nodes: [Node; 2],
    now: Duration,
    /// With the index of the sender.
    in_flight: VecDeque<(usize, NodeId, Vec<u8>)>,
    /// The last message that each sent to the other.
    last: [Vec<u8>; 2],
    asking: BTreeSet<Client>,
}

/// Whatever a node is told, it answers only those who asked, within the size of a message, and
/// comes to rest.
pub fn directory(input: &[u8]) {
    let (script, mut pair) = (&mut Script(input), Pair::new());
    let mut clients = [0, 1, 2, 3];
    while let Some(step) = script.step(8) {
        let seat = script.below(clients.len());
        let (node, client) = (seat % 2, Client(clients[seat]));
        match step {
            0..3 => {
                let (uid, request) = (seat as u32 / 2, request(script));
                let is_taken = pair.nodes[node].request(pair.now, Caller { client, uid }, request);
                assert_eq!(is_taken, pair.asking.insert(client));
            }
            3 => {
                pair.nodes[node].dismiss(client);
                pair.asking.remove(&client);
                clients[seat] += 4;
            }
            4 => pair.now += Duration::from_millis(script.pick(&[1, 400, 1100, 12_000])),
            5 => pair.deliver(script.byte() < 200),
            _ => {
                let mut message = pair.last[1 - node].clone();
                message.truncate(script.pick(&[HEADER, HEADER, MAX_MESSAGE / 2, 9, 0]));
                message.extend(script.bytes());
                let from = NodeId(script.pick(&[1 - node as u32, 2, node as u32]));
                pair.nodes[node].receive(pair.now, from, &message);
            }
        }
        pair.advance();
    }
    for _ in 0..1000 {
        if pair.in_flight.is_empty() {
            return;
        }
        pair.deliver(true);
        pair.advance();
    }
    panic!("the nodes talk without end");
}

pub(crate) fn request(script: &mut Script<'_>) -> Request {
    let name = match script.below(4) {
        0 => Name::U4(script.pick(&[0, 1, 0x1_0001])),
        1 => Name::U8(script.pick(&[0, 1])),
        _ => Name::from(script.pick(&["a", "b", "~0/a", "~1/a"])),
    };
    let party = Party {
        node: NodeId(script.pick(&[0, 1])),
        task: TaskId(script.pick(&[0, 1])),
    };
    let owner = TaskId(script.pick(&[0, 1, 0xff]));
    match script.below(5) {
        0 => Request::Set {
            name,
            owner,
            flags: Flags::from_bits_truncate(u16::from(script.byte()) << 8),
            contents: None,
        },
        1 => Request::Query {
            name,
            fresh: script.flip(),
        },
        2 => Request::Change {
            name: script.flip().then_some(name),
            change: Change::NameSuccessor(script.flip().then_some(party)),
        },
        3 => Request::Inherit {
            owner,
            giver: party,
        },
        _ => Request::take(&mut script.bytes()).unwrap_or(Request::Nop),
    }
}

impl Pair {
    /// Two nodes that have met.
    fn new() -> Self {
        let node = |node: u32| {
            let mut node = Node::new(Config {
                node: NodeId(node),
                boot: u64::from(node) << 8 | 4,
                started: Duration::ZERO,
                started_on: Duration::from_secs(1),
                peer_timeout: Duration::from_secs(10),
                has_broadcast: node == 0,
                user_limit: mdir::MAX_ENTRIES,
                cache_limit: mdir::CACHE_BYTES,
            });
            let (client, uid) = (Client(u64::MAX), 0);
            node.request(Duration::ZERO, Caller { client, uid }, Request::Nop);
            node.output();
            node
        };
        let mut pair = Self {
            nodes: [0, 1].map(node),
            now: Duration::ZERO,
            in_flight: VecDeque::new(),
            last: Default::default(),
            asking: BTreeSet::new(),
        };
        pair.nodes[0].set_members([NodeId(1)].into_iter());
        pair.nodes[1].set_members([NodeId(0)].into_iter());
        for _ in 0..8 {
            pair.advance();
            pair.deliver(true);
        }
        pair
    }

    fn deliver(&mut self, arrives: bool) {
        let Some((from, to, message)) = self.in_flight.pop_front() else {
            return;
        };
        let arrives = arrives && to.0 as usize == 1 - from;
        if arrives {
            self.nodes[1 - from].receive(self.now, NodeId(from as u32), &message);
            self.last[from] = message;
        }
        self.nodes[from].sent(self.now, to, arrives);
    }

    fn advance(&mut self) {
        for (index, node) in self.nodes.iter_mut().enumerate() {
            let rests = (0..1000).any(|_| node.advance(self.now).is_none_or(|at| at > self.now));
            assert!(rests, "the node would spin");
            while let Some(output) = node.output() {
                match output {
                    Output::Send(to, message) => {
                        assert!(message.len() <= MAX_MESSAGE);
                        self.in_flight.push_back((index, to, message));
                    }
                    Output::ClientAction(ClientAction::Reply(client, response)) => {
                        assert!(response.encode().len() <= MAX_MESSAGE);
                        assert!(self.asking.remove(&client), "nobody asked");
                    }
                    Output::ClientAction(ClientAction::Seal { .. }) => {}
                }
            }
        }
    }
}
