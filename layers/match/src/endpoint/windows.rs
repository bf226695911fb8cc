//! The calls that access peers' windows, and serving peers' accesses to ours.

use mbcf_shm::Source;
use zerocopy::IntoBytes;

use super::{Core, Endpoint};
use crate::peer::{Job, PIECE};
use crate::record::{Access, Action, Answer, Kind, Payload, Reader, Record};
use crate::selector::PeerIndex;
use crate::{
    Address, Atomic, Buffer, Error, Notice, Operator, Place, Refusal, Served, Window, WindowKey,
};

impl<T: Clone> Endpoint<T> {
    /// Lets peers access a window through this endpoint, until it is closed.
    pub fn open_window(&mut self, window: &Window) {
        self.core.windows.insert(window.key(), window.clone());
    }

    /// Undoes [`open_window`](Self::open_window).
    pub fn close_window(&mut self, key: WindowKey) {
        self.core.windows.remove(&key);
    }

    /// Starts to fill `buffer` from a peer's window. Accesses to one peer take effect in order.
    #[inline]
    pub fn read(&mut self, peer: Address, from: Place, buffer: impl Into<Buffer>, token: T) {
        self.access(peer, Job::new(Action::Read, from, buffer.into(), token));
    }

    /// Starts to write `buffer` to a peer's window. It completes once the bytes are there, and
    /// with a `notice` the peer then gets a [`Notice`].
    #[inline]
    pub fn write(
        &mut self,
        peer: Address,
        to: Place,
        buffer: impl Into<Buffer>,
        notice: Option<u64>,
        token: T,
    ) {
        let job = Job::new(Action::Write, to, buffer.into(), token);
        self.access(peer, Job { notice, ..job });
    }

    /// Starts an atomic operation on a peer's window. The old values go to `result`, if given.
    #[inline]
    pub fn atomic(
        &mut self,
        peer: Address,
        at: Place,
        atomic: Atomic,
        result: Option<Buffer>,
        notice: Option<u64>,
        token: T,
    ) {
        let action = if result.is_some() {
            Action::FetchAtomic
        } else {
            Action::Atomic
        };
        let mut job = Job::new(action, at, result.unwrap_or_default(), token);
        (job.atomic, job.notice) = (Some(atomic), notice);
        self.access(peer, job);
    }

    /// Has it keep the accesses that it carries out, for [`take_served`](Self::take_served).
    #[doc(hidden)]
    pub fn watch_accesses(&mut self) {
        self.core.served.get_or_insert_default();
    }

    /// The oldest of those that has not been taken.
    #[doc(hidden)]
    #[inline]
    pub fn take_served(&mut self) -> Option<Served> {
        self.core.served.as_mut()?.pop_front()
    }

    /// The oldest notice that has not been taken.
    #[inline]
    pub fn take_notice(&mut self) -> Option<Notice> {
        self.core.notices.pop_front()
    }

    #[inline]
    fn access(&mut self, address: Address, job: Job<T>) {
        let core = &mut self.core;
        let index = core.peer(address);
        let peer = &mut core.peers[index];
        if let Some(error) = &peer.failure {
            core.cx.complete(job.token, job.buffer, Err(error.clone()));
        } else if peer.queue_access(job) {
            core.transmit(index);
            core.cx.tx.post();
        } else {
            core.list(index);
            self.attend_next();
        }
    }
}

impl<T: Clone> Core<T> {
    /// Carries out a record of a peer's accesses to windows, and answers all in one record.
    pub(super) fn serve(&mut self, index: PeerIndex, mut rest: Reader<'_>) -> Result<(), Error> {
        let route = &mut self.peers[index].route;
        let (mut answers, mut old) = (Vec::new(), Vec::new());
        loop {
            let access = rest.take_access()?;
            // The answers must fit in a record too.
            if access.len.saturating_add(answers.len() as u64) > PIECE as u64 {
                return Err(Error::Protocol);
            }
            let data = rest.take_data(data_len(&access))?;
            let served = (self.windows.get(&WindowKey(access.key)))
                .ok_or(Error::Refused(Refusal::OutOfRange))
                .and_then(|window| window.serve(&access, data, &mut old));
            let (fetched, refusal) = match served {
                Ok(fetched) => (fetched, 0),
                Err(Error::Refused(refusal)) => (Source::default(), refusal as u32),
                Err(_) => return Err(Error::Protocol),
            };
            if refusal == 0 && access.offset + access.len == access.total {
                self.notices.extend(notice_of(&access, route.address));
                if let Some(served) = &mut self.served {
                    served.push_back(served_of(&access));
                }
            }
            let answer = Answer {
                len: access.len,
                id: access.id,
                refusal,
            };
            // What the last piece fetches, which may be long, is copied only into the record.
            if rest.len() == 0 {
                let body = match answers.is_empty() {
                    true => answer.as_bytes(),
                    false => {
                        answers.extend_from_slice(answer.as_bytes());
                        &answers
                    }
                };
                let record = Record::new(Kind::Answer, body).with_data(Payload::bytes(fetched));
                route.send(&mut self.cx, record);
                return Ok(());
            }
            answers.extend_from_slice(answer.as_bytes());
            fetched.append_to(&mut answers);
        }
    }
}

/// The bytes of data that follow a piece.
fn data_len(access: &Access) -> usize {
    let len = access.len as usize;
    match access.action {
        Action::Read => 0,
        Action::Atomic | Action::FetchAtomic if access.operator.compares() => 2 * len,
        _ => len,
    }
}

fn notice_of(access: &Access, source: Address) -> Option<Notice> {
    access.has_notice.then_some(Notice {
        source,
        data: access.notice,
        len: access.total as usize,
        atomic: access.action != Action::Write,
    })
}

fn served_of(access: &Access) -> Served {
    Served {
        key: WindowKey(access.key),
        fetches: access.action.fetches(),
        modifies: access.action == Action::Write || access.operator != Operator::Read,
    }
}
