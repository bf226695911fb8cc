//! A value of which every member keeps a copy.

use std::collections::HashMap;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use mbcf_user::Task;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::codec::{Bytes, decode, encode};
use crate::error::check_len;
use crate::protocol::{Delivery, Failure, Machine};
use crate::runner::Runner;
use crate::seats::Kind;
use crate::{Departure, Member, Result};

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
pub struct Replicated<T: Object> {
    runner: Runner<Replica<T>>,
    timeout: Duration,
}

impl<T: Object> Replicated<T> {
    /// Joins the object of this name, and gets its state from a member. If it has none, it is
    /// founded with `initial`.
    pub fn join(task: &Task, name: &str, initial: T, timeout: Duration) -> Result<Self> {
        // The founder's copy goes through the encoding too, so that it is like all the others.
        let initial = encode(&initial)?;
        let replica = |me| {
            Ok(Replica {
                me,
                state: decode(&initial)?,
                sent: 0,
                applied: 0,
                awaited: HashMap::new(),
            })
        };
        Ok(Self {
            runner: Runner::join(task, name, Kind::Object, timeout, replica)?,
            timeout: Duration::MAX,
        })
    }

    /// This member.
    pub fn me(&self) -> Member {
        self.runner.me
    }

    /// Those that hold a copy, from the oldest.
    pub fn members(&self) -> Vec<Member> {
        self.runner.look(|protocol| protocol.members().to_vec())
    }

    /// Limits each wait. At first there is no limit.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }

    /// Carries out an operation on every copy. When it returns, the operation will outlive any
    /// member. After an error it takes effect everywhere or nowhere.
    pub fn apply(&self, op: T::Op) -> Result<T::Output> {
        let op = Bytes::from(encode(&op)?);
        check_len(op.len())?;
        let number = self.runner.wait(self.timeout, |protocol| {
            protocol.has_room().then(|| {
                protocol.multicast(op.clone());
                Ok(protocol.machine.expect())
            })
        })?;
        let output = self.runner.wait(self.timeout, |protocol| {
            protocol.machine.awaited.get_mut(&number)?.take().map(Ok)
        });
        (self.runner).look(|protocol| protocol.machine.awaited.remove(&number));
        output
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
    pub fn wait_until<R>(&self, mut look: impl FnMut(&T) -> Option<R>) -> Result<R> {
        self.runner.wait(self.timeout, |protocol| {
            let state = protocol
                .stopped()
                .is_none()
                .then_some(&protocol.machine.state);
            look(state?).map(Ok)
        })
    }

    /// Leaves. The object goes with its last member.
    pub fn leave(self) -> Result<()> {
        self.runner.leave(self.timeout)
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
                    let output = self.state.apply(decode(op)?, by);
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

    fn save(&self) -> Result<Vec<u8>, Failure> {
        guarded("saving the state", || encode(&self.state))
    }

    fn load(&mut self, state: &[u8]) -> Result<(), Failure> {
        self.state = guarded("loading the state", || decode(state))?;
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
