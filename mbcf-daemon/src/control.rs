//! Answers what clients ask on the socket.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};

use mbcf_lane::Bulletin;
use mbcf_os::bell::Bell;
use mbcf_os::link::LaneLink;
use mbcf_os::memory;
use mbcf_os::socket::Connection;
use mbcf_proto::attach::{Answer, Ask, VERSION};
use mbcf_proto::layout::Rights;
use mbcf_proto::link::LANES;
use mbcf_proto::{Key, Lane, NodeId, TaskId};
use mbcf_shm::port::{self, Port};
use zerocopy::{FromBytes, IntoBytes};

use crate::chores::Job;
use crate::client::{Attachment, ClientId, Role, Token};
use crate::daemon::Daemon;

const MAX_REGIONS: usize = 16 * 1024;
const MAX_BYTES: u64 = 1 << 40;

/// An answer that grants a request, and the descriptors that go with it.
pub(crate) type Grant = (Answer, Vec<OwnedFd>);

pub(crate) struct Refusal(pub u32, pub String);

pub(crate) fn invalid(reason: impl Display) -> Refusal {
    Refusal(Answer::INVALID, reason.to_string())
}

fn exhausted(reason: impl Display) -> Refusal {
    Refusal(Answer::EXHAUSTED, reason.to_string())
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        exhausted(format_args!(
            "the daemon is short of resources ({error}); raise its limits or detach some tasks"
        ))
    }
}

