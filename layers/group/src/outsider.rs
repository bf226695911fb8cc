//! Sending to a group from outside.

use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use mbcf_mailbox::unblock;
use mbcf_user::Task;
use mbcf_user::raw::{Backoff, lock};

use crate::codec::Bytes;
use crate::inbox::Purpose;
use crate::protocol::{Message, Ticket};
use crate::roster::{Kind, Roster};
use crate::transport::{Input, Transport};
use crate::{Error, Member, Result};

/// Sends to a [`Group`](crate::Group) without being in it, through any one of its members.
pub struct Outsider {
    me: Member,
    /// Shared with the thread that sends for a future.
    sender: Arc<Mutex<Sender>>,
}

struct Sender {
    transport: Transport,
    roster: Roster,
    contact: Option<Member>,
    last: Ticket,
}

impl Outsider {
    /// For the group of this name, which need not exist yet.
    pub fn new(task: &Task, name: &str) -> Result<Self> {
        let sender = Sender {
            roster: Roster::new(task, name, Kind::Events)?,
            transport: Transport::open(task)?,
            contact: None,
            last: Ticket(0),
        };
        Ok(Self {
            me: sender.transport.me(),
            sender: Arc::new(Mutex::new(sender)),
        })
    }

    /// The sender that members see.
    pub fn me(&self) -> Member {
        self.me
    }

    /// Waits until the group has members and all of them hold the message. If the one that it went
    /// through dies, it goes through another, and is still delivered once.
    pub fn send(&mut self, data: &[u8], timeout: Duration) -> Result<()> {
        lock(&self.sender).send(Purpose::Event.wrap(data)?, timeout, &|| false)
    }

    /// [`Outsider::send`] as a future. If that is dropped, the message is delivered once or not at
    /// all.
    pub async fn send_async(&mut self, data: &[u8], timeout: Duration) -> Result<()> {
        let (sender, data) = (self.sender.clone(), Purpose::Event.wrap(data)?);
        unblock(move |is_cancelled| lock(&sender).send(data, timeout, is_cancelled)).await
    }
}

impl Sender {
    fn send(
        &mut self,
        data: Bytes,
        timeout: Duration,
        is_cancelled: &dyn Fn() -> bool,
    ) -> Result<()> {
        let mut backoff = Backoff::slow(timeout);
        self.last.0 += 1;
        let message = Message::Relay(self.last, data);
        while !is_cancelled() {
            if self.contact.is_none() {
                self.contact = self.roster.find_member(&mut backoff)?;
            }
            if let Some(contact) = self.contact {
                self.transport.send(contact, &message);
                if self.is_relayed(contact, &backoff, is_cancelled)? {
                    return Ok(());
                }
                self.contact = None;
            }
            backoff.pause()?;
        }
        Err(Error::TimedOut)
    }

    /// Waits for the answer, or for the end of the link.
    fn is_relayed(
        &mut self,
        contact: Member,
        backoff: &Backoff,
        is_cancelled: &dyn Fn() -> bool,
    ) -> Result<bool> {
        while !is_cancelled() {
            while let Some(input) = self.transport.receive()? {
                match input {
                    Input::Message(_, Message::Relayed(ticket)) if ticket == self.last => {
                        return Ok(true);
                    }
                    Input::Lost(peer, _) if peer == contact => return Ok(false),
                    _ => {}
                }
            }
            let left = self.transport.run_timers()?.min(backoff.left()?);
            (self.roster.task).wait_at_most(left, || self.transport.has_news())?;
        }
        Err(Error::TimedOut)
    }
}

impl fmt::Debug for Outsider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Outsider").field(&self.me()).finish()
    }
}
