//! The calls of an [`AsyncEndpoint`](super::AsyncEndpoint), from their futures to their replies.

use std::collections::VecDeque;

use futures_channel::oneshot;
use mbcf_user::Handle;
use rustc_hash::FxHashMap;

use crate::client::{CallId, Mode};
use crate::endpoint_state::EndpointState;
use crate::wire::PIECE;
use crate::{Result, Target};

pub(super) struct Outgoing {
    pub target: Target,
    pub request: Vec<u8>,
    pub reply: oneshot::Sender<Result<Vec<u8>>>,
}

/// A call that has begun.
struct Open {
    id: CallId,
    call: Outgoing,
    /// Where the next piece of its request starts.
    sent: usize,
}

#[derive(Default)]
pub(super) struct Calls {
    /// Those that wait for a slot or for credit, by endpoint. No queue is empty.
    waiting: FxHashMap<Handle, VecDeque<Outgoing>>,
    /// Oldest first.
    open: Vec<Open>,
}

impl Outgoing {
    /// Sends the first piece, if there is room.
    fn begin(&self, state: &mut EndpointState) -> Option<CallId> {
        (state.client).begin(&mut state.mailbox, self.target, Mode::Whole, &self.request)
    }
}

impl Open {
    /// Sends later pieces as far as there is room.
    fn feed(&mut self, state: &mut EndpointState) {
        while let Some(rest @ [_, ..]) = self.call.request.get(self.sent..)
            && let Some(Ok(())) = state.client.add(&mut state.mailbox, self.id, rest, true)
        {
            self.sent += PIECE;
        }
    }
}

impl Calls {
    pub fn push(&mut self, call: Outgoing) {
        let queue = self.waiting.entry(call.target.address).or_default();
        queue.push_back(call);
    }

    /// Lets go of the calls whose futures have been dropped.
    pub fn sweep(&mut self, state: &mut EndpointState) {
        for queue in self.waiting.values_mut() {
            queue.retain(|call| !call.reply.is_canceled());
        }
        for open in self.open.extract_if(.., |it| it.call.reply.is_canceled()) {
            state.client.release(&mut state.mailbox, open.id);
        }
    }

    /// Hands out the replies that have come, and sends what there is room for. An older call's
    /// pieces go first, so a later one to the same endpoint finds no credit until they have left.
    pub fn advance(&mut self, state: &mut EndpointState) {
        let has_ended = |open: &mut Open| state.client.has_ended(open.id);
        let ended: Vec<_> = self.open.extract_if(.., has_ended).collect();
        for Open { id, call, .. } in ended {
            if let Some(outcome) = state.client.take(id) {
                let outcome = outcome.map_err(|error| error.carrying(call.request));
                _ = call.reply.send(outcome);
            }
            state.client.release(&mut state.mailbox, id);
        }
        self.open.iter_mut().for_each(|open| open.feed(state));
        self.waiting.retain(|_, queue| {
            while let Some(id) = queue.front().and_then(|call| call.begin(state))
                && let Some(call) = queue.pop_front()
            {
                let mut open = Open {
                    id,
                    call,
                    sent: PIECE,
                };
                open.feed(state);
                self.open.push(open);
            }
            !queue.is_empty()
        });
    }
}
