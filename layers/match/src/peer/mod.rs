//! Everything that is under way with one other endpoint.

mod access;
mod farewell;
mod inbound;
mod link;
mod outbound;
mod staging;
mod tally;

use std::collections::VecDeque;

use mbcf_user::{Fault, PBox};

use crate::context::Context;
use crate::record::Id;
use crate::{Address, Error};
pub(crate) use access::{Accesses, Job, PIECE};
use farewell::Farewell;
pub(crate) use inbound::{Inbound, Piece, Receipt};
use link::Purpose;
pub(crate) use link::{FIFO_SHARE, Link, MESSAGE_COST};
pub(crate) use outbound::{Outbound, Send};

/// What has been asked of a peer and has not left yet.
enum Work<T> {
    Send(Send<T>),
    Access(Id),
}

pub(crate) struct Peer<T> {
    pub link: Link,
    queue: VecDeque<Work<T>>,
    pub outbound: Outbound<T>,
    pub inbound: Inbound<T>,
    pub accesses: Accesses<T>,
    /// Why nothing more can be done with it.
    pub peer_error: Option<Error>,
    pub farewell: Farewell,
    /// Whether it is among the peers that each progress looks at.
    pub listed: bool,
    /// Whether a record has come since the last round of probes.
    pub spoke: bool,
    /// Whether the program has asked after it in vain since then.
    pub tried: bool,
}

impl<T> Peer<T> {
    pub fn new(address: Address) -> Self {
        Self {
            link: Link::new(address),
            queue: VecDeque::new(),
            outbound: Outbound::default(),
            inbound: Inbound::default(),
            accesses: Accesses::default(),
            peer_error: None,
            farewell: Farewell::Needless,
            listed: false,
            spoke: false,
            tried: false,
        }
    }

    /// Whether a message could leave now without overtaking anything.
    #[inline]
    pub fn is_clear(&self) -> bool {
        self.queue.is_empty()
    }

    #[inline]
    pub fn send(&mut self, send: Send<T>) {
        self.queue.push_back(Work::Send(send));
    }

    #[inline]
    pub fn access(&mut self, job: Job<T>) {
        self.queue.push_back(Work::Access(self.accesses.add(job)));
    }

    /// Whether we have something to send, or something sent that has not landed.
    #[inline]
    pub fn is_busy(&self) -> bool {
        !(self.link.flights.is_empty() && self.queue.is_empty())
            || self.link.is_blocked()
            || self.link.owes_credit()
            || self.outbound.has_pieces()
    }

    /// Whether some operation cannot end until the peer acts.
    pub fn is_awaited(&self) -> bool {
        self.is_busy()
            || !(self.outbound.is_idle() && self.inbound.is_idle() && self.accesses.is_idle())
    }

    /// Sends whatever can be sent.
    #[inline]
    pub fn pump(&mut self, cx: &mut Context<T>) -> Result<(), Error> {
        // A record must not say that a piece has been written when that is known to have failed.
        if self.outbound.has_pieces() {
            self.reap(cx)?;
        }
        let link = &mut self.link;
        link.catch_up(cx)?;
        self.inbound.grant(link, cx)?;
        while let Some(work) = self.queue.front() {
            let has_left = match work {
                Work::Send(send) => self.outbound.announce(link, cx, send)?,
                Work::Access(id) => self.accesses.issue(link, cx, *id)?,
            };
            if !has_left {
                break;
            }
            if let Some(Work::Send(send)) = self.queue.pop_front() {
                self.outbound.announced(cx, send);
            }
        }
        self.outbound.write_pieces(link, cx)?;
        link.report_credit(cx)
    }

    /// Acts on the MBCF operations that have ended.
    #[inline]
    pub fn reap(&mut self, cx: &mut Context<T>) -> Result<(), Error> {
        let link = &mut self.link;
        while let Some(outcome) = link
            .flights
            .front_mut()
            .and_then(|front| front.0.take_if_ended())
            && let Some((_, purpose)) = link.flights.pop_front()
        {
            match (purpose, outcome) {
                (Purpose::Access(id), outcome) => {
                    let ended = self.accesses.ended(cx, id, outcome);
                    ended.inspect_err(|_| link.break_off())?;
                }
                (Purpose::Record, Err(mbcf_user::Error::Failed(failure)))
                    if may_pass(failure.fault) =>
                {
                    cx.counters.records_repeated += u64::from(failure.fault == Fault::Full);
                    link.was_refused(failure.request, cx.outlet.now);
                }
                (Purpose::Probe, Err(error)) if error.fault().is_some_and(may_pass) => {}
                (_, Err(error)) => {
                    link.break_off();
                    return Err(error.into());
                }
                (Purpose::Staged(chunk), Ok(_)) => self.outbound.chunk_sent(chunk),
                (Purpose::InPlace(id), Ok(_)) => self.outbound.let_go(cx, id)?,
                (Purpose::Record | Purpose::Probe, Ok(_)) => {}
            }
        }
        Ok(())
    }

    /// Makes sure that something is under way which would fail if the peer's FIFO had gone.
    pub fn probe(&mut self, cx: &mut Context<T>) -> Result<(), Error> {
        // Windows and buffers can outlive the FIFO, so operations on those prove nothing.
        let is_for_fifo = |flight: &(_, _)| matches!(flight.1, Purpose::Record | Purpose::Probe);
        if !self.link.flights.iter().any(is_for_fifo) {
            // No bytes at the FIFO's own address would also fit at the end of the region before it.
            let address = self.link.address;
            let inside = address.memory(address.fifo().addr().wrapping_add(1));
            (self.link).start(cx, &PBox::write(inside, &[]), Purpose::Probe)?;
        }
        Ok(())
    }

    /// Fails every send and access. Its receives are left for [`Inbound::abandon`].
    pub fn fail(&mut self, cx: &mut Context<T>, error: &Error) {
        self.link.abandon();
        self.farewell = Farewell::Owed;
        std::mem::take(&mut self.outbound).fail(cx, error);
        std::mem::take(&mut self.accesses).fail(cx, error);
        for work in self.queue.drain(..) {
            if let Work::Send(send) = work {
                cx.complete(send.token, send.buffer, Err(error.clone()));
            }
        }
    }
}

/// Whether an operation that failed so did nothing, and says nothing against the peer.
///
/// A loss of our own to that peer is reaped before the `AfterLoss` that it causes. So one that is
/// reaped first is for an operation of another endpoint, or to another, between the same two tasks.
fn may_pass(fault: Fault) -> bool {
    use Fault::{AfterLoss, Full, Overloaded, Stopped, Throttled};
    matches!(fault, AfterLoss | Full | Overloaded | Stopped | Throttled)
}
