//! Who is waiting on the socket.
//!
//! Users take turns, however many connections each has, and frames and ports get their turn
//! between answers. So a user who floods the socket delays mostly their own requests.

use std::collections::VecDeque;

use mbcf_engine::Nanos;
use rustc_hash::FxHashSet;

use crate::client::Token;

#[derive(Debug, Default)]
pub(crate) struct RequestQueue {
    /// By user, or `None` for those who have yet to be accepted.
    turns: VecDeque<(Option<u32>, VecDeque<Token>)>,
    waiting: FxHashSet<Token>,
    pub opens_at: Nanos,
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

    /// When the next request is to be heard.
    pub fn due(&self) -> Nanos {
        match self.turns.is_empty() {
            true => Nanos::NEVER,
            false => self.opens_at,
        }
    }

    pub fn next(&mut self) -> Option<Token> {
        let (user, mut queue) = self.turns.pop_front()?;
        let token = queue.pop_front()?;
        self.waiting.remove(&token);
        if !queue.is_empty() {
            self.turns.push_back((user, queue));
        }
        Some(token)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::ClientId;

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
