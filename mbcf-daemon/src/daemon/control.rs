//! Answers what clients ask on the socket.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use mbcf_engine::User;
use mbcf_lane::LaneStatus;
use mbcf_os::bell::Bell;
use mbcf_os::link::LaneLink;
use mbcf_os::memory;
use mbcf_os::socket::{Connection, take_descriptors};
use mbcf_proto::attach::{Answer, Ask, VERSION};
use mbcf_proto::layout::Rights;
use mbcf_proto::link::LANES;
use mbcf_proto::{Key, Lane, NodeId, TaskId};
use mbcf_shm::port::{self, Port};
use zerocopy::{FromBytes, IntoBytes};

use crate::client::{Attachment, ClientId, Role, Token};
use crate::daemon::Daemon;
use crate::quota::Resource;
use crate::refusal::{Refusal, exhausted, invalid};
use crate::worker::Job;

/// An answer that grants a request, and the descriptors that go with it.
pub(crate) type Grant = (Answer, Vec<OwnedFd>);

impl Daemon {
    /// Answers one message, if there is one.
    pub(crate) fn serve_request(&mut self, id: ClientId) -> bool {
        let Some(client) = self.clients.get(id) else {
            return false;
        };
        let (closer, mut fds) = (client.account.closer.clone(), Vec::new());
        let mut message = [0; 512];
        let received = match closer.is_backlogged() {
            true => Ok(0),
            false => client.connection.receive_untrusted(&mut message, &mut fds),
        };
        match received {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
            Ok(0) | Err(_) => self.dismiss(id),
            Ok(len) => self.answer(id, &message[..len], &mut fds),
        }
        closer.close(fds);
        true
    }

    /// Takes from `fds` only what is safe to close.
    fn answer(&mut self, id: ClientId, message: &[u8], fds: &mut Vec<OwnedFd>) {
        let Some(client) = self.clients.get(id) else {
            return;
        };
        let Some((ask, rest)) = Ask::read_from_prefix(message)
            .ok()
            .filter(|(ask, _)| ask.version == VERSION)
        else {
            let reason = "the library and the daemon are different versions; rebuild the program or upgrade mbcfd";
            return self.reply(id, Err(invalid(reason)));
        };
        let uid = client.credentials.uid;
        let privileged = uid == 0 && ask.rights & Ask::UNPRIVILEGED == 0;
        let outcome = match (ask.what, &client.role) {
            (Ask::DIRECTORY, Role::Unattached | Role::Task(_)) => match self.ask_directory(id, rest) {
                Ok(()) => return,
                Err(reason) => Err(invalid(reason)),
            },
            _ if !rest.is_empty() => Err(invalid("the request is too long")),
            (Ask::ATTACH, Role::Unattached) => self.attach(id, uid, privileged),
            (Ask::ATTACH_DIRECT, Role::Unattached) if self.lanes.allows(&client.credentials) => {
                match client.account.take(Resource::Tasks, 1) {
                    Ok(lease) => client.leases.push(lease),
                    Err(refusal) => return self.reply(id, Err(refusal)),
                }
                client.role = Role::AwaitingLane(privileged);
                return self.worker.ask(Job::OpenLane(id));
            }
            (Ask::ATTACH_DIRECT, Role::Unattached) => Err(Refusal(
                Answer::FORBIDDEN,
                "a direct lane is only for root and the daemon's --direct-group; join that group, or attach without one".into(),
            )),
            (Ask::STREAMS, Role::Lane(task)) => match &self.broker {
                Some(broker) => broker.admit(task.lane()).map(|socket| (self.welcome, vec![socket.into()])).map_err(Refusal::from),
                None => Err(invalid("streams are turned off")),
            },
            (Ask::TRY_STREAM, _) => {
                self.driver.engine.try_stream(NodeId(ask.addr as u32));
                Ok((self.welcome, Vec::new()))
            }
            (Ask::DETACH, _) => {
                self.reply(id, Ok((self.welcome, Vec::new())));
                return self.dismiss(id);
            }
            (Ask::SET_PEER_TIMEOUT, Role::Task(attachment)) => {
                self.driver.engine.set_peer_timeout(attachment.task, Duration::from_millis(ask.addr).into());
                Ok((self.welcome, Vec::new()))
            }
            (Ask::SET_KEY, Role::Task(attachment)) => {
                self.driver.engine.set_key(attachment.task, Key(ask.addr as u32));
                Ok((self.welcome, Vec::new()))
            }
            (Ask::REPORT | Ask::SURVEY..=Ask::EVICT, Role::Unattached | Role::Task(_)) => self.serve_operator(id, &ask),
            (Ask::EXPORT | Ask::PROTECT | Ask::WITHDRAW | Ask::RESTRICT | Ask::NOTIFY, Role::Task(_)) => self.change_region(id, &ask, fds),
            _ => Err(invalid("the request is unknown, or out of turn")),
        };
        self.reply(id, outcome);
    }

