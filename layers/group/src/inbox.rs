//! What a [`Group`](crate::Group) keeps of its deliveries: events, and the collective call that is
//! under way.

use std::collections::{BTreeMap, VecDeque};

use crate::codec::{Bytes, decode, encode};
use crate::protocol::{Delivery, Failure, Machine, OVERHEAD};
use crate::{Event, Member, Result};

/// The bytes of unread events at which a member holds its group up: what sixteen senders can have
/// under way.
const CAPACITY: usize = 4 << 20;

/// The first byte of a message says what it is.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Event = 0,
    /// The sender's part in a collective call.
    Share = 1,
}

impl Purpose {
    pub fn wrap(self, data: &[u8]) -> Result<Bytes> {
        crate::error::check_len(data.len())?;
        Ok([&[self as u8], data].concat().into())
    }
}

pub(crate) struct Inbox {
    me: Member,
    events: VecDeque<Event>,
    bytes: usize,
    /// The most members that there have been at once since this one joined.
    pub peak: usize,
    /// A round ends when every member has a share in it.
    shares: BTreeMap<Member, Bytes>,
    /// The shares of the round that has ended, from the oldest member.
    pub round: Option<Vec<(Member, Bytes)>>,
}

impl Inbox {
    pub fn new(me: Member) -> Self {
        Self {
            me,
            events: VecDeque::new(),
            bytes: 0,
            peak: 0,
            shares: BTreeMap::new(),
            round: None,
        }
    }

    pub fn pop(&mut self) -> Option<Event> {
        let event = self.events.pop_front()?;
        self.bytes -= cost(&event);
        Some(event)
    }

    fn push(&mut self, event: Event) {
        self.bytes += cost(&event);
        self.events.push_back(event);
    }

    fn end_round_if_complete(&mut self, members: &[Member]) {
        if self.shares.len() == members.len() {
            let take = |member: &Member| Some((*member, self.shares.remove(member)?));
            let round = members.iter().filter_map(take).collect();
            self.round = members.contains(&self.me).then_some(round);
        }
    }
}

impl Machine for Inbox {
    fn deliver(&mut self, delivery: Delivery<'_>, members: &[Member]) -> Result<(), Failure> {
        const SHARE: u8 = Purpose::Share as u8;
        let event = match delivery {
            Delivery::Message(from, [SHARE, share @ ..]) => {
                if members.contains(&from) {
                    self.shares.insert(from, share.into());
                    self.end_round_if_complete(members);
                }
                return Ok(());
            }
            Delivery::Message(from, data) => {
                let data = data.get(1..).unwrap_or_default().to_vec();
                Event::Message { from, data }
            }
            Delivery::Joined(member) => {
                self.peak = self.peak.max(members.len());
                if member == self.me {
                    let elders = members.iter().take_while(|one| **one != member);
                    elders.for_each(|elder| self.push(Event::Joined(*elder)));
                    self.peak = members.len();
                }
                Event::Joined(member)
            }
            Delivery::Departed(member, how) => {
                self.shares.remove(&member);
                self.end_round_if_complete(members);
                Event::Departed(member, how)
            }
        };
        if members.contains(&self.me) {
            self.push(event);
        }
        Ok(())
    }

    fn save(&self) -> Result<Vec<u8>, Failure> {
        encode(&self.shares).map_err(|error| error.to_string())
    }

    fn load(&mut self, state: &[u8]) -> Result<(), Failure> {
        self.shares = decode(state).map_err(|error| error.to_string())?;
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.bytes >= CAPACITY
    }
}

fn cost(event: &Event) -> usize {
    match event {
        Event::Message { data, .. } => OVERHEAD + data.len(),
        _ => OVERHEAD,
    }
}
