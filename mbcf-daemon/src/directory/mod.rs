//! Drives this node's share of MDIR.

mod courier;

use std::sync::atomic::Ordering::Release;
use std::time::{Duration, SystemTime};

use mbcf_engine::{Engine, Nanos};
use mbcf_lane::now;
use mbcf_proto::{NodeId, TaskId};
use mdir::{Caller, Codec, Output, Request};
use rustc_hash::FxHashMap;

use crate::client::{ClientId, Role};
use crate::daemon::Daemon;
use courier::Courier;

/// How often the engine's list of nodes is read while the directory is in use.
const CENSUS: Nanos = Nanos::millis(250);

/// How many messages are taken in before frames and ports get their turn again.
const BATCH: usize = 2;

pub(crate) struct Directory {
    node: mdir::Node,
    courier: Courier,
    /// When [`Daemon::tend_directory`] next has something to do.
    pub due: Nanos,
    census_at: Nanos,
    counted: usize,
    /// The task for which each client has shown that it may register entries.
    owners: FxHashMap<ClientId, TaskId>,
}

impl Directory {
    pub fn new(engine: &mut Engine, node: NodeId, peer_timeout: Duration) -> Self {
        let config = mdir::Config {
            node,
            boot: mbcf_os::process::random_u64(),
            started: now().into(),
            started_on: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            peer_timeout,
        };
        Self {
            node: mdir::Node::new(config),
            courier: Courier::attach(engine),
            due: Nanos::NEVER,
            census_at: Nanos(0),
            counted: 0,
            owners: FxHashMap::default(),
        }
    }

    /// Has the directory tended at the loop's next turn.
    #[inline]
    pub fn stir(&mut self) {
        self.due = Nanos(0);
    }

    /// The clients that hold a task's entries.
    pub fn keepers(&self, task: TaskId) -> Vec<ClientId> {
        let owners = self.owners.iter().filter(|(_, owner)| **owner == task);
        owners.map(|(id, _)| *id).collect()
    }

    /// A client has gone.
    pub fn dismiss(&mut self, id: ClientId) {
        self.owners.remove(&id);
        if self.node.dismiss(mdir::Client(id.0)) {
            self.stir();
        }
    }

    /// Takes in what the engine has learnt, with `limit` messages at most. Returns whether more
    /// may be waiting.
    fn listen(&mut self, engine: &Engine, time: Nanos, limit: usize) -> bool {
        let count = engine.nodes().len();
        if time >= self.census_at || count != self.counted {
            (self.census_at, self.counted) = (time + CENSUS, count);
            self.node.set_members(engine.nodes().map(|(node, _)| node));
        }
        while let Some((node, delivered)) = self.courier.receipt() {
            self.node.sent(time.into(), node, delivered);
        }
        for _ in 0..limit {
            let Some((from, message)) = self.courier.receive() else {
                return false;
            };
            self.node.receive(time.into(), from, &message);
        }
        true
    }
}

impl Daemon {
    /// Takes in a client's request, to be answered now or later.
    pub(crate) fn ask_directory(&mut self, id: ClientId, bytes: &[u8]) -> Result<(), &'static str> {
        let request = Request::decode(bytes).ok_or("the directory request makes no sense")?;
        if let Request::Set { owner, .. } = request
            && self.directory.owners.get(&id) != Some(&owner)
        {
            if !self.clients.is_beside(id, owner) {
                return Err("an entry's owner must be a task of the process that registers it");
            }
            self.directory.owners.insert(id, owner);
            if let Some(keeper) = self.task_of(id) {
                self.driver.engine.forbid_stop(keeper);
            }
        }
        let uid = self
            .clients
            .get(id)
            .ok_or("the task has gone")?
            .credentials
            .uid;
        let (caller, time) = (
            Caller {
                client: mdir::Client(id.0),
                uid,
            },
            now(),
        );
        // Other nodes have been told that their messages are here, so the answer must reflect them.
        self.directory.listen(&self.driver.engine, time, usize::MAX);
        if !self.directory.node.request(time.into(), caller, request) {
            return Err("a directory request is already under way on this connection");
        }
        self.tend_directory(time);
        Ok(())
    }

    #[cold]
    pub(crate) fn tend_directory(&mut self, time: Nanos) {
        let directory = &mut self.directory;
        let more = directory.listen(&self.driver.engine, time, BATCH);
        directory.due = directory
            .node
            .advance(time.into())
            .map_or(Nanos::NEVER, Nanos::from);
        if more {
            directory.stir();
        } else if directory.node.is_in_use() {
            directory.due = directory.due.min(directory.census_at);
        }
        self.obey_directory();
    }

    /// Says goodbye to the nodes that cache our entries or would wait for our votes.
    pub(crate) fn leave_directory(&mut self) {
        self.directory.node.leave();
        self.obey_directory();
    }

    fn obey_directory(&mut self) {
        while let Some(output) = self.directory.node.output() {
            match output {
                Output::Send(to, message) => self.directory.courier.post(to, message),
                Output::Reply(client, response) => {
                    self.send_answer(ClientId(client.0), &response.encode())
                }
                Output::Seal { client, addr, word } => {
                    _ = self.seal(ClientId(client.0), addr, word)
                }
            }
        }
        self.directory.courier.flush(&mut self.driver.engine);
    }

    /// The thread that serves READs stores the seal, so none that comes later can miss it.
    fn seal(&mut self, id: ClientId, addr: u64, word: u64) -> Option<()> {
        let task = self.task_of(id)?;
        self.driver
            .engine
            .space(task)?
            .own(addr, 8)?
            .u64_at(0)?
            .store(word, Release);
        Some(())
    }

    fn task_of(&mut self, id: ClientId) -> Option<TaskId> {
        match &self.clients.get(id)?.role {
            Role::Task(attachment) => Some(attachment.task),
            _ => None,
        }
    }
}