    fn reply(&mut self, id: ClientId, outcome: Result<Grant, Refusal>) {
        let (message, fds) = match outcome {
            Ok((answer, fds)) => (answer.as_bytes().to_vec(), fds),
            Err(refusal) => (refusal.encode(self.welcome), Vec::new()),
        };
        self.send_packet(id, &message, &fds);
    }

    /// Grants a request, with `rest` after the answer.
    pub(crate) fn send_answer(&mut self, id: ClientId, rest: &[u8]) {
        self.send_packet(id, &[self.welcome.as_bytes(), rest].concat(), &[]);
    }

    /// A client that does not take its answers is dropped, since we cannot wait for it.
    fn send_packet(&mut self, id: ClientId, message: &[u8], fds: &[OwnedFd]) {
        let fds: Vec<_> = fds.iter().map(AsFd::as_fd).collect();
        let Some(client) = self.clients.get(id) else {
            return;
        };
        let has_unread_descriptors = client.has_lent && client.connection.has_unread();
        if has_unread_descriptors || client.connection.send(message, &fds).is_err() {
            return self.dismiss(id);
        }
        client.has_lent = !fds.is_empty();
    }

    /// Drops a client and whatever it held.
    pub(crate) fn dismiss(&mut self, id: ClientId) {
        self.directory.dismiss(id);
        match self.clients.remove(id, &self.poller) {
            Some(Role::Task(attachment)) => self.driver.engine.detach(attachment.task),
            Some(Role::Lane(task)) => self.close_lane(task.lane()),
            Some(Role::Unattached | Role::AwaitingLane(_)) | None => {}
        }
    }

    fn close_lane(&mut self, lane: Lane) {
        self.lanes.release(lane);
        self.broker.iter().for_each(|broker| broker.dismiss(lane));
        self.worker.ask(Job::CloseLane(lane));
    }

    fn attach(&mut self, id: ClientId, uid: u32, privileged: bool) -> Result<Grant, Refusal> {
        let client = self.clients.get(id).ok_or_else(gone)?;
        let lease = client.account.take(Resource::Tasks, 1)?;
        let (block, port_fd) = memory::create("mbcf-port", port::SIZE)?;
        let port = Port::new(self.worker.adopt(block, [lease]))
            .ok_or_else(|| invalid("the port is misaligned"))?;
        let (bell, key) = (Bell::new()?, fresh_key());
        let (events, their_events) = Connection::one_way_pair()?;
        let fds = vec![
            port_fd,
            bell.as_fd().try_clone_to_owned()?,
            their_events.into(),
        ];
        self.poller.add_edge(&bell, Token::Bell(id).encode())?;
        let task = self.driver.engine.attach(port, key).ok_or_else(|| {
            exhausted(format_args!(
                "the daemon has {} tasks, its limit; detach some",
                TaskId::SEATS - 1
            ))
        })?;
        take_descriptors(&client.connection, true);
        self.driver.engine.set_user(task, User(uid));
        if privileged {
            self.driver.engine.grant_privilege(task);
        }
        let role = Role::Task(Attachment { task, bell, events });
        self.clients.attach(id, role);
        Ok((attached(self.welcome, task, key, uid, privileged), fds))
    }

