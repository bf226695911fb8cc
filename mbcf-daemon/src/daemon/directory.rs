//! Drives this node's share of MDIR.

use std::sync::atomic::Ordering::Release;
use std::time::SystemTime;

use mbcf_engine::{Engine, Nanos};
use mbcf_lane::{Identity, now};
use mbcf_proto::TaskId;
use mbcf_proto::link::Address;
use mbcf_shm::port::Port;
use mdir::{Caller, ClientAction, Codec, Refusal, Request, Response, Service};
use rustc_hash::FxHashMap;

use crate::client::ClientId;
use crate::daemon::Daemon;
use crate::limits::Limits;

pub(crate) struct Directory {
    pub service: Service,
    /// The task for which each client has shown that it may register entries.
    owners: FxHashMap<ClientId, TaskId>,
}

impl Directory {
    pub fn new(engine: &mut Engine, identity: &Identity, limits: &Limits) -> Self {
        let config = mdir::Config {
            node: identity.endpoint.node,
            boot: mbcf_os::process::random_u64(),
            started: now().into(),
            started_on: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            peer_timeout: identity.peer_timeout.into(),
            has_broadcast: identity.beacons.contains(&Address::BROADCAST),
            user_limit: limits.entries_of_user(),
            cache_limit: limits.directory_cache(),
        };
        Self {
            service: Service::attach(engine, Port::private(), config),
            owners: FxHashMap::default(),
        }
    }

    /// The clients that hold a task's entries.
    pub fn keepers(&self, task: TaskId) -> Vec<ClientId> {
        let owners = self.owners.iter().filter(|(_, owner)| **owner == task);
        owners.map(|(id, _)| *id).collect()
    }

    /// A client has gone.
    pub fn dismiss(&mut self, id: ClientId) {
        self.owners.remove(&id);
        self.service.dismiss(mdir::Client(id.0));
    }
}

impl Daemon {
    /// Takes in a client's request, to be answered now or later.
    pub(crate) fn ask_directory(&mut self, id: ClientId, bytes: &[u8]) -> Result<(), &'static str> {
        let request = Request::decode(bytes).ok_or("the directory request makes no sense")?;
        if let Request::Set { owner, .. } | Request::Inherit { owner, .. } = request
            && self.directory.owners.get(&id) != Some(&owner)
        {
            if !self.clients.is_beside(id, owner) {
                return Err("an entry's owner must be a task of the process that registers it");
            }
            self.directory.owners.insert(id, owner);
            if let Some(keeper) = self.clients.attachment(id) {
                self.driver.engine.forbid_stop(keeper.task);
            }
        }
        let client = self.clients.get(id).ok_or("the task has gone")?;
        let (client, uid) = (mdir::Client(id.0), client.credentials.uid);
        let (caller, time) = (Caller { client, uid }, now());
        let service = &mut self.directory.service;
        if !service.request(&self.driver.engine, time, caller, request) {
            return Err("a directory request is already under way on this connection");
        }
        self.tend_directory(time);
        Ok(())
    }

    #[cold]
    pub(crate) fn tend_directory(&mut self, time: Nanos) {
        self.directory.service.advance(&self.driver.engine, time);
        self.act_for_directory();
    }

    /// Says goodbye to the nodes that cache our entries or would wait for our votes.
    pub(crate) fn leave_directory(&mut self) {
        self.directory.service.leave();
        self.act_for_directory();
    }

    fn act_for_directory(&mut self) {
        while let Some(client_action) = self
            .directory
            .service
            .client_action(&mut self.driver.engine)
        {
            match client_action {
                ClientAction::Reply(client, response) => {
                    if let Response::Refused(Refusal::TableFull | Refusal::OverLimit) = response {
                        self.log_lack_of_room(ClientId(client.0));
                    }
                    self.send_answer(ClientId(client.0), &response.encode())
                }
                ClientAction::Seal { client, addr, word } => {
                    _ = self.seal(ClientId(client.0), addr, word)
                }
            }
        }
    }

    fn log_lack_of_room(&mut self, id: ClientId) {
        let usage = self.directory.service.node().usage().map(|(what, it)| {
            format!(
                "user {} has {} of the node's {} {what}",
                it.uid, it.held, it.limit
            )
        });
        if let Some(client) = self.clients.get(id) {
            let reason = format!(
                "there is no room for its directory entry; {}",
                usage.join(", and ")
            );
            client.account.log_refusal(&reason);
        }
    }

    /// The thread that serves READs stores the seal, so none that comes later can miss it.
    fn seal(&mut self, id: ClientId, addr: u64, word: u64) -> Option<()> {
        let task = self.clients.attachment(id)?.task;
        self.driver
            .engine
            .space(task)?
            .own(addr, 8)?
            .u64_at(0)?
            .store(word, Release);
        Some(())
    }
}
