//! One node's share of the directory: what a driver calls.

mod attempt;
mod cache;
mod change;
mod claim;
mod handover;
mod lookup;
mod members;
mod peer;
mod peers;
mod receive;
mod session;
mod table;
mod wait;

use std::collections::{BTreeMap, BTreeSet, VecDeque, btree_map};
use std::time::Duration;

use mbcf_proto::NodeId;

use crate::message::{Run, Ticket};
use crate::{
    Caller, Client, ClientAction, Config, Entry, Name, Output, Refusal, Request, Response,
};
use attempt::{Attempt, Parked};
pub use cache::CACHE_BYTES;
use change::Sweep;
use handover::Handovers;
use peers::Peers;
use table::Table;
use wait::Wait;

/// The most entries that the tasks of one node may have.
pub const MAX_ENTRIES: usize = 1 << 20;

/// How many entries one call to [`Node::advance`] changes or frees for work that covers many.
/// It keeps a call well under a millisecond, during which the daemon moves no frames.
const BATCH: usize = 256;

/// One node's share of the directory.
///
/// A driver tells it what has happened, calls [`advance`](Self::advance), and then does what
/// [`output`](Self::output) says. No call does more than a bounded amount of work.
#[derive(Debug)]
pub struct Node {
    config: Config,
    now: Duration,
    /// The latest time of registration that we have given or heard.
    clock: u64,
    /// The last epoch, ticket or seal.
    serial: u64,
    /// Where the search for an unused ID of each size goes on.
    next_ids: (u16, u64),
    /// Until its tasks use the directory, a node only answers others.
    active: bool,
    /// It has had time to hear of every other node.
    settled: bool,
    members: BTreeSet<NodeId>,
    /// The nodes that others have told us of, by the first of each run.
    reported_members: BTreeMap<NodeId, Run>,
    /// What [`Node::in_reach`] last gave, unless that has changed.
    in_reach: Option<Vec<Run>>,
    peers: Peers,
    table: Table,
    /// What the peers' caches take together.
    cache_bytes: usize,
    claims: BTreeMap<Name, Ticket>,
    handovers: Handovers,
    waits: BTreeMap<Ticket, Wait>,
    parked: Vec<Parked>,
    sweeps: VecDeque<Sweep>,
    /// The clients that are owed an answer.
    asking: BTreeSet<Client>,
    /// The caches of sessions that have ended, to be freed a little at a time.
    retired_caches: Vec<btree_map::IntoIter<Name, Option<Entry>>>,
    outputs: VecDeque<Output>,
}

impl Node {
    /// A node with no entries that knows no other.
    pub fn new(config: Config) -> Self {
        Self {
            now: config.started,
            clock: 0,
            // Far from the wrap, so that no serial is zero.
            serial: config.boot >> 2,
            next_ids: (config.boot as u16, config.boot),
            active: false,
            settled: false,
            members: BTreeSet::new(),
            reported_members: BTreeMap::new(),
            in_reach: None,
            peers: Peers::default(),
            table: Table::new(config.node),
            cache_bytes: 0,
            claims: BTreeMap::new(),
            handovers: Handovers::default(),
            waits: BTreeMap::new(),
            parked: Vec::new(),
            sweeps: VecDeque::new(),
            asking: BTreeSet::new(),
            retired_caches: Vec::new(),
            outputs: VecDeque::new(),
            config,
        }
    }

    /// Takes in a request. Returns false, and ignores it, if the client's last is unanswered.
    pub fn request(&mut self, now: Duration, caller: Caller, request: Request) -> bool {
        if !self.asking.insert(caller.client) {
            return false;
        }
        self.now = now;
        if !std::mem::replace(&mut self.active, true) {
            self.peers.mark_due_all();
            self.meet_members();
        }
        self.attempt(Parked {
            caller,
            request,
            since: now,
            tries: 0,
            after: None,
            is_unfinished: false,
        });
        true
    }

