//! The receives that wait for messages, and the messages that wait for receives.

use std::collections::VecDeque;

use slab::Slab;

use crate::peer::{MESSAGE_COST, Piece, Receipt};
use crate::record::{Id, Serial};
use crate::{Address, Buffer, Message, Pattern};

pub(super) struct Receive<T> {
    pub pattern: Pattern,
    /// The request that is in force for it. It goes before the buffer, which it may have exported.
    pub request: Option<Box<(Serial, Piece)>>,
    /// The request that its source has been asked to give up, so that it can be cancelled.
    pub recalled: Option<Serial>,
    pub buffer: Buffer,
    pub token: T,
    /// Its entry among the pools, if it is a receive of many.
    pub pool: Option<usize>,
}

impl<T> Receive<T> {
    #[inline]
    pub fn new(pattern: Pattern, buffer: Buffer, token: T) -> Self {
        Self {
            pattern,
            request: None,
            recalled: None,
            buffer,
            token,
            pool: None,
        }
    }
}

/// How far a receive of many has got.
struct Pool {
    used: usize,
    least: usize,
    /// Its completions that are still to come, counting one for as long as it is posted.
    holds: usize,
}

/// Where the bytes of a message are.
pub(super) enum Body<B> {
    Here(B),
    /// With the sender, under this number.
    Offered(Id),
}

/// A message that has been taken out of matching, for
/// [`receive_claimed`](crate::Endpoint::receive_claimed) or [`discard`](crate::Endpoint::discard)
/// on the same endpoint.
#[must_use = "a sender waits until its message is received or discarded"]
pub struct Claim {
    pub(super) message: Message,
    pub(super) body: Body<Vec<u8>>,
}

impl Claim {
    /// What was claimed.
    pub fn message(&self) -> Message {
        self.message
    }

    /// The memory that it takes.
    fn cost(&self) -> usize {
        match &self.body {
            Body::Here(bytes) => MESSAGE_COST + bytes.len(),
            Body::Offered(_) => MESSAGE_COST,
        }
    }
}

impl std::fmt::Debug for Claim {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Claim({:?})", self.message)
    }
}

pub(super) struct Board<T> {
    pub posted: VecDeque<Receive<T>>,
    /// In the order of their arrival, whoever sent them.
    unexpected: VecDeque<Claim>,
    unexpected_bytes: usize,
    pools: Slab<Pool>,
}

impl<T> Default for Board<T> {
    fn default() -> Self {
        Self {
            posted: VecDeque::new(),
            unexpected: VecDeque::new(),
            unexpected_bytes: 0,
            pools: Slab::new(),
        }
    }
}

impl<T> Board<T> {
    /// Whether a receive is posted, other than receives of many.
    #[inline]
    pub fn has_single_receives(&self) -> bool {
        self.posted.iter().any(|receive| receive.pool.is_none())
    }

    #[inline]
    fn find(&self, pattern: &Pattern) -> Option<usize> {
        let accepts =
            |Claim { message, .. }: &Claim| pattern.accepts(message.source, message.envelope.tag);
        self.unexpected.iter().position(accepts)
    }

    #[inline]
    pub fn claim(&mut self, pattern: &Pattern) -> Option<Claim> {
        let claim = self.unexpected.remove(self.find(pattern)?)?;
        self.unexpected_bytes -= claim.cost();
        Some(claim)
    }

    pub fn peek(&self, pattern: &Pattern) -> Option<Message> {
        Some(self.unexpected[self.find(pattern)?].message)
    }

    /// Keeps a message that has no receive, and returns the bytes that all such now take.
    #[inline]
    pub fn keep(&mut self, claim: Claim) -> usize {
        self.unexpected_bytes += claim.cost();
        self.unexpected.push_back(claim);
        self.unexpected_bytes
    }

    /// Posts a receive of many, and returns its position.
    pub fn post_pool(&mut self, receive: Receive<T>, least: usize) -> usize {
        let pool = Some(self.pools.insert(Pool {
            used: 0,
            least,
            holds: 1,
        }));
        self.posted.push_back(Receive { pool, ..receive });
        self.posted.len() - 1
    }

    /// The sources that posted receives name.
    pub fn sources(&self) -> impl Iterator<Item = Address> {
        self.posted
            .iter()
            .filter_map(|receive| receive.pattern.source)
    }

    /// Takes one hold off a pool, and returns whether that was the last.
    pub fn let_go(&mut self, pool: usize) -> bool {
        self.pools[pool].holds -= 1;
        let is_last = self.pools[pool].holds == 0;
        if is_last {
            self.pools.remove(pool);
        }
        is_last
    }
}

impl<T: Clone> Board<T> {
    /// Gives a message the posted receive at `position`, or its part of it.
    #[inline]
    pub fn assign(
        &mut self,
        position: usize,
        message: Message,
    ) -> Option<(Receipt<T>, Option<Piece>)> {
        let Some(index) = self.posted[position].pool else {
            let receive = self.posted.remove(position)?;
            let receipt = Receipt::new(Some(receive.token), receive.buffer, message);
            return Some((receipt, receive.request.map(|request| request.1)));
        };
        let (receive, pool) = (&self.posted[position], &mut self.pools[index]);
        let (start, size) = (pool.used, receive.buffer.len());
        pool.used += message.len.min(size - start);
        let receipt = Receipt {
            share: Some((index, start)),
            ..Receipt::new(
                Some(receive.token.clone()),
                receive.buffer.part(start..pool.used),
                message,
            )
        };
        if size - pool.used < pool.least.max(1) {
            self.posted.remove(position);
        } else {
            pool.holds += 1;
        }
        Some((receipt, None))
    }
}
