//! The protocol's messages, of any length, over a mailbox's links.

use std::collections::HashMap;
use std::time::Duration;

use mbcf_mailbox::{Buffer, Event, LinkId, MAX_BODY, Mailbox};
use mbcf_user::{Result, Task};

use crate::Member;
use crate::codec::{decode, encode};
use crate::protocol::{Message, Verdict};

/// The first byte of a record says whether it ends a message.
const LAST: u8 = 1;

pub(crate) enum Input {
    Message(Member, Message),
    Lost(Member, Verdict),
}

struct Connection {
    peer: Member,
    /// The beginning of a message.
    partial: Vec<u8>,
}

pub(crate) struct Transport {
    mailbox: Mailbox,
    buffer: Buffer,
    /// Two members that both speak first have two links, and each sends on its own.
    connections: HashMap<LinkId, Connection>,
    routes: HashMap<Member, LinkId>,
}

impl Transport {
    pub fn open(task: &Task) -> Result<Self> {
        Ok(Self {
            mailbox: Mailbox::open(task)?,
            buffer: Buffer::default(),
            connections: HashMap::new(),
            routes: HashMap::new(),
        })
    }

    pub fn me(&self) -> Member {
        Member::at(self.mailbox.address())
    }

    pub fn send(&mut self, peer: Member, message: &Message) {
        let link = *self.routes.entry(peer).or_insert_with(|| {
            let (link, partial) = (self.mailbox.connect(peer.address()), Vec::new());
            self.connections.insert(link, Connection { peer, partial });
            link
        });
        let bytes = encode(message).expect("every length in a message is known");
        let mut pieces = bytes.chunks(MAX_BODY - 1).peekable();
        while let Some(piece) = pieces.next() {
            let mark = if pieces.peek().is_none() { LAST } else { 0 };
            self.mailbox.send(link, &[mark], piece);
        }
    }

    pub fn disconnect(&mut self, peer: Member) {
        self.routes.remove(&peer);
        for (link, _) in self
            .connections
            .extract_if(|_, connection| connection.peer == peer)
        {
            self.mailbox.reset(link);
        }
    }

    /// Whether anything has come from a peer since this was last asked.
    pub fn has_spoken(&mut self, peer: Member) -> bool {
        let links = self
            .connections
            .iter()
            .filter(|(_, connection)| connection.peer == peer);
        links
            .filter(|(link, _)| self.mailbox.has_spoken(**link))
            .count()
            > 0
    }

    pub fn receive(&mut self) -> Result<Option<Input>> {
        loop {
            let (link, verdict) = match self.mailbox.receive(&mut self.buffer)? {
                None => return Ok(None),
                Some(Event::Ended(link, _, end)) if end.cause.is_final() => (link, Verdict::Ended),
                Some(Event::Ended(link, ..)) => (link, Verdict::Unknown),
                Some(Event::Record(_, _, [])) => continue,
                Some(Event::Record(link, address, [mark, piece @ ..])) => {
                    let (peer, partial) = (Member::at(address), Vec::new());
                    self.routes.entry(peer).or_insert(link);
                    let connection = self
                        .connections
                        .entry(link)
                        .or_insert(Connection { peer, partial });
                    connection.partial.extend_from_slice(piece);
                    if *mark != LAST {
                        continue;
                    }
                    match decode(&std::mem::take(&mut connection.partial)) {
                        Ok(message @ Message::Hello { .. }) => {
                            // The greeter may be asking whether we run.
                            self.mailbox.report(link);
                            return Ok(Some(Input::Message(connection.peer, message)));
                        }
                        Ok(message) => return Ok(Some(Input::Message(connection.peer, message))),
                        Err(_) => (link, Verdict::Unknown),
                    }
                }
            };
            if let Some(&Connection { peer, .. }) = self.connections.get(&link) {
                self.disconnect(peer);
                return Ok(Some(Input::Lost(peer, verdict)));
            }
        }
    }

    /// Sends what has waited, and returns the time within which to call this again.
    pub fn run_timers(&mut self) -> Result<Duration> {
        let max_wait = self.mailbox.run_timers()?;
        self.flush().map(|()| max_wait)
    }

    /// Sends what a direct lane has held back.
    pub fn flush(&self) -> Result<()> {
        self.mailbox.task().flush()
    }

    pub fn has_news(&mut self) -> bool {
        self.mailbox.has_news()
    }
}
