//! A member that sends and receives messages.

use std::fmt;
use std::time::Duration;

use mbcf_user::Task;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::codec::{Bytes, decode_value, encode_value};
use crate::inbox::{Inbox, Purpose};
use crate::protocol::{Machine, Protocol};
use crate::roster::{Kind, Roster};
use crate::runner::{Runner, Wait, blocking};
use crate::{Error, Event, Founding, Member, Result};

/// A membership of a group. Dropping it leaves the group, or, during a panic, dies.
///
/// The calls that end in `_async` work on any executor, and take their timeouts from that. Once one has
/// been used, dropping the group leaves in the background.
pub struct Group {
    runner: Runner<Inbox>,
    /// Whether a collective call has sent its share and has not returned the round.
    is_in_round: bool,
}

impl Group {
    /// Joins the group of this name. If it has no members, this founds it, unless the process has
    /// been cut off from it: see [`Founding`].
    ///
    /// Whoever finds the name has the keys of the members' tasks, which open all their regions.
    pub fn join(task: &Task, name: &str, timeout: Duration) -> Result<Self> {
        Self::join_with(task, name, Founding::default(), timeout)
    }

    /// As [`Group::join`], saying whether it may found the group.
    pub fn join_with(
        task: &Task,
        name: &str,
        founding: Founding,
        timeout: Duration,
    ) -> Result<Self> {
        let roster = Roster::new(task, name, Kind::Events)?;
        Runner::join(roster, founding, timeout, &|| false, |me| {
            Ok(Inbox::new(me))
        })
        .map(Self::new)
    }

    /// [`Group::join_with`] as a future. If that is dropped, the member may still join, and then leaves.
    pub async fn join_async(
        task: &Task,
        name: &str,
        founding: Founding,
        timeout: Duration,
    ) -> Result<Self> {
        let roster = Roster::new(task, name, Kind::Events)?;
        Runner::join_async(roster, founding, timeout, |me| Ok(Inbox::new(me)))
            .await
            .map(Self::new)
    }

    fn new(runner: Runner<Inbox>) -> Self {
        Self {
            runner,
            is_in_round: false,
        }
    }

    /// Whether this member found no other, and so began the group.
    pub fn has_founded(&self) -> bool {
        self.runner.has_founded
    }

    /// This member.
    pub fn me(&self) -> Member {
        self.runner.shared.me
    }

    /// The members now, which may be ahead of the events received. The first is the oldest, and
    /// orders the messages.
    pub fn members(&self) -> Vec<Member> {
        self.runner.members()
    }

