//! A value of which every member keeps a copy.

use std::collections::HashMap;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use mbcf_user::Task;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::codec::{Bytes, decode_value, encode_value, unencodable};
use crate::error::check_len;
use crate::protocol::{Delivery, Failure, Machine, Protocol};
use crate::roster::{Kind, Roster};
use crate::runner::{Runner, Wait, blocking};
use crate::{Departure, Founding, Member, Result};

/// The state of a [`Replicated`] object, and what its operations do.
///
/// Every copy runs the same calls in the same order, so they must depend on nothing else: no clock,
/// no random number, and no order of a `HashMap`.
pub trait Object: Serialize + DeserializeOwned + Send + 'static {
    /// An operation that may change it.
    type Op: Serialize + DeserializeOwned;

    /// What an operation returns to its caller.
    type Output: Send;

    /// Carries out an operation that the member `by` has asked for.
    fn apply(&mut self, op: Self::Op, by: Member) -> Self::Output;

    /// A member has gone. This is the place to take back what it held.
    fn departed(&mut self, _member: Member, _how: Departure) {}
}

/// This member's copy of an [`Object`]. Any thread may use it, and dropping it leaves the group.
///
/// Operations are atomic, and take effect in one order everywhere. A read is local: it sees all
/// operations that have returned to this member, and may lag behind those of others.
///
/// The calls that end in `_async` work on any executor, and take their timeouts from that. Once one has
/// been used, dropping the copy leaves in the background.
pub struct Replicated<T: Object> {
    runner: Runner<Replica<T>>,
}

impl<T: Object> Replicated<T> {
    /// Joins the object of this name, and gets its state from a member. If it has none, it is founded
    /// with `initial`, unless the process has been cut off from it: see [`Founding`].
    pub fn join(task: &Task, name: &str, initial: T, timeout: Duration) -> Result<Self> {
        Self::join_with(task, name, initial, Founding::default(), timeout)
    }

    /// As [`Replicated::join`], saying whether it may found the object.
    pub fn join_with(
        task: &Task,
        name: &str,
        initial: T,
        founding: Founding,
        timeout: Duration,
    ) -> Result<Self> {
        let maker = Replica::maker(initial)?;
        let roster = Roster::new(task, name, Kind::Object)?;
        let runner = Runner::join(roster, founding, timeout, &|| false, maker)?;
        Ok(Self { runner })
    }

    /// [`Replicated::join_with`] as a future. If that is dropped, the member may still join, and then
    /// leaves.
    pub async fn join_async(
        task: &Task,
        name: &str,
        initial: T,
        founding: Founding,
        timeout: Duration,
    ) -> Result<Self> {
        let maker = Replica::maker(initial)?;
        let roster = Roster::new(task, name, Kind::Object)?;
        let runner = Runner::join_async(roster, founding, timeout, maker).await?;
        Ok(Self { runner })
    }

    /// Whether this member found no other, so that the state began as its `initial`.
    pub fn has_founded(&self) -> bool {
        self.runner.has_founded
    }

    /// This member.
    pub fn me(&self) -> Member {
        self.runner.shared.me
    }

    /// Those that hold a copy, from the oldest.
    pub fn members(&self) -> Vec<Member> {
        self.runner.members()
    }

