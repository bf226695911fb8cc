//! Sending and receiving, with a tag or without.

use mbcf_match::{Envelope, Error, Pattern};

use super::call::{Call, Form};
use super::open_mpi;
use crate::abi::*;
use crate::limits::RX_FLAGS;
use crate::progress::poll;
use crate::state::{Endpoint, Failure, Sinks, State, Token, lock};

/// A receive that has been checked.
struct Receive {
    flags: u64,
    token: Token,
    pattern: Pattern,
    source: Option<mbcf_match::Address>,
    acknowledges_claim: bool,
}

fn kind(tagged: bool) -> u64 {
    if tagged { FI_TAGGED } else { FI_MSG }
}

impl Call<'_> {
    #[inline]
    pub fn send(&self, tag: Option<u64>) -> isize {
        self.transmit(kind(tag.is_some()) | FI_SEND, |call| {
            let mut envelope = Envelope::untagged();
            (envelope.tag, envelope.data) = (tag, self.data);
            envelope.confirmed = call.flags & (FI_TRANSMIT_COMPLETE | FI_DELIVERY_COMPLETE) != 0;
            let (len, inner) = (self.memory.len(), &mut call.endpoint.inner);
            let short = self
                .memory
                .as_slice()
                .filter(|_| len <= mbcf_match::EAGER_LIMIT && !envelope.confirmed);
            match short.map(|bytes| inner.try_send(call.peer, envelope, bytes)) {
                Some(Ok(())) => {
                    call.endpoint.count(call.sinks, call.token.kind, true);
                    if call.token.reports {
                        call.endpoint
                            .enter(call.sinks, call.token.entry(len, None), None, None);
                    }
                    return Ok(());
                }
                // With no completion, only a refusal slows the program down. But a peer at its limit
                // may be waiting for this very message, so a copy is then offered to it.
                Some(Err(Error::WouldBlock)) if matches!(self.form, Form::Inject) => {
                    require(inner.is_at_limit(call.peer), FI_EAGAIN)?;
                }
                Some(Err(error)) if matches!(self.form, Form::Inject) => {
                    return Err(call.endpoint.failure(error, 0).errno);
                }
                _ => {}
            }
            let token = call.token_for(len)?;
            call.endpoint
                .inner
                .send(call.peer, envelope, self.memory.buffer(call.flags), token);
            Ok(())
        })
    }

    /// Takes a tag and the bits of it to ignore.
    #[inline]
    pub fn receive(&self, tag: Option<(u64, u64)>) -> isize {
        long_status(|| {
            let mut state = lock();
            let receive = self.check_receive(&state, tag)?;
            state.activity.note_call();
            state.activity.has_started |= receive.flags & FI_PEEK == 0;
            let State {
                endpoints, sinks, ..
            } = &mut *state;
            let endpoint = &mut endpoints[self.endpoint];
            let is_in_vain =
                receive.flags & FI_PEEK != 0 && endpoint.inner.probe(receive.pattern).is_none();
            self.start_receive(endpoint, sinks, receive)?;
            endpoint.report(sinks);
            // A program that only peeks must make progress too, but after its look. MPICH probes
            // and then receives from any source, and assumes that both find the same message. That
            // fails if ours is seen before one that the rank has sent itself through shared memory.
            if is_in_vain {
                drop(state);
                drop(poll(|_| false));
            }
            Ok(())
        })
    }

    #[inline(always)]
    fn check_receive(&self, state: &State, tag: Option<(u64, u64)>) -> Outcome<Receive> {
        let endpoint = &state.endpoints[self.endpoint];
        let allowed = RX_FLAGS | tag.map_or(0, |_| FI_PEEK | FI_CLAIM | FI_DISCARD);
        let (mut flags, mut token) = self.check(
            endpoint,
            endpoint.rx,
            allowed,
            kind(tag.is_some()) | FI_RECV,
        )?;
        // An endpoint's default applies only to untagged receives.
        if tag.is_some() && matches!(self.form, Form::Plain) {
            flags &= !FI_MULTI_RECV;
        }
        token.kind |= flags & FI_MULTI_RECV;
        token.start = self.memory.start();
        let names_source = endpoint.directed
            && self.peer != FI_ADDR_UNSPEC
            && flags & (FI_PEEK | FI_CLAIM) != FI_CLAIM;
        let vector = endpoint.vector.filter(|_| names_source);
        let source = vector
            .map(|vector| state.vectors[vector].get(self.peer))
            .transpose()?;
        let pattern = tag.map_or(Pattern::untagged(), |(tag, ignore)| {
            Pattern::tag(tag).ignoring(ignore)
        });
        let pattern = source.map_or(pattern, |source| pattern.from(source));
        Ok(Receive {
            flags,
            token,
            pattern,
            source,
            acknowledges_claim: state.settings.acknowledges_claims,
        })
    }

    #[inline(always)]
    fn start_receive(
        &self,
        endpoint: &mut Endpoint,
        sinks: &mut Sinks,
        receive: Receive,
    ) -> Outcome {
        let Receive {
            flags,
            token,
            pattern,
            ..
        } = receive;
        if flags & FI_PEEK != 0 {
            peek(endpoint, sinks, &receive);
        } else if flags & FI_CLAIM != 0 {
            let claim = endpoint
                .claims
                .remove(&self.context)
                .ok_or(Errno(FI_EINVAL))?;
            if receive.acknowledges_claim {
                open_mpi::acknowledge(endpoint, claim.message());
            }
            if flags & FI_DISCARD == 0 {
                endpoint
                    .inner
                    .receive_claimed(claim, self.memory.buffer(0), token);
            } else {
                let message = claim.message();
                endpoint.inner.discard(claim);
                endpoint.enter(sinks, token.entry(0, Some(&message)), Some(message), None);
            }
        } else if flags & FI_MULTI_RECV != 0 {
            require(self.segments == 1, FI_EINVAL)?;
            endpoint.inner.receive_many(
                pattern,
                self.memory.buffer(0),
                endpoint.min_multi_recv,
                token,
            );
        } else {
            require(flags & FI_DISCARD == 0, FI_EBADFLAGS)?;
            endpoint
                .inner
                .receive(pattern, self.memory.buffer(0), token);
        }
        Ok(())
    }
}

#[inline(never)]
fn peek(endpoint: &mut Endpoint, sinks: &mut Sinks, receive: &Receive) {
    let token = Token {
        start: 0,
        ..receive.token
    };
    let Some(message) = endpoint.inner.probe(receive.pattern) else {
        let failure = match endpoint.inner.failure(receive.source) {
            Some(error) => endpoint.failure(error, 0),
            None => Failure::plain(FI_ENOMSG),
        };
        return endpoint.enter(sinks, token.entry(0, None), None, Some(failure));
    };
    if receive.flags & (FI_CLAIM | FI_DISCARD) != 0
        && let Some(claim) = endpoint.inner.claim(receive.pattern)
    {
        if receive.flags & FI_DISCARD == 0 {
            endpoint.claims.insert(token.context, claim);
        } else {
            endpoint.inner.discard(claim);
        }
    }
    endpoint.enter(
        sinks,
        token.entry(message.len, Some(&message)),
        Some(message),
        None,
    );
}
