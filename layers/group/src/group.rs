//! A member that sends and receives messages.

use std::fmt;
use std::time::Duration;

use mbcf_user::Task;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::codec::{Bytes, decode, encode};
use crate::inbox::{Inbox, Purpose};
use crate::protocol::{Machine, Protocol};
use crate::runner::Runner;
use crate::seats::Kind;
use crate::{Error, Event, Member, Result};

/// A membership of a group. Dropping it leaves the group, or, during a panic, dies.
pub struct Group {
    runner: Runner<Inbox>,
    timeout: Duration,
    /// Whether a collective call has sent its share and has not returned the round.
    is_in_round: bool,
}

impl Group {
    /// Joins the group of this name, founding it if it has no members.
    ///
    /// Whoever finds the name has the keys of the members' tasks, which open all their regions.
    pub fn join(task: &Task, name: &str, timeout: Duration) -> Result<Self> {
        Ok(Self {
            runner: Runner::join(task, name, Kind::Events, timeout, |me| Ok(Inbox::new(me)))?,
            timeout: Duration::MAX,
            is_in_round: false,
        })
    }

    /// This member.
    pub fn me(&self) -> Member {
        self.runner.me
    }

    /// The members now, which may be ahead of the events received. The first is the oldest, and
    /// orders the messages.
    pub fn members(&self) -> Vec<Member> {
        self.runner.look(|protocol| protocol.members().to_vec())
    }

    /// Limits each wait of the calls that take no timeout. At first there is no limit.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }

    /// Waits until the group has had `count` members at once, since this one joined.
    pub fn wait_for_members(&mut self, count: usize) -> Result<()> {
        self.wait(|protocol| (protocol.machine.peak >= count).then_some(()))
    }

    /// Sends a message to every member, this one included. It waits only for room.
    ///
    /// One member's messages keep their order. If it dies, the others all see the same first so many.
    pub fn send(&mut self, data: &[u8]) -> Result<()> {
        self.submit(Purpose::Event.wrap(data)?)
    }

    /// Waits for the next event.
    pub fn recv(&mut self) -> Result<Event> {
        self.recv_timeout(self.timeout)
    }

    /// Waits at most `timeout` for the next event.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Event> {
        (self.runner).wait(timeout, |protocol| protocol.machine.pop().map(Ok))
    }

    /// Waits until every member has given a value, and returns them all, from the oldest member.
    ///
    /// This and the other *collective* calls end at one point of the group's order, and concern the
    /// members at that point: one that joins meanwhile is waited for, and one that goes is not.
    /// After [`Error::TimedOut`] or [`Error::Unread`], make the same call again to go on waiting.
    pub fn gather<T: Serialize + DeserializeOwned>(
        &mut self,
        value: &T,
    ) -> Result<Vec<(Member, T)>> {
        let round = self.round(|| encode(value))?.into_iter();
        round
            .map(|(member, share)| Ok((member, decode(&share)?)))
            .collect()
    }

    /// As [`Group::gather`], folding the values from the oldest member's on. The order is the same
    /// everywhere, so even a sum of floats is.
    pub fn reduce<T: Serialize + DeserializeOwned>(
        &mut self,
        value: T,
        fold: impl FnMut(T, T) -> T,
    ) -> Result<T> {
        let values = self.gather(&value)?.into_iter().map(|(_, value)| value);
        Ok(values.reduce(fold).unwrap_or(value))
    }

    /// A collective call that gives every member the root's value. Only the root calls `value`.
    pub fn broadcast<T: Serialize + DeserializeOwned>(
        &mut self,
        root: Member,
        value: impl FnOnce() -> T,
    ) -> Result<T> {
        let is_root = root == self.me();
        let round = self.round(|| encode(&is_root.then(value)))?;
        let share = round.iter().find(|(member, _)| *member == root);
        let value = share.map_or(Ok(None), |(_, share)| decode(share))?;
        value.ok_or(Error::NoRoot(root))
    }

    /// Leaves, once all that this member has sent is delivered. Unread events are dropped.
    pub fn leave(self) -> Result<()> {
        self.runner.leave(self.timeout)
    }

    fn round(&mut self, share: impl FnOnce() -> Result<Vec<u8>>) -> Result<Vec<(Member, Bytes)>> {
        if !self.is_in_round {
            self.submit(Purpose::Share.wrap(&share()?)?)?;
            self.is_in_round = true;
        }
        let round = self.wait(|protocol| protocol.machine.round.take())?;
        self.is_in_round = false;
        Ok(round)
    }

    fn submit(&mut self, data: Bytes) -> Result<()> {
        self.wait(|protocol| (protocol.has_room()).then(|| protocol.multicast(data.clone())))
    }

    /// Nobody else can receive meanwhile, so with a full inbox this could wait for ever.
    fn wait<T>(&mut self, mut attempt: impl FnMut(&mut Protocol<Inbox>) -> Option<T>) -> Result<T> {
        self.runner.wait(self.timeout, |protocol| {
            let is_stuck = protocol.machine.is_full() && protocol.stopped().is_none();
            (attempt(protocol).map(Ok)).or(is_stuck.then_some(Err(Error::Unread)))
        })
    }
}

impl fmt::Debug for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Group").field(&self.me()).finish()
    }
}