    /// Limits each wait of the blocking calls, and that of dropping the copy. At first there is no
    /// limit, but dropping takes at most 10 s.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.runner.timeout = timeout;
    }

    /// Carries out an operation on every copy. When it returns, the operation will outlive any
    /// member. After an error it takes effect everywhere or nowhere.
    pub fn apply(&self, op: T::Op) -> Result<T::Output> {
        blocking(self.submit(self.runner.blocks(), encode_value(&op)))
    }

    /// [`Replicated::apply`] as a future. If that is dropped, the operation takes effect everywhere or
    /// nowhere.
    pub fn apply_async(&self, op: T::Op) -> impl Future<Output = Result<T::Output>> + Send + '_ {
        self.submit(Wait::Async, encode_value(&op))
    }

    async fn submit(&self, wait: Wait, op: Result<Vec<u8>>) -> Result<T::Output> {
        /// Frees the place of an output, whether or not that has come.
        struct Awaited<'a, T: Object>(&'a Runner<Replica<T>>, u64);
        impl<T: Object> Drop for Awaited<'_, T> {
            fn drop(&mut self) {
                self.0.shared.look(|it| it.machine.awaited.remove(&self.1));
            }
        }

        let op = Bytes::from(op?);
        check_len(op.len())?;
        let send = |protocol: &mut Protocol<Replica<T>>| {
            protocol.has_room().then(|| {
                protocol.multicast(op.clone());
                Ok(protocol.machine.expect())
            })
        };
        let awaited = Awaited(&self.runner, self.runner.wait(wait, send).await?);
        let take = |protocol: &mut Protocol<Replica<T>>| {
            protocol.machine.awaited.get_mut(&awaited.1)?.take().map(Ok)
        };
        self.runner.wait(wait, take).await
    }

    /// Looks at this copy, and sends nothing. It fails if the copy is no longer kept up to date.
    ///
    /// The member stands still while `look` runs, so that must be short and must not use `self`.
    pub fn read<R>(&self, look: impl FnOnce(&T) -> R) -> Result<R> {
        let mut look = Some(look);
        self.wait_until(|state| look.take().map(|look| look(state)))
    }

    /// As [`Replicated::read`], waiting for changes until `look` gives something. Several operations
    /// may come between two looks.
    pub fn wait_until<R>(&self, look: impl FnMut(&T) -> Option<R>) -> Result<R> {
        blocking(self.watch(self.runner.blocks(), look))
    }

    /// [`Replicated::wait_until`] as a future.
    pub async fn wait_until_async<R>(&self, look: impl FnMut(&T) -> Option<R>) -> Result<R> {
        self.watch(Wait::Async, look).await
    }

    async fn watch<R>(&self, wait: Wait, mut look: impl FnMut(&T) -> Option<R>) -> Result<R> {
        let attempt = |protocol: &mut Protocol<Replica<T>>| match protocol.stopped() {
            None => look(&protocol.machine.state).map(Ok),
            Some(_) => None,
        };
        self.runner.wait(wait, attempt).await
    }

    /// As [`Group::silent_members`](crate::Group::silent_members).
    pub fn silent_members(&self, max_wait: Duration) -> Result<Vec<Member>> {
        self.runner.shared.silent_members(max_wait)
    }

    /// [`Replicated::silent_members`] as a future.
    pub async fn silent_members_async(&self, max_wait: Duration) -> Result<Vec<Member>> {
        self.runner.silent_members_async(max_wait).await
    }

    /// As [`Group::expel`](crate::Group::expel). The operations that waited for the member then go on.
    pub fn expel(&self, member: Member) -> Result<()> {
        self.runner.expel(member)
    }

    /// Leaves. The object goes with its last member.
    pub fn leave(self) -> Result<()> {
        let wait = self.runner.blocks();
        blocking(self.runner.leave(wait))
    }

    /// [`Replicated::leave`] as a future. If that is dropped, the others may see this member die.
    pub async fn leave_async(self) -> Result<()> {
        self.runner.leave(Wait::Async).await
    }
}

impl<T: Object> fmt::Debug for Replicated<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Replicated").field(&self.me()).finish()
    }
}

struct Replica<T: Object> {
    me: Member,
    state: T,
    /// How many of this member's operations have been sent and applied. They keep their order.
    sent: u64,
    applied: u64,
    /// Those that a thread waits for, by that count.
    awaited: HashMap<u64, Option<T::Output>>,
}

impl<T: Object> Replica<T> {
    /// The founder's copy goes through the encoding too, so that it is like all the others.
    fn maker(initial: T) -> Result<impl FnMut(Member) -> Result<Self> + Send + 'static> {
        let initial = encode_value(&initial)?;
        Ok(move |me| {
            Ok(Self {
                me,
                state: decode_value(&initial)?,
                sent: 0,
                applied: 0,
                awaited: HashMap::new(),
            })
        })
    }

    fn expect(&mut self) -> u64 {
        self.sent += 1;
        self.awaited.insert(self.sent, None);
        self.sent
    }
}

impl<T: Object> Machine for Replica<T> {
    fn deliver(&mut self, delivery: Delivery<'_>, _: &[Member]) -> Result<(), Failure> {
        guarded("an operation", || {
            match delivery {
                Delivery::Message(by, op) => {
                    let output = self.state.apply(decode_value(op)?, by);
                    if by == self.me {
                        self.applied += 1;
                        let slot = self.awaited.entry(self.applied);
                        slot.and_modify(|slot| *slot = Some(output));
                    }
                }
                Delivery::Departed(member, how) => self.state.departed(member, how),
                Delivery::Joined(_) => {}
            }
            Ok(())
        })
    }

    /// A state that cannot be saved fails the newcomer, and not this member.
    fn save(&self) -> Result<Vec<u8>, Failure> {
        let saved = guarded("saving the state", || encode_value(&self.state));
        Ok(saved.unwrap_or_else(|reason| unencodable(&reason)))
    }

    fn load(&mut self, state: &[u8]) -> Result<(), Failure> {
        self.state = guarded("loading the state", || decode_value(state))?;
        Ok(())
    }
}

/// Runs the program's code. A copy that has missed an operation must not go on.
fn guarded<R>(what: &str, run: impl FnOnce() -> Result<R>) -> Result<R, Failure> {
    match catch_unwind(AssertUnwindSafe(run)) {
        Ok(outcome) => outcome.map_err(|error| format!("{what} failed ({error})")),
        Err(_) => Err(format!("{what} panicked")),
    }
}
