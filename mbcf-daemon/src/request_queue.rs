//! Who is waiting on the socket.
//!
//! Users take turns, however many connections each has, and frames and ports get their turn
//! between answers. So a user who floods the socket delays mostly their own requests.

use std::collections::VecDeque;
use std::io;

use mbcf_engine::Nanos;
use mbcf_lane::now;
use mbcf_os::socket::Connection;
use rustc_hash::FxHashSet;

use crate::client::{Client, ClientId, Token};
use crate::control::exhausted;
use crate::daemon::Daemon;
use crate::quota::Resource;

/// No further request is started once answering has taken this long.
const SITTING: Nanos = Nanos::micros(100);

/// A sitting that ran over this is followed by as long a recess.
const LONG_SITTING: Nanos = Nanos::micros(500);

/// A sitting may seem long only because the daemon lost its core.
const LONGEST_RECESS: Nanos = Nanos::millis(5);

#[derive(Debug, Default)]
pub(crate) struct RequestQueue {
    /// By user, or `None` for those who have yet to be accepted.
    turns: VecDeque<(Option<u32>, VecDeque<Token>)>,
    waiting: FxHashSet<Token>,
    opens_at: Nanos,
}

impl RequestQueue {
    pub fn enter(&mut self, user: Option<u32>, token: Token) {
        if !self.waiting.insert(token) {
            return;
        }
        match self.turns.iter_mut().find(|turn| turn.0 == user) {
            Some((_, queue)) => queue.push_back(token),
            None => self.turns.push_back((user, [token].into())),
        }
    }

    /// When [`Daemon::serve_request_queue`] next has something to do.
    pub fn due(&self) -> Nanos {
        match self.turns.is_empty() {
            true => Nanos::NEVER,
            false => self.opens_at,
        }
    }

    fn next(&mut self) -> Option<Token> {
        let (user, mut queue) = self.turns.pop_front()?;
        let token = queue.pop_front()?;
        self.waiting.remove(&token);
        if !queue.is_empty() {
            self.turns.push_back((user, queue));
        }
        Some(token)
    }
}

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
        while now() - start < SITTING
            && let Some(token) = self.request_queue.next()
        {
            match token {
                Token::Message(id) if self.hear_request(id) => self.queue(id),
                Token::Listener if self.accept() => self.request_queue.enter(None, token),
                _ => {}
            }
        }
        let end = now();
        if end - start > LONG_SITTING {
            self.request_queue.opens_at = end + (end - start).min(LONGEST_RECESS);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_with_a_thousand_connections_gets_one_turn_in_two() {
        let mut request_queue = RequestQueue::default();
        let token = |id| Token::Message(ClientId(id));
        (0..2000).for_each(|id| request_queue.enter(Some(1), token(id % 1000)));
        request_queue.enter(Some(2), token(5000));
        let order: Vec<_> = std::iter::from_fn(|| request_queue.next()).collect();
        assert_eq!(order[..3], [0, 5000, 1].map(token));
        assert_eq!(order.len(), 1001);
    }
}
