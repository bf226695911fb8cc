//! What the protocol drives: the events of a group, or the copy of an object.

use crate::{Departure, Member};

/// What committed entries are delivered to. It must be the same function of them in every member.
///
/// A new member's machine is loaded with an older state, and is brought up to its own `Joined`.
pub(crate) trait Machine {
    /// `members` is the group after the delivery.
    fn deliver(&mut self, delivery: Delivery<'_>, members: &[Member]) -> Result<(), Failure>;

    fn save(&self) -> Result<Vec<u8>, Failure>;

    fn load(&mut self, state: &[u8]) -> Result<(), Failure>;

    /// While this holds, the member acknowledges nothing new, which soon stops every sender.
    /// One that is leaving does not ask.
    fn is_full(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Delivery<'a> {
    Message(Member, &'a [u8]),
    Joined(Member),
    Departed(Member, Departure),
}

/// Why a member cannot go on, as a clause.
pub(crate) type Failure = String;
