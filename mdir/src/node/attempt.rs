//! A request that is under way, and what becomes of each attempt at it.

use std::time::Duration;

use crate::{Caller, Name, Refusal, Request, Response};

/// A request that cannot be answered yet, and is tried again whenever anything happens.
#[derive(Debug)]
pub(super) struct Parked {
    pub caller: Caller,
    pub request: Request,
    pub since: Duration,
    /// How many IDs it has found in use, entries on offer, or times that it has asked other nodes.
    pub tries: usize,
    /// The last offer that it has looked at.
    pub after: Option<Name>,
    pub is_unfinished: bool,
}

impl Parked {
    pub fn expiry(&self) -> Option<Duration> {
        match self.request {
            Request::Await { millis, .. } => {
                Some(self.since + Duration::from_millis(millis.into()))
            }
            _ => None,
        }
    }
}

/// What became of an attempt at a request.
pub(super) enum Attempt {
    Answered(Response),
    /// A wait or a sweep will answer it.
    UnderWay,
    Later,
    /// It has had its batch of work, and goes on at the next turn.
    Unfinished,
}

impl From<Refusal> for Attempt {
    fn from(refusal: Refusal) -> Self {
        Self::Answered(Response::Refused(refusal))
    }
}
