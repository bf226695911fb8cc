//! The calls that access peers' windows, and serving peers' accesses to ours.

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
        self.core
            .access(peer, Job::new(Action::Read, from, buffer.into(), token));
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
        self.core.access(peer, Job { notice, ..job });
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
        let job = Job::new(action, at, result.unwrap_or_default(), token);
        self.core.access(
            peer,
            Job {
                atomic: Some(atomic),
                notice,
                ..job
            },
        );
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
}

impl<T: Clone> Core<T> {
    #[inline]
    fn access(&mut self, address: Address, job: Job<T>) {
        let index = self.peer(address);
        let peer = &mut self.peers[index];
        if let Some(failure) = &peer.failure {
            let error = failure.error.clone();
            return self.cx.complete(job.token, job.buffer, Err(error));
        }
        peer.access(job);
        self.transmit(index);
        self.cx.tx.post();
    }

    /// Carries out one piece of a peer's access to a window, and answers it.
    pub(super) fn serve(
        &mut self,
        index: PeerIndex,
        access: Access,
        data: Reader<'_>,
    ) -> Result<(), Error> {
        if access.len > PIECE as u64 {
            return Err(Error::Protocol);
        }
        let link = &mut self.peers[index].link;
        let (window, mut old) = (self.windows.get(&WindowKey(access.key)), Vec::new());
        let served = window
            .ok_or(Error::Refused(Refusal::OutOfRange))
            .and_then(|window| window.serve(&access, data, &mut old));
        let (fetched, refusal) = match served {
            Ok(fetched) => (Payload::Bytes(fetched), 0),
            Err(Error::Refused(refusal)) => (Payload::default(), refusal as u32),
            Err(_) => return Err(Error::Protocol),
        };
        if access.has_notice && refusal == 0 {
            self.notices.push_back(Notice {
                source: link.address,
                data: access.notice,
                len: access.total as usize,
                atomic: access.action != Action::Write,
            });
        }
        let is_done = refusal == 0 && access.offset + access.len == access.total;
        if let Some(served) = self.served.as_mut().filter(|_| is_done) {
            served.push_back(Served {
                key: WindowKey(access.key),
                fetches: access.action.fetches(),
                modifies: access.action == Action::Write || access.operator != Operator::Read,
            });
        }
        let answer = Answer {
            len: access.len,
            id: access.id,
            refusal,
        };
        let record = Record::new(Kind::Answer, &answer).with_data(fetched);
        link.send(&mut self.cx, record)
    }
}
