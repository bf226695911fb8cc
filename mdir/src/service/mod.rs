//! A [`Node`] joined to its daemon's engine, which carries its messages and knows the members.

mod transport;

use mbcf_engine::{Engine, Nanos};
use mbcf_shm::port::Port;

use crate::{Caller, Client, ClientAction, Config, Node, Output, Request};
use transport::Transport;

/// How often the engine's list of nodes is read while the directory is in use: in a small
/// cluster, and for each node of a large one. The second holds the reading to 500 nodes a second.
const MEMBERS_INTERVAL: [Nanos; 2] = [Nanos::millis(250), Nanos::millis(2)];

/// How many messages are taken in before frames and ports get their turn again. Each may hold
/// hundreds of entries, which is about one batch of the node's own work.
const BATCH: usize = 2;

/// The directory as a daemon runs it.
///
/// A driver calls [`advance`](Self::advance) when it is [`due`](Self::due) and after each
/// [`request`](Self::request), and then does every [`client_action`](Self::client_action). It calls
/// [`mark_due`](Self::mark_due) when the engine reports events for the service task.
pub struct Service {
    node: Node,
    transport: Transport,
    due: Nanos,
    read_members_at: Nanos,
    counted: usize,
}

impl Service {
    /// Becomes the service task of an engine that has no tasks yet, with a fresh `port`.
    pub fn attach(engine: &mut Engine, port: Port, config: Config) -> Self {
        Self {
            node: Node::new(config),
            transport: Transport::attach(engine, port),
            due: Nanos::NEVER,
            read_members_at: Nanos(0),
            counted: 0,
        }
    }

    /// The directory itself, to look at.
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// When [`Service::advance`] next has something to do.
    #[inline]
    pub fn due(&self) -> Nanos {
        self.due
    }

    /// Makes it due at once.
    #[inline]
    pub fn mark_due(&mut self) {
        self.due = Nanos(0);
    }

    /// Takes in a request. Returns false, and ignores it, if the client's last is unanswered.
    pub fn request(&mut self, engine: &Engine, now: Nanos, by: Caller, request: Request) -> bool {
        // Other nodes have been told that their messages are here, so the answer must reflect them.
        self.listen(engine, now, usize::MAX);
        self.mark_due();
        self.node.request(now.into(), by, request)
    }

    /// A client has gone, and its entries go with it.
    pub fn dismiss(&mut self, client: Client) {
        if self.node.dismiss(client) {
            self.mark_due();
        }
    }

    /// Takes in a few messages, and does what is due.
    pub fn advance(&mut self, engine: &Engine, now: Nanos) {
        let more = self.listen(engine, now, BATCH);
        let due = self.node.advance(now.into());
        self.due = due.map_or(Nanos::NEVER, Nanos::from);
        if more {
            self.mark_due();
        } else if self.node.is_in_use() {
            self.due = self.due.min(self.read_members_at);
        }
    }

    /// Says goodbye to the nodes that cache our entries or would wait for our votes.
    pub fn leave(&mut self) {
        self.node.leave();
    }

    /// The next thing to do for a client. Once there is none, the messages go to the engine.
    pub fn client_action(&mut self, engine: &mut Engine) -> Option<ClientAction> {
        while let Some(output) = self.node.output() {
            match output {
                Output::Send(to, message) => self.transport.post(to, message),
                Output::ClientAction(client_action) => return Some(client_action),
            }
        }
        self.transport.flush(engine);
        None
    }

    /// Takes in what the engine has learnt, with `limit` messages at most. Returns whether more
    /// may be waiting.
    fn listen(&mut self, engine: &Engine, now: Nanos, limit: usize) -> bool {
        let count = engine.nodes().len();
        if now >= self.read_members_at || count != self.counted {
            self.read_members_at =
                now + MEMBERS_INTERVAL[0].max(MEMBERS_INTERVAL[1] * count as u64);
            self.counted = count;
            self.node.set_members(engine.nodes().map(|(node, _)| node));
        }
        while let Some((node, delivered)) = self.transport.receipt() {
            self.node.sent(now.into(), node, delivered);
        }
        for _ in 0..limit {
            let Some((from, message)) = self.transport.receive() else {
                return false;
            };
            self.node.receive(now.into(), from, &message);
        }
        true
    }
}