    /// Goes on with ATTACH_DIRECT, now that the lane has been opened.
    pub(crate) fn lane_opened(&mut self, id: ClientId, opened: io::Result<Option<LaneLink>>) {
        let all_taken = || {
            exhausted(format_args!(
                "all {} direct lanes of this node are taken; attach without one",
                LANES - 1
            ))
        };
        let opened = opened
            .map_err(Refusal::from)
            .and_then(|link| link.ok_or_else(all_taken));
        let outcome = opened.and_then(|link| {
            let lane = Lane(link.lane);
            self.grant_lane(id, link)
                .inspect_err(|_| self.close_lane(lane))
        });
        self.reply(id, outcome);
    }

    fn grant_lane(&mut self, id: ClientId, link: LaneLink) -> Result<Grant, Refusal> {
        let client = self.clients.get(id).ok_or_else(gone)?;
        let (lane_status, lane_status_fd) = LaneStatus::create()?;
        let (task, doorbell, node_shm) = self.lanes.grant(&link, lane_status, &mut self.driver)?;
        let fds = vec![
            link.socket,
            doorbell.as_fd().try_clone_to_owned()?,
            node_shm.try_clone_to_owned()?,
            lane_status_fd,
        ];
        let privileged = matches!(client.role, Role::AwaitingLane(true));
        let (key, uid) = (fresh_key(), client.credentials.uid);
        self.clients.attach(id, Role::Lane(task));
        Ok((attached(self.welcome, task, key, uid, privileged), fds))
    }

    fn change_region(
        &mut self,
        id: ClientId,
        ask: &Ask,
        fds: &mut Vec<OwnedFd>,
    ) -> Result<Grant, Refusal> {
        let client = self.clients.get(id).ok_or_else(gone)?;
        let task = client.role.task().ok_or_else(gone)?;
        let space = self.driver.engine.space(task).ok_or_else(gone)?;
        let rights = Rights::from_bits_truncate(ask.rights as u32);
        match ask.what {
            Ask::PROTECT => space.protect(ask.addr, rights).map_err(invalid)?,
            Ask::RESTRICT => {
                let peer = (NodeId((ask.len >> 32) as u32), TaskId(ask.len as u32));
                space.restrict(ask.addr, peer).map_err(invalid)?;
            }
            Ask::NOTIFY => space.notify(ask.addr).map_err(invalid)?,
            Ask::WITHDRAW => drop(space.remove(ask.addr).map_err(invalid)?),
            _ => {
                let leases = [
                    client.account.take(Resource::Regions, 1)?,
                    client.account.take(Resource::Bytes, ask.len)?,
                ];
                let fd = fds.last();
                let fd = fd.ok_or_else(|| invalid("no memfd came with the region"))?;
                let block = memory::map(fd.as_fd(), ask.len as usize).map_err(invalid)?;
                // The mapping holds the memory, so closing frees nothing and takes no time.
                fds.pop();
                let block = self.worker.adopt(block, leases);
                space.insert(ask.addr, block, rights).map_err(invalid)?;
            }
        }
        Ok((self.welcome, Vec::new()))
    }
}

/// The answer that tells a client which task it has become.
fn attached(welcome: Answer, task: TaskId, key: Key, uid: u32, privileged: bool) -> Answer {
    Answer {
        task: task.0,
        key: key.0,
        uid,
        privileged: privileged.into(),
        ..welcome
    }
}

fn gone() -> Refusal {
    invalid("the task has gone")
}

fn fresh_key() -> Key {
    Key(mbcf_os::process::random_u64() as u32)
}
