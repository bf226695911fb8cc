//! The state behind an endpoint: its mailbox, and the two sides that share it.

use mbcf_mailbox::{Buffer, Event, Mailbox};
use mbcf_user::{Result, Task};

use crate::client::Client;
use crate::server::Server;
use crate::wire::{Head, Violation};

/// How many records an endpoint takes before the next of its bundle has a turn: one for each
/// call that a client can have open.
const TURN: usize = 64;

pub(crate) struct EndpointState {
    pub mailbox: Mailbox,
    pub client: Client,
    pub server: Server,
    buffer: Buffer,
}

impl EndpointState {
    pub fn open(task: &Task) -> Result<Self> {
        Ok(Self {
            mailbox: Mailbox::open(task)?,
            client: Client::default(),
            server: Server::new(task),
            buffer: Buffer::default(),
        })
    }

    /// Whether [`work`](Self::work) has something to do.
    #[inline]
    pub fn has_news(&mut self) -> bool {
        self.mailbox.has_news() || self.server.answers.has_any()
    }

    /// Acts on what has arrived.
    #[inline]
    pub fn work(&mut self) -> Result<()> {
        let (mailbox, client, server) = (&mut self.mailbox, &mut self.client, &mut self.server);
        for _ in 0..TURN {
            let (link, peer, end) = match mailbox.receive(&mut self.buffer)? {
                None => break,
                Some(Event::Ended(link, peer, end)) => (link, peer, Some(end)),
                Some(Event::Record(link, peer, record)) => {
                    let parsed = Head::parse(record).ok_or(Violation);
                    let outcome = parsed.and_then(|(head, bytes)| match link.is_ours() {
                        true => client.receive(mailbox, peer, head, bytes),
                        false => server.receive(mailbox, link, peer, head, bytes),
                    });
                    if outcome.is_ok() {
                        continue;
                    }
                    mailbox.reset(link);
                    (link, peer, None)
                }
            };
            match link.is_ours() {
                true => client.forget(peer, end),
                false => server.forget(link),
            }
        }
        server.feed(mailbox);
        Ok(())
    }
}

impl Drop for EndpointState {
    fn drop(&mut self) {
        self.server.feed(&mut self.mailbox);
        self.server.close();
    }
}