    /// Limits each wait of the blocking calls that take no timeout, and that of dropping the group. At
    /// first there is no limit, but dropping takes at most 10 s.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.runner.timeout = timeout;
    }

    /// Waits until the group has had `count` members at once, since this one joined.
    pub fn wait_for_members(&mut self, count: usize) -> Result<()> {
        blocking(self.await_members(self.runner.blocks(), count))
    }

    /// [`Group::wait_for_members`] as a future.
    pub async fn wait_for_members_async(&mut self, count: usize) -> Result<()> {
        self.await_members(Wait::Async, count).await
    }

    /// Sends a message to every member, this one included. It waits only for room.
    ///
    /// One member's messages keep their order. If it dies, the others all see the same first so many.
    pub fn send(&mut self, data: &[u8]) -> Result<()> {
        blocking(self.submit(self.runner.blocks(), Purpose::Event.wrap(data)?))
    }

    /// [`Group::send`] as a future. If that is dropped, nothing has been sent.
    pub async fn send_async(&mut self, data: &[u8]) -> Result<()> {
        self.submit(Wait::Async, Purpose::Event.wrap(data)?).await
    }

    /// Waits for the next event.
    pub fn recv(&mut self) -> Result<Event> {
        self.recv_timeout(self.runner.timeout)
    }

    /// Waits at most `timeout` for the next event.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Event> {
        blocking(self.next_event(Wait::Blocking(timeout)))
    }

    /// [`Group::recv`] as a future. If that is dropped, no event is lost.
    pub async fn recv_async(&mut self) -> Result<Event> {
        self.next_event(Wait::Async).await
    }

    /// Waits until every member has given a value, and returns them all, from the oldest member.
    ///
    /// This and the other *collective* calls end at one point of the group's order, and concern the
    /// members at that point: one that joins meanwhile is waited for, and one that goes is not.
    /// After [`Error::TimedOut`] or [`Error::Unread`], or if a future is dropped, make the same call
    /// again to go on waiting.
    pub fn gather<T: Serialize + DeserializeOwned>(
        &mut self,
        value: &T,
    ) -> Result<Vec<(Member, T)>> {
        values(blocking(
            self.round(self.runner.blocks(), || encode_value(value)),
        )?)
    }

    /// [`Group::gather`] as a future.
    pub async fn gather_async<T: Serialize + DeserializeOwned>(
        &mut self,
        value: &T,
    ) -> Result<Vec<(Member, T)>> {
        values(self.round(Wait::Async, || encode_value(value)).await?)
    }

    /// As [`Group::gather`], folding the values from the oldest member's on. The order is the same
    /// everywhere, so even a sum of floats is.
    pub fn reduce<T: Serialize + DeserializeOwned>(
        &mut self,
        value: T,
        fold: impl FnMut(T, T) -> T,
    ) -> Result<T> {
        Ok(folded(self.gather(&value)?, fold).unwrap_or(value))
    }

    /// [`Group::reduce`] as a future.
    pub async fn reduce_async<T: Serialize + DeserializeOwned>(
        &mut self,
        value: T,
        fold: impl FnMut(T, T) -> T,
    ) -> Result<T> {
        Ok(folded(self.gather_async(&value).await?, fold).unwrap_or(value))
    }

    /// A collective call that gives every member the root's value. Only the root calls `value`.
    pub fn broadcast<T: Serialize + DeserializeOwned>(
        &mut self,
        root: Member,
        value: impl FnOnce() -> T,
    ) -> Result<T> {
        blocking(self.spread(self.runner.blocks(), root, value))
    }

    /// [`Group::broadcast`] as a future.
    pub async fn broadcast_async<T: Serialize + DeserializeOwned>(
        &mut self,
        root: Member,
        value: impl FnOnce() -> T,
    ) -> Result<T> {
        self.spread(Wait::Async, root, value).await
    }

    /// Asks every member to answer, and returns those that have not after `max_wait`: the ones that are
    /// stopped or out of reach, and so hold the group up. Allow a second or more.
    pub fn silent_members(&self, max_wait: Duration) -> Result<Vec<Member>> {
        self.runner.shared.silent_members(max_wait)
    }

    /// [`Group::silent_members`] as a future.
    pub async fn silent_members_async(&self, max_wait: Duration) -> Result<Vec<Member>> {
        self.runner.silent_members_async(max_wait).await
    }

    /// Has the group go on without a member, and returns at once. Everyone then sees it depart as
    /// [`Unreachable`](crate::Departure::Unreachable), and it gets [`Error::CutOff`] when it runs again.
    ///
    /// Those that stay must be more than half of the group, or the half that has the oldest.
    pub fn expel(&self, member: Member) -> Result<()> {
        self.runner.expel(member)
    }

    /// Leaves, once all that this member has sent is delivered. Unread events are dropped.
    pub fn leave(self) -> Result<()> {
        let wait = self.runner.blocks();
        blocking(self.runner.leave(wait))
    }

    /// [`Group::leave`] as a future. If that is dropped, the others may see this member die.
    pub async fn leave_async(self) -> Result<()> {
        self.runner.leave(Wait::Async).await
    }

    async fn await_members(&self, wait: Wait, count: usize) -> Result<()> {
        self.wait(wait, |protocol| {
            (protocol.machine.peak >= count).then_some(())
        })
        .await
    }

    async fn next_event(&self, wait: Wait) -> Result<Event> {
        self.runner
            .wait(wait, |protocol| protocol.machine.pop().map(Ok))
            .await
    }

    async fn spread<T: Serialize + DeserializeOwned>(
        &mut self,
        wait: Wait,
        root: Member,
        value: impl FnOnce() -> T,
    ) -> Result<T> {
        let is_root = root == self.me();
        let round = self
            .round(wait, || encode_value(&is_root.then(value)))
            .await?;
        let share = round.iter().find(|(member, _)| *member == root);
        let value = share.map_or(Ok(None), |(_, share)| decode_value(share))?;
        value.ok_or(Error::NoRoot(root))
    }

    async fn round(
        &mut self,
        wait: Wait,
        share: impl FnOnce() -> Result<Vec<u8>>,
    ) -> Result<Vec<(Member, Bytes)>> {
        if !self.is_in_round {
            self.submit(wait, Purpose::Share.wrap(&share()?)?).await?;
            self.is_in_round = true;
        }
        let round = self
            .wait(wait, |protocol| protocol.machine.round.take())
            .await?;
        self.is_in_round = false;
        Ok(round)
    }

    async fn submit(&self, wait: Wait, data: Bytes) -> Result<()> {
        self.wait(wait, |protocol| {
            (protocol.has_room()).then(|| protocol.multicast(data.clone()))
        })
        .await
    }

    /// Nobody else can receive meanwhile, so with a full inbox this could wait for ever.
    async fn wait<T>(
        &self,
        wait: Wait,
        mut attempt: impl FnMut(&mut Protocol<Inbox>) -> Option<T>,
    ) -> Result<T> {
        let attempt = |protocol: &mut Protocol<Inbox>| {
            let is_stuck = protocol.machine.is_full() && protocol.stopped().is_none();
            (attempt(protocol).map(Ok)).or(is_stuck.then_some(Err(Error::Unread)))
        };
        self.runner.wait(wait, attempt).await
    }
}

fn values<T: DeserializeOwned>(round: Vec<(Member, Bytes)>) -> Result<Vec<(Member, T)>> {
    let decode = |(member, share): (Member, Bytes)| Ok((member, decode_value(&share)?));
    round.into_iter().map(decode).collect()
}

fn folded<T>(values: Vec<(Member, T)>, fold: impl FnMut(T, T) -> T) -> Option<T> {
    values.into_iter().map(|(_, value)| value).reduce(fold)
}

impl fmt::Debug for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Group").field(&self.me()).finish()
    }
}
