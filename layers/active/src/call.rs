//! The three ways to call: blocking, overlapped, and in pieces.

use std::io::{self, Read, Write};

use crate::client::{CallId, Mode};
use crate::endpoint_state::EndpointState;
use crate::wire::PIECE;
use crate::{Endpoint, Error, Reason, Result, Target};

impl Endpoint {
    /// Sends a request of any length, and waits for the reply.
    #[inline]
    pub fn call(&self, target: Target, request: &[u8]) -> Result<Vec<u8>> {
        let reply = Call::whole(self, target, request).and_then(|call| call.reply());
        reply.map_err(|error| error.carrying(request))
    }

    /// Sends a request, waiting only for room. Requests to one endpoint start in the order sent.
    pub fn start(&self, target: Target, request: impl Into<Vec<u8>>) -> Result<Pending<'_>> {
        let request = request.into();
        match Call::whole(self, target, &request) {
            Ok(call) => Ok(Pending { call, request }),
            Err(error) => Err(error.carrying(request)),
        }
    }

    /// Begins a request that is written, and whose reply is read, piece by piece.
    pub fn stream(&self, target: Target) -> Result<RequestStream<'_>> {
        Call::begin(self, target, Mode::Stream, &[]).map(RequestStream)
    }
}

/// A request that has been sent. If this is dropped the handler still runs, but nothing is heard.
#[derive(Debug)]
#[must_use = "only waiting shows whether the request was delivered"]
pub struct Pending<'a> {
    call: Call<'a>,
    request: Vec<u8>,
}

impl Pending<'_> {
    /// Whether [`Pending::wait`] would return at once. That changes only while the bundle waits.
    pub fn is_ready(&self) -> bool {
        let state = self.call.endpoint.state.try_borrow();
        state.is_ok_and(|state| state.client.has_ended(self.call.id))
    }

    /// Waits for the reply.
    pub fn wait(self) -> Result<Vec<u8>> {
        (self.call.reply()).map_err(|error| error.carrying(self.request))
    }
}

/// A request under way. Each write leaves at once, so put a `BufWriter` before small ones.
/// Dropping it cancels the request.
#[derive(Debug)]
pub struct RequestStream<'a>(Call<'a>);

impl<'a> RequestStream<'a> {
    /// Ends the request.
    pub fn finish(self) -> Result<ReplyStream<'a>> {
        self.0.add(&[], true).map(|()| ReplyStream(self.0))
    }
}

impl Write for RequestStream<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.add(bytes, false)?;
        Ok(bytes.len().min(PIECE))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.endpoint.bundle.check_outside()?;
        Ok(self.0.endpoint.bundle.flush()?)
    }
}

/// A reply as it arrives. Dropping it cancels the rest.
#[derive(Debug)]
pub struct ReplyStream<'a>(Call<'a>);

impl Read for ReplyStream<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let Call { id, .. } = self.0;
        let read = |state: &mut EndpointState| state.client.read(&mut state.mailbox, id, into);
        Ok(self.0.step(read)?)
    }
}

#[derive(Debug)]
struct Call<'a> {
    endpoint: &'a Endpoint,
    id: CallId,
}

impl<'a> Call<'a> {
    #[inline]
    fn whole(endpoint: &'a Endpoint, target: Target, request: &[u8]) -> Result<Self> {
        let call = Self::begin(endpoint, target, Mode::Whole, request)?;
        for piece in 1..request.len().div_ceil(PIECE) {
            call.add(&request[piece * PIECE..], true)?;
        }
        Ok(call)
    }

    #[inline]
    fn begin(endpoint: &'a Endpoint, target: Target, mode: Mode, request: &[u8]) -> Result<Self> {
        let begun = endpoint.step(|state| {
            let id = (state.client).begin(&mut state.mailbox, target, mode, request);
            let is_stuck = || state.client.is_held_by_streams(target);
            (id.map(Ok)).or_else(|| is_stuck().then_some(Err(Error::TooManyStreams)))
        });
        let id = begun?.ok_or_else(|| Reason::TimedOut.returned(false))??;
        Ok(Self { endpoint, id })
    }

    fn add(&self, rest: &[u8], is_all: bool) -> Result<()> {
        self.step(|state| (state.client).add(&mut state.mailbox, self.id, rest, is_all))
    }

    #[inline]
    fn reply(&self) -> Result<Vec<u8>> {
        self.step(|state| state.client.take(self.id))
    }

    #[inline]
    fn step<T>(&self, attempt: impl FnMut(&mut EndpointState) -> Option<Result<T>>) -> Result<T> {
        let outcome = self.endpoint.step(attempt)?;
        outcome.unwrap_or_else(|| Err(Reason::TimedOut.returned(true)))
    }
}

impl Drop for Call<'_> {
    #[inline]
    fn drop(&mut self) {
        // Only a handler that holds a call of its own endpoint finds that in use.
        if let Ok(mut state) = self.endpoint.state.try_borrow_mut() {
            let state = &mut *state;
            state.client.release(&mut state.mailbox, self.id);
        }
    }
}
