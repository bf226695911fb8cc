//! Sending to a group from outside.

use std::fmt;
use std::time::{Duration, Instant};

use mbcf_user::Task;
use mbcf_user::raw::Backoff;

use crate::inbox::Purpose;
use crate::post::{self, Input, Post};
use crate::protocol::{Message, Ticket};
use crate::seats::{Kind, Seats};
use crate::{Member, Result};

/// Sends to a [`Group`](crate::Group) without being in it, through any one of its members.
pub struct Outsider {
    task: Task,
    post: Post,
    seats: Seats,
    contact: Option<Member>,
    last: Ticket,
}

impl Outsider {
    /// For the group of this name, which need not exist yet.
    pub fn new(task: &Task, name: &str) -> Result<Self> {
        Ok(Self {
            task: task.clone(),
            seats: Seats::new(task, name, Kind::Events)?,
            post: Post::open(task)?,
            contact: None,
            last: Ticket(0),
        })
    }

    /// The sender that members see.
    pub fn me(&self) -> Member {
        self.post.me()
    }

    /// Waits until the group has members and all of them hold the message. If the one that it went
    /// through dies, it goes through another, and is still delivered once.
    pub fn send(&mut self, data: &[u8], timeout: Duration) -> Result<()> {
        let (data, mut backoff) = (Purpose::Event.wrap(data)?, Backoff::slow(timeout));
        self.last.0 += 1;
        let message = Message::Relay(self.last, data);
        loop {
            if self.contact.is_none() {
                self.contact = self.seats.find_member(&mut backoff)?;
            }
            if let Some(contact) = self.contact {
                self.post.send(contact, &message);
                if self.is_relayed(contact, &backoff)? {
                    return Ok(());
                }
                self.contact = None;
            }
            backoff.pause()?;
        }
    }

    /// Waits for the answer, or for the end of the link.
    fn is_relayed(&mut self, contact: Member, backoff: &Backoff) -> Result<bool> {
        loop {
            while let Some(input) = self.post.receive()? {
                match input {
                    Input::Message(_, Message::Relayed(ticket)) if ticket == self.last => {
                        return Ok(true);
                    }
                    Input::Lost(peer, _) if peer == contact => return Ok(false),
                    _ => {}
                }
            }
            let (deadline, now) = (self.post.run_timers()?, Instant::now());
            let left = backoff.left()?.min(deadline - now);
            post::wait(&self.task, now + left, || self.post.has_news())?;
        }
    }
}

impl fmt::Debug for Outsider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Outsider").field(&self.me()).finish()
    }
}
