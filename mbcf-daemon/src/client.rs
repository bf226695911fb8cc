//! The processes that are connected to the daemon.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use mbcf_os::bell::Bell;
use mbcf_os::poll::Poller;
use mbcf_os::socket::{Connection, Credentials};
use mbcf_proto::TaskId;
use rustc_hash::FxHashMap;

use crate::quota::{Account, Lease};

/// Never reused, so a late event cannot be taken for another client's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ClientId(pub u64);

/// What a descriptor in the daemon's poller stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Token {
    Signal,
    Listener,
    Worker,
    Message(ClientId),
    Bell(ClientId),
    Exit(ClientId),
}

impl Token {
    pub fn encode(self) -> u64 {
        match self {
            Self::Signal => 0,
            Self::Listener => 1,
            Self::Worker => 2,
            Self::Message(ClientId(id)) => id << 3 | 3,
            Self::Bell(ClientId(id)) => id << 3 | 4,
            Self::Exit(ClientId(id)) => id << 3 | 5,
        }
    }

    pub fn decode(token: u64) -> Self {
        let id = ClientId(token >> 3);
        match token & 7 {
            0 => Self::Signal,
            1 => Self::Listener,
            2 => Self::Worker,
            3 => Self::Message(id),
            4 => Self::Bell(id),
            _ => Self::Exit(id),
        }
    }
}

/// A task that the daemon's engine serves.
#[derive(Debug)]
pub(crate) struct Attachment {
    pub task: TaskId,
    /// Never read: the task shares its open file, and could make a read block.
    pub bell: Bell,
    /// Our end of the task's event descriptor.
    pub events: Connection,
}

#[derive(Debug)]
pub(crate) enum Role {
    Unattached,
    Task(Attachment),
    /// With whether it is to be privileged.
    AwaitingLane(bool),
    Lane(TaskId),
}

impl Role {
    pub fn task(&self) -> Option<TaskId> {
        match self {
            Self::Task(attachment) => Some(attachment.task),
            Self::Lane(task) => Some(*task),
            Self::Unattached | Self::AwaitingLane(_) => None,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Client {
    pub connection: Connection,
    pub credentials: Credentials,
    /// Tells of its death even if a forked child keeps the connection open.
    process: Option<OwnedFd>,
    pub role: Role,
    pub account: Arc<Account>,
    /// Its last answer had descriptors.
    pub has_lent: bool,
    /// For the connection, and for a lane's task. Another task's goes with its port.
    pub leases: Vec<Lease>,
}

impl Client {
    pub fn new(connection: Connection, credentials: Credentials, account: Arc<Account>) -> Self {
        Self {
            connection,
            credentials,
            process: None,
            role: Role::Unattached,
            account,
            has_lent: false,
            leases: Vec::new(),
        }
    }

    /// Hangs up, and returns what it was.
    pub fn hang_up(self) -> Role {
        let closer = &self.account.closer;
        closer.hang_up(self.connection, self.has_lent, self.leases);
        self.role
    }
}

#[derive(Debug, Default)]
pub(crate) struct Clients {
    by_id: FxHashMap<ClientId, Client>,
    by_task: FxHashMap<TaskId, ClientId>,
    last: u64,
}

impl Clients {
    pub fn add(&mut self, mut client: Client, poller: &Poller) -> io::Result<()> {
        self.last += 1;
        let id = ClientId(self.last);
        if let Err(error) = poller.add_edge(&client.connection, Token::Message(id).encode()) {
            client.hang_up();
            return Err(error);
        }
        let watch = |process: &OwnedFd| poller.add(process, Token::Exit(id).encode()).is_ok();
        client.process = client.connection.process().filter(watch);
        self.by_id.insert(id, client);
        Ok(())
    }

    pub fn get(&mut self, id: ClientId) -> Option<&mut Client> {
        self.by_id.get_mut(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Client> {
        self.by_id.values()
    }

    /// Makes a client a task, on the daemon or on a lane.
    pub fn attach(&mut self, id: ClientId, role: Role) {
        if let Some(client) = self.by_id.get_mut(&id) {
            self.by_task.extend(role.task().map(|task| (task, id)));
            client.role = role;
        }
    }

    /// The client that is `task`.
    pub fn holder(&self, task: TaskId) -> Option<(ClientId, &Client)> {
        let id = self.by_task.get(&task)?;
        Some((*id, self.by_id.get(id)?))
    }

    /// Whether `task` belongs to the same process as the client.
    pub fn is_beside(&self, id: ClientId, task: TaskId) -> bool {
        let holder = self.holder(task).map(|(_, client)| client);
        let process = |client: &Client| (client.credentials.pid, client.credentials.uid);
        holder
            .zip(self.by_id.get(&id))
            .is_some_and(|(one, other)| process(one) == process(other))
    }

    /// There is none unless the client is a task of the daemon.
    pub fn attachment(&self, id: ClientId) -> Option<&Attachment> {
        match &self.by_id.get(&id)?.role {
            Role::Task(attachment) => Some(attachment),
            _ => None,
        }
    }

    pub fn event_socket(&self, task: TaskId) -> Option<&Connection> {
        Some(&self.attachment(*self.by_task.get(&task)?)?.events)
    }

    /// Hangs up on a client, and returns what it was.
    pub fn remove(&mut self, id: ClientId, poller: &Poller) -> Option<Role> {
        let client = self.by_id.remove(&id)?;
        poller.remove(&client.connection);
        client.process.iter().for_each(|it| poller.remove(it));
        if let Role::Task(attachment) = &client.role {
            poller.remove(&attachment.bell);
        }
        if let Some(task) = client.role.task() {
            self.by_task.remove(&task);
        }
        Some(client.hang_up())
    }
}
