//! Accepts callers and serves their requests, for a short while at a time.

use std::io;

use mbcf_engine::Nanos;
use mbcf_lane::now;
use mbcf_os::socket::Connection;

use super::Daemon;
use crate::client::{Client, ClientId, Token};
use crate::quota::Resource;
use crate::refusal::exhausted;

/// No further request is started once answering has taken this long: about what frames can wait
/// before a peer's acknowledgement is late.
const TURN: Nanos = Nanos::micros(100);

/// A turn that ran over this is followed by as long a pause.
const LONG_TURN: Nanos = Nanos::micros(500);

/// The limit of that pause, since a turn may seem long only because the daemon lost its core.
const LONGEST_PAUSE: Nanos = Nanos::millis(5);

impl Daemon {
    /// A client may have a message.
    pub(crate) fn queue(&mut self, id: ClientId) {
        if let Some(client) = self.clients.get(id) {
            let user = Some(client.credentials.uid);
            self.request_queue.enter(user, Token::Message(id));
        }
    }

    pub(crate) fn serve_request_queue(&mut self) {
        if self.request_queue.due() == Nanos::NEVER {
            return;
        }
        let start = now();
        if start < self.request_queue.opens_at {
            return;
        }
        // The poller tells only of news, so whoever had something is asked again.
        while now() - start < TURN
            && let Some(token) = self.request_queue.next()
        {
            match token {
                Token::Message(id) if self.serve_request(id) => self.queue(id),
                Token::Listener if self.accept() => self.request_queue.enter(None, token),
                _ => {}
            }
        }
        let end = now();
        if end - start > LONG_TURN {
            self.request_queue.opens_at = end + (end - start).min(LONGEST_PAUSE);
        }
    }

    /// Takes or turns away one caller. Returns whether there was any.
    fn accept(&mut self) -> bool {
        let outcome = match self.listener.accept() {
            Ok(None) => return false,
            Ok(Some(connection)) => self.admit(connection),
            Err(error) => Err(error),
        };
        if let Err(error) = outcome {
            log::warn!("a task was turned away: {error}; raise the daemon's limit on open files");
        }
        true
    }

    fn admit(&mut self, connection: Connection) -> io::Result<()> {
        let credentials = connection.credentials()?;
        let account = self.accounts.of(credentials.uid);
        let lease = match account.closer.is_backlogged() {
            true => Err(exhausted(
                "this user has passed descriptors that do not close; end the program that did",
            )),
            false => account.take(Resource::Connections, 1),
        };
        let mut client = Client::new(connection, credentials, account);
        match lease {
            Ok(lease) => client.leases.push(lease),
            Err(refusal) => {
                // It may have gone already.
                _ = client.connection.send(&refusal.encode(self.welcome), &[]);
                client.hang_up();
                return Ok(());
            }
        }
        self.clients.add(client, &self.poller)
    }
}
