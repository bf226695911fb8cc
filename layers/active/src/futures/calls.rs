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
    target: Target,
    request: Vec<u8>,
    /// The bytes of the request that have left.
    sent: usize,
    reply: oneshot::Sender<Result<Vec<u8>>>,
}

#[derive(Default)]
pub(super) struct Calls {
    /// Those that wait for a slot or for credit, by endpoint. No queue is empty.
    waiting: FxHashMap<Handle, VecDeque<Outgoing>>,
    /// Those that have begun, oldest first.
    open: Vec<(CallId, Outgoing)>,
}

impl Outgoing {
    pub fn new(target: Target, request: Vec<u8>, reply: oneshot::Sender<Result<Vec<u8>>>) -> Self {
        Self {
            target,
            request,
            sent: 0,
            reply,
        }
    }

    /// Sends the first piece, if there is room.
    fn begin(&mut self, state: &mut EndpointState) -> Option<CallId> {
        let (piece, last) = self.next_piece();
        let id = (state.client).begin(&mut state.mailbox, self.target, Mode::Whole, piece, last)?;
        self.sent = piece.len();
        Some(id)
    }

    /// Sends later pieces as far as there is room.
    fn feed(&mut self, state: &mut EndpointState, id: CallId) {
        while self.sent < self.request.len() {
            let (piece, last) = self.next_piece();
            match state.client.add(&mut state.mailbox, id, piece, last) {
                Some(Ok(())) => self.sent += piece.len(),
                Some(Err(_)) | None => break,
            }
        }
    }

    fn next_piece(&self) -> (&[u8], bool) {
        let rest = &self.request[self.sent..];
        (&rest[..rest.len().min(PIECE)], rest.len() <= PIECE)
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
        for (id, _) in self
            .open
            .extract_if(.., |(_, call)| call.reply.is_canceled())
        {
            state.client.release(&mut state.mailbox, id);
        }
    }

    /// Hands out the replies that have come, and sends what there is room for. An older call's
    /// pieces go first, so a later one to the same endpoint finds no credit until they have left.
    pub fn advance(&mut self, state: &mut EndpointState) {
        let has_ended = |(id, _): &mut (CallId, _)| state.client.has_ended(*id);
        let ended: Vec<_> = self.open.extract_if(.., has_ended).collect();
        for (id, Outgoing { request, reply, .. }) in ended {
            if let Some(outcome) = state.client.take(id) {
                _ = reply.send(outcome.map_err(|error| error.carrying(request)));
            }
            state.client.release(&mut state.mailbox, id);
        }
        for (id, call) in &mut self.open {
            call.feed(state, *id);
        }
        self.waiting.retain(|_, queue| {
            while let Some(id) = queue.front_mut().and_then(|call| call.begin(state))
                && let Some(mut call) = queue.pop_front()
            {
                call.feed(state, id);
                self.open.push((id, call));
            }
            !queue.is_empty()
        });
    }
}
