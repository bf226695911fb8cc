//! What every transfer has in common, and the checks that it must pass.

use libc::iovec;
use mbcf_lane::now;
use mbcf_match::Address;

use crate::abi::*;
use crate::limits::{INJECT_SIZE, IOV_LIMIT, MAX_COPIES, TX_FLAGS};
use crate::object::index;
use crate::progress::{REREAD_SEND, poll};
use crate::segments::Segments;
use crate::state::{Endpoint, Side, Sinks, State, Token, lock};

/// Where a call's flags come from.
#[derive(Clone, Copy)]
pub(super) enum Form {
    /// The endpoint's.
    Plain,
    /// FI_INJECT, and no entry for success.
    Inject,
    Flagged(u64),
}

/// What all transfers have.
#[derive(Clone, Copy)]
pub(super) struct Call<'a> {
    pub endpoint: usize,
    pub memory: Segments<'a>,
    pub segments: usize,
    pub peer: FiAddr,
    pub context: usize,
    pub form: Form,
    /// The word for the peer's completion queue.
    pub data: Option<u64>,
}

/// A call to transmit that has been checked.
pub(super) struct Transmit<'s> {
    pub endpoint: &'s mut Endpoint,
    pub sinks: &'s mut Sinks,
    pub peer: Address,
    pub flags: u64,
    pub token: Token,
}

impl<'a> Call<'a> {
    /// # Safety
    ///
    /// The contract, for `ep` and the memory.
    #[inline]
    pub unsafe fn new(ep: Ep, memory: &'a [iovec], peer: FiAddr, context: Opaque) -> Self {
        Self {
            // SAFETY: the caller's promise.
            endpoint: unsafe { index(ep) },
            // SAFETY: the caller's promise.
            memory: unsafe { Segments::new(memory) },
            segments: memory.len(),
            peer,
            context: context.addr(),
            form: Form::Plain,
            data: None,
        }
    }

    /// # Safety
    ///
    /// As [`Call::new`].
    #[inline]
    pub unsafe fn inject(ep: Ep, memory: &'a [iovec], peer: FiAddr) -> Self {
        Self {
            form: Form::Inject,
            // SAFETY: the caller's promise.
            ..unsafe { Self::new(ep, memory, peer, std::ptr::null_mut()) }
        }
    }

    #[inline]
    pub fn with_data(self, data: u64) -> Self {
        Self {
            data: Some(data),
            ..self
        }
    }

    /// For the forms that take flags, which say whether `data` counts.
    #[inline]
    pub fn flagged(self, flags: u64, data: u64) -> Self {
        Self {
            form: Form::Flagged(flags),
            data: (flags & FI_REMOTE_CQ_DATA != 0).then_some(data),
            ..self
        }
    }

    /// Gives the call's flags, and its token for an entry of `kind`.
    #[inline(always)]
    pub fn check(
        &self,
        endpoint: &Endpoint,
        side: Side,
        allowed: u64,
        kind: u64,
    ) -> Outcome<(u64, Token)> {
        require(endpoint.enabled, FI_EOPBADSTATE)?;
        require(self.segments <= IOV_LIMIT, FI_EINVAL)?;
        let (flags, reports) = match self.form {
            Form::Plain => (side.flags, !side.selective),
            Form::Inject => (FI_INJECT, false),
            Form::Flagged(flags) => (flags, !side.selective),
        };
        require(
            flags & !(allowed | FI_MORE | FI_REMOTE_CQ_DATA) == 0,
            FI_EBADFLAGS,
        )?;
        let token = Token {
            context: self.context,
            kind,
            start: 0,
            reports: reports || flags & FI_COMPLETION != 0,
            copied: false,
        };
        Ok((flags, token))
    }

    /// Checks the call, has `start` start it, and reports what has completed.
    #[inline(always)]
    pub fn transmit(&self, kind: u64, start: impl FnOnce(&mut Transmit<'_>) -> Outcome) -> isize {
        let outcome = self.try_transmit(&mut lock(), kind, start);
        // Not every program makes progress before it tries again.
        if outcome == Err(Errno(FI_EAGAIN)) {
            drop(poll(|_| false));
        }
        long_status(|| outcome)
    }

    #[inline(always)]
    fn try_transmit(
        &self,
        state: &mut State,
        kind: u64,
        start: impl FnOnce(&mut Transmit<'_>) -> Outcome,
    ) -> Outcome {
        state.activity.note_call();
        let endpoint = &mut state.endpoints[self.endpoint];
        let mut side = endpoint.tx;
        if kind & FI_SEND != 0 && state.settings.completes_sends_early {
            side.flags &= !FI_DELIVERY_COMPLETE;
        }
        let (flags, token) = self.check(endpoint, side, TX_FLAGS | FI_FENCE, kind)?;
        let vector = endpoint.vector.ok_or(Errno(FI_ENOAV))?;
        let mut transmit = Transmit {
            peer: state.vectors[vector].get(self.peer)?,
            endpoint,
            sinks: &mut state.sinks,
            flags,
            token,
        };
        if flags & FI_FENCE != 0 {
            transmit.endpoint.inner.fence(transmit.peer);
        }
        start(&mut transmit)?;
        state.activity.has_started = true;
        transmit.endpoint.report(transmit.sinks);
        if transmit.token.reports && transmit.sinks.has_entries() {
            state.activity.rereads_until = now() + REREAD_SEND;
        }
        if let Some(statistics) = state.statistics.as_mut().filter(|_| kind & FI_SEND != 0) {
            statistics.count_send(self.memory.len());
        }
        Ok(())
    }
}

impl Transmit<'_> {
    /// The token for an operation that sends `len` bytes later, from a copy if they are injected.
    #[inline]
    pub fn token_for(&mut self, len: usize) -> Outcome<Token> {
        let copied = self.flags & FI_INJECT != 0;
        if copied {
            require(len <= INJECT_SIZE, FI_EMSGSIZE)?;
            require(self.endpoint.copies < MAX_COPIES, FI_EAGAIN)?;
            self.endpoint.copies += 1;
        }
        Ok(Token {
            copied,
            ..self.token
        })
    }
}