impl Daemon {
    /// Answers one message, so that a client who floods the socket waits its turn.
    pub(crate) fn answer(&mut self, id: ClientId) {
        let Some(client) = self.clients.get(id) else {
            return;
        };
        let (mut message, mut fds) = ([0; 512], Vec::new());
        let len = match client.connection.receive(&mut message, &mut fds) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return,
            Ok(0) | Err(_) => return self.dismiss(id),
            Ok(len) => len,
        };
        let Some((ask, rest)) = Ask::read_from_prefix(&message[..len])
            .ok()
            .filter(|(ask, _)| ask.version == VERSION)
        else {
            let reason = "the library and the daemon are different versions; rebuild the program or upgrade mbcfd";
            return self.reply(id, Err(invalid(reason)));
        };
        let uid = client.credentials.uid;
        let privileged = uid == 0 && ask.rights & Ask::UNPRIVILEGED == 0;
        let outcome = match (ask.what, &client.role) {
            (Ask::DIRECTORY, Role::Visitor | Role::Task(_)) => match self.ask_directory(id, rest) {
                Ok(()) => return,
                Err(reason) => Err(invalid(reason)),
            },
            _ if !rest.is_empty() => Err(invalid("the request is too long")),
            (Ask::ATTACH, Role::Visitor) => self.attach(id, uid, privileged),
            (Ask::ATTACH_DIRECT, Role::Visitor) if self.lanes.allows(&client.credentials) => {
                client.role = Role::AwaitingLane(privileged);
                return self.chores.ask(Job::OpenLane(id));
            }
            (Ask::ATTACH_DIRECT, Role::Visitor) => Err(Refusal(
                Answer::FORBIDDEN,
                "a direct lane is only for root and the daemon's --direct-group; join that group, or attach without one".into(),
            )),
            (Ask::DETACH, _) => {
                self.reply(id, Ok((self.welcome, Vec::new())));
                return self.dismiss(id);
            }
            (Ask::SET_KEY, Role::Task(attachment)) => {
                self.driver.engine.set_key(attachment.task, Key(ask.addr as u32));
                Ok((self.welcome, Vec::new()))
            }
            (Ask::REPORT | Ask::SURVEY..=Ask::EVICT, Role::Visitor | Role::Task(_)) => self.serve_operator(id, &ask),
            (Ask::EXPORT | Ask::PROTECT | Ask::WITHDRAW | Ask::RESTRICT | Ask::NOTIFY, Role::Task(_)) => self.change_region(id, &ask, fds.pop()),
            _ => Err(invalid("the request is unknown, or out of turn")),
        };
        self.reply(id, outcome);
    }

    fn reply(&mut self, id: ClientId, outcome: Result<Grant, Refusal>) {
        let (message, fds) = match outcome {
            Ok((answer, fds)) => (answer.as_bytes().to_vec(), fds),
            Err(Refusal(refusal, reason)) => {
                let answer = Answer {
                    refusal,
                    ..self.welcome
                };
                ([answer.as_bytes(), reason.as_bytes()].concat(), Vec::new())
            }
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
        if self
            .clients
            .get(id)
            .is_some_and(|client| client.connection.send(message, &fds).is_err())
        {
            self.dismiss(id);
        }
    }

    /// Drops a client and whatever it held.
    pub(crate) fn dismiss(&mut self, id: ClientId) {
        self.directory.dismiss(id);
        match self.clients.remove(id, &self.poller) {
            Some(Role::Task(attachment)) => self.driver.engine.detach(attachment.task),
            Some(Role::Lane(task)) => self.close_lane(task.lane()),
            Some(Role::Visitor | Role::AwaitingLane(_)) | None => {}
        }
    }

    fn close_lane(&mut self, lane: Lane) {
        self.lanes.release(lane);
        self.chores.ask(Job::CloseLane(lane));
    }

    fn attach(&mut self, id: ClientId, uid: u32, privileged: bool) -> Result<Grant, Refusal> {
        let (block, port_fd) = memory::create("mbcf-port", port::SIZE)?;
        let port =
            Port::new(self.chores.adopt(block)).ok_or_else(|| invalid("the port is misaligned"))?;
        let (bell, (events, their_events), key) = (Bell::new()?, Connection::pair()?, fresh_key());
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
        if privileged {
            self.driver.engine.grant_privilege(task);
        }
        self.clients.seat(
            id,
            Attachment {
                task,
                bell,
                events,
                regions: 0,
                bytes: 0,
            },
        );
        Ok((
            Answer {
                task: task.0,
                key: key.0,
                uid,
                privileged: privileged.into(),
                ..self.welcome
            },
            fds,
        ))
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
        let client = self
            .clients
            .get(id)
            .ok_or_else(|| invalid("the task has gone"))?;
        let (bulletin, bulletin_fd) = Bulletin::create()?;
        let (task, doorbell, board) = self.lanes.grant(&link, bulletin, &mut self.driver)?;
        let fds = vec![
            link.socket,
            doorbell.as_fd().try_clone_to_owned()?,
            board.try_clone_to_owned()?,
            bulletin_fd,
        ];
        let privileged = matches!(client.role, Role::AwaitingLane(true));
        client.role = Role::Lane(task);
        Ok((
            Answer {
                task: task.0,
                key: fresh_key().0,
                uid: client.credentials.uid,
                privileged: privileged.into(),
                ..self.welcome
            },
            fds,
        ))
    }

    fn change_region(
        &mut self,
        id: ClientId,
        ask: &Ask,
        fd: Option<OwnedFd>,
    ) -> Result<Grant, Refusal> {
        let detached = || invalid("the task is not attached");
        let Some(Role::Task(attachment)) = self.clients.get(id).map(|client| &mut client.role)
        else {
            return Err(detached());
        };
        let space = self
            .driver
            .engine
            .space(attachment.task)
            .ok_or_else(detached)?;
        let rights = Rights::from_bits_truncate(ask.rights as u32);
        match ask.what {
            Ask::PROTECT => space.protect(ask.addr, rights).map_err(invalid)?,
            Ask::RESTRICT => {
                let peer = (NodeId((ask.len >> 32) as u32), TaskId(ask.len as u32));
                space.restrict(ask.addr, peer).map_err(invalid)?;
            }
            Ask::NOTIFY => space.notify(ask.addr).map_err(invalid)?,
            Ask::WITHDRAW => {
                attachment.bytes -= space.remove(ask.addr).map_err(invalid)?.span().len() as u64;
                attachment.regions -= 1;
            }
            _ if attachment.regions == MAX_REGIONS || ask.len > MAX_BYTES - attachment.bytes => {
                let limits = format_args!(
                    "a task may export {MAX_REGIONS} regions and 1 TiB in all; export fewer or smaller ones"
                );
                return Err(exhausted(limits));
            }
            _ => {
                let fd = fd.ok_or_else(|| invalid("no memfd came with the region"))?;
                let block = memory::map(fd.as_fd(), ask.len as usize).map_err(invalid)?;
                space
                    .insert(ask.addr, self.chores.adopt(block), rights)
                    .map_err(invalid)?;
                attachment.regions += 1;
                attachment.bytes += ask.len;
            }
        }
        Ok((self.welcome, Vec::new()))
    }
}

fn fresh_key() -> Key {
    Key(mbcf_os::process::random_u64() as u32)
}