    /// A client has gone, and its entries go with it. Returns whether that leaves work to do.
    pub fn dismiss(&mut self, client: Client) -> bool {
        let was_asking = self.asking.remove(&client);
        if was_asking {
            self.parked.retain(|parked| parked.caller.client != client);
            self.sweeps.retain(|sweep| sweep.client != client);
            self.abandon_waits(client);
        }
        let was_owner = self.table.end(client);
        if was_owner {
            self.sweeps.push_back(Sweep::after_death(client));
        }
        was_asking || was_owner
    }

    /// Does what is due, and returns when it must be called again even if nothing happens.
    pub fn advance(&mut self, now: Duration) -> Option<Duration> {
        self.now = now;
        let settles_at = self.settle();
        self.sweep();
        for parked in std::mem::take(&mut self.parked) {
            self.attempt(parked);
        }
        if let Some(cache) = self.retired_caches.last_mut()
            && cache.nth(BATCH).is_none()
        {
            self.retired_caches.pop();
        }
        let sends_at = self.send_messages();
        let unfinished = self.parked.iter().any(|parked| parked.is_unfinished);
        let busy = (unfinished || !self.sweeps.is_empty() || !self.retired_caches.is_empty())
            .then_some(now);
        let expiries = self.parked.iter().filter_map(Parked::expiry);
        expiries.chain(settles_at).chain(sends_at).chain(busy).min()
    }

    /// The next thing to do.
    pub fn output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// Whether the directory is in use here, so that [`Node::set_members`] should be kept current.
    pub fn is_in_use(&self) -> bool {
        self.active || !self.peers.is_empty()
    }

    fn attempt(&mut self, mut parked: Parked) {
        let Caller { client, uid } = parked.caller;
        let expired = parked.expiry().is_some_and(|expiry| expiry <= self.now);
        let attempt = match &mut parked.request {
            Request::Set { name, .. }
            | Request::Change {
                name: Some(name), ..
            }
            | Request::Query { name, .. }
            | Request::Await { name, .. }
                if !name.admits(uid) =>
            {
                Refusal::Forbidden.into()
            }
            Request::Nop => Attempt::Answered(Response::Done),
            &mut Request::Set {
                ref name,
                owner,
                flags,
                contents,
            } => {
                let entry = Entry {
                    name: name.clone(),
                    node: self.config.node,
                    task: owner,
                    flags,
                    since: 0,
                    contents,
                };
                self.table.add_owner(parked.caller);
                self.set(client, entry, &mut parked.tries)
            }
            Request::Change {
                name: Some(name),
                change,
            } => self.change(client, name, *change),
            Request::Change { name: None, change } => self.change_all(client, *change),
            Request::Query { name, fresh } => self.query(client, name, *fresh),
            Request::Await { name, .. } => self.await_readable(name, expired, &mut parked.tries),
            Request::List { after } => self.list(after, uid),
            Request::ListOwn { after } => self.list_own(client, after.as_ref()),
            &mut Request::Expect {
                owner,
                giver,
                count,
            } => {
                self.table.add_owner(parked.caller);
                let (after, found) = (&mut parked.after, &mut parked.tries);
                self.expect(parked.caller, (giver, owner), count, after, found)
            }
            &mut Request::Inherit { owner, giver } => {
                self.table.add_owner(parked.caller);
                self.inherit(parked.caller, (giver, owner), &mut parked.after)
            }
            Request::TakeLost => Attempt::Answered(
                self.table
                    .take_lost(client)
                    .map_or(Response::Done, Response::Lost),
            ),
        };
        match attempt {
            Attempt::Answered(response) => self.reply(client, response),
            Attempt::UnderWay => {}
            Attempt::Later | Attempt::Unfinished => {
                parked.is_unfinished = matches!(attempt, Attempt::Unfinished);
                self.parked.push(parked);
            }
        }
    }

    fn reply(&mut self, client: Client, response: Response) {
        if self.asking.remove(&client) {
            self.outputs
                .push_back(Output::ClientAction(ClientAction::Reply(client, response)));
        }
    }

    fn age(&self) -> Duration {
        self.now.saturating_sub(self.config.started)
    }

    fn fresh_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }
}
