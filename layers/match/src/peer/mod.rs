//! Everything that is under way with one other endpoint.

mod access;
mod batch;
mod inbound;
mod outbound;
mod requests;
mod route;

use std::collections::VecDeque;

use mbcf_user::raw::FailedInjection;
use mbcf_user::{Fault, PBox};
use zerocopy::IntoBytes;

use crate::context::Context;
use crate::record::{AccessId, Header, Kind, Record};
use crate::selector::PeerIndex;
use crate::{Address, EAGER_LIMIT, Envelope, Error};
pub(crate) use access::{Accesses, Job, PIECE};
use batch::Batch;
use inbound::Inbound;
pub(crate) use outbound::{Outbound, Send};
use requests::Requests;
use route::{Purpose, Route, is_transient};

/// What has been asked of a peer and has not left yet.
enum Work<T> {
    Send(Send<T>),
    Access(AccessId),
    Batch(Batch),
    /// What follows waits until all that came before has completed.
    Fence,
}

/// What has been seen of a peer, for the rounds of probes.
#[derive(Default)]
pub(crate) struct Liveness {
    /// Since the last round: a record has come; an operation has ended; the program has asked
    /// after it in vain.
    pub spoke: bool,
    pub acknowledged: bool,
    pub was_tried: bool,
    /// A record has ever come; it has been asked for one; it has said that it is closing.
    pub is_known: bool,
    pub was_pinged: bool,
    pub has_closed: bool,
    /// The rounds in a row in which it has acknowledged nothing, and in which its limit has kept a
    /// send waiting.
    pub silent_rounds: u32,
    pub limited_rounds: u32,
}

pub(crate) struct Peer<T> {
    pub route: Route,
    queue: VecDeque<Work<T>>,
    pub outbound: Outbound<T>,
    pub requests: Requests,
    pub inbound: Inbound<T>,
    pub accesses: Accesses<T>,
    /// Why nothing more can be done with it.
    pub failure: Option<Error>,
    pub liveness: Liveness,
    /// It is to be told that we are closing, once everything else has been sent.
    owes_close: bool,
    /// It is to be told that it has been given up.
    owes_abort: bool,
    /// Whether it is in its endpoint's list of busy peers.
    pub is_listed: bool,
}

impl<T> Peer<T> {
    pub fn new(index: PeerIndex, address: Address) -> Self {
        Self {
            route: Route::new(index, address),
            queue: VecDeque::new(),
            outbound: Outbound::default(),
            requests: Requests::default(),
            inbound: Inbound::default(),
            accesses: Accesses::default(),
            failure: None,
            liveness: Liveness::default(),
            owes_close: false,
            owes_abort: false,
            is_listed: false,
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

    /// Queues an access. Returns false if it had better wait for others to share its record.
    /// Something else then has the queue looked at soon: an answer, or what holds the queue up.
    #[inline]
    pub fn queue_access(&mut self, job: Job<T>) -> bool {
        let (accesses, is_short) = (&mut self.accesses, job.len() <= batch::SHORT);
        match self.queue.back_mut() {
            Some(Work::Batch(batch)) if is_short && !batch.is_full() => {
                accesses.add_to(batch, job);
                batch.is_full()
            }
            _ if is_short && accesses.is_in_burst() => {
                let mut batch = Batch::new();
                accesses.add_to(&mut batch, job);
                self.queue.push_back(Work::Batch(batch));
                false
            }
            _ => {
                self.queue.push_back(Work::Access(accesses.add(job)));
                true
            }
        }
    }

    pub fn fence(&mut self) {
        if !(self.is_clear() && self.outbound.is_idle() && self.accesses.is_idle()) {
            self.queue.push_back(Work::Fence);
        }
    }

    /// Has it take all that it has been sent, and then hear that we are closing.
    pub fn close(&mut self) {
        self.outbound.push_all();
        let knows_us = self.liveness.is_known || self.route.link.next().0 > 0 || !self.is_clear();
        self.owes_close = (knows_us && !self.liveness.has_closed) || !self.outbound.is_idle();
    }

    /// Whether we have something to send it.
    #[inline]
    pub fn has_work(&self, cx: &Context<T>) -> bool {
        !self.queue.is_empty()
            || self.route.is_blocked()
            || self.route.owes_credit(cx)
            || self.outbound.has_work(&self.route)
            || self.owes_close
    }

    /// Whether we have something to send, or something sent that has not landed.
    #[inline]
    pub fn is_busy(&self, cx: &Context<T>) -> bool {
        self.route.has_operations() || self.has_work(cx)
    }

    /// Whether some operation cannot end until the peer acts.
    pub fn is_awaited(&self, cx: &Context<T>) -> bool {
        self.is_busy(cx)
            || self.inbound.is_awaited()
            || !(self.outbound.is_idle() && self.accesses.is_idle())
    }

    /// Queues on the task whatever can be sent.
    pub fn transmit(&mut self, cx: &mut Context<T>) {
        let route = &mut self.route;
        route.catch_up(cx);
        while let Some(work) = self.queue.front() {
            let labelled = match work {
                Work::Send(send) => match self.outbound.send_label(route, cx, send) {
                    None => break,
                    labelled => labelled,
                },
                Work::Access(id) if self.accesses.issue(route, cx, *id) => None,
                Work::Batch(batch) if self.accesses.issue_batch(route, cx, batch) => None,
                Work::Fence if self.outbound.is_idle() && self.accesses.are_all_queued() => None,
                Work::Access(_) | Work::Batch(_) | Work::Fence => break,
            };
            if let (Some(Work::Send(send)), Some(labelled)) = (self.queue.pop_front(), labelled) {
                self.outbound.keep(cx, labelled, send);
            }
        }
        self.outbound.send_data(route, cx);
        if self.owes_close && self.queue.is_empty() && self.outbound.is_idle() {
            self.owes_close = false;
            route.send(cx, Record::bare(Kind::Close));
        }
        route.report_credit(cx);
    }

    /// Acts on the MBCF operations that have ended. Returns false if one is the peer's end.
    pub fn reap(&mut self, cx: &mut Context<T>) -> bool {
        while let Some((purpose, outcome)) = self.route.take_ended(&cx.tx.task) {
            self.liveness.acknowledged = true;
            let acted = match (purpose, outcome) {
                (Purpose::Record | Purpose::Probe | Purpose::Begin, Ok(_)) => Ok(()),
                (Purpose::Access(id), outcome) => self.accesses.ended(cx, id, outcome),
                (Purpose::Write(id), Ok(_)) => {
                    self.outbound.write_ended(cx, id, true);
                    Ok(())
                }
                (purpose, Err(error)) => self.operation_failed(cx, purpose, error),
            };
            if cx.check(self.route.index, acted).is_none() {
                self.route.break_off(&cx.tx.task);
                return false;
            }
        }
        true
    }

    /// Acts on the failure of a record that was injected.
    #[cold]
    pub fn injection_failed(&mut self, cx: &mut Context<T>, failed: FailedInjection) {
        let FailedInjection { data, fault, .. } = failed;
        if is_transient(fault) {
            self.repeat(cx, PBox::fifo(self.route.address.fifo(), data), fault);
        } else {
            self.route.break_off(&cx.tx.task);
            cx.failing.push((self.route.index, Error::PeerGone(fault)));
        }
    }

    fn repeat(&mut self, cx: &mut Context<T>, record: PBox<'static>, fault: Fault) {
        cx.counters.records_repeated += u64::from(fault == Fault::Full);
        self.route.was_refused(record, cx.now);
    }

    #[cold]
    fn operation_failed(
        &mut self,
        cx: &mut Context<T>,
        purpose: Purpose,
        error: mbcf_user::Error,
    ) -> Result<(), Error> {
        let mbcf_user::Error::Failed(failure) = error else {
            return Err(error.into());
        };
        let is_transient = is_transient(failure.fault);
        let is_revoked = matches!(failure.fault, Fault::OutOfRange | Fault::Interrupted);
        match purpose {
            Purpose::Record if is_transient => self.repeat(cx, failure.request, failure.fault),
            Purpose::Probe if is_transient => {}
            Purpose::Begin if is_transient || is_revoked => {}
            Purpose::Write(id) if is_transient || is_revoked => {
                self.outbound.write_ended(cx, id, false)
            }
            _ => return Err(mbcf_user::Error::Failed(failure).into()),
        }
        Ok(())
    }

    /// Makes sure that something is under way which would fail if the peer's FIFO had gone.
    pub fn probe(&mut self, cx: &mut Context<T>) {
        if !self.route.is_testing_fifo() {
            // No bytes at the FIFO's own address would also fit at the end of the region before it.
            let address = self.route.address;
            let inside = address.memory(address.fifo().addr().wrapping_add(1));
            (self.route).start(cx, &PBox::write(inside, &[]), Purpose::Probe);
        }
    }

    /// Ends every send and access, and the receives that its messages have matched.
    pub fn fail(&mut self, cx: &mut Context<T>, error: &Error) {
        self.failure = Some(error.clone());
        self.route.abandon(&cx.tx.task);
        self.requests.abandon(&mut cx.exports);
        (self.owes_abort, self.owes_close) = (!self.liveness.has_closed, false);
        for send in self.outbound.abandon() {
            self.end_send(cx, send);
        }
        std::mem::take(&mut self.accesses).fail(cx, error);
        for work in std::mem::take(&mut self.queue) {
            if let Work::Send(send) = work {
                self.end_send(cx, send);
            }
        }
        self.inbound.abandon(cx, error);
    }

    /// Tells a peer that has failed that it has been given up, until that lands or the peer turns
    /// out to be dead.
    ///
    /// A partition can make one end give up while the other notices nothing. Once it has healed,
    /// that other end's probes succeed, and it would wait for ever for messages that will not be sent.
    pub fn send_abort(&mut self, cx: &mut Context<T>) {
        let route = &mut self.route;
        if let Some((_, outcome)) = route.take_ended(&cx.tx.task) {
            let fault = outcome.err().and_then(|error| error.fault());
            self.owes_abort = fault.is_some_and(|fault| fault.is_loss() || is_transient(fault));
        }
        if self.owes_abort && !route.has_operations() {
            let header = Header::abort(cx.tx.address, route.address);
            let ticket =
                (cx.tx).queue(&PBox::fifo(route.address.fifo(), header.as_bytes()).wakeup());
            self.owes_abort = ticket.is_ok();
            route.track(cx, ticket, Purpose::Record);
            cx.tx.flush();
        }
    }

    /// Completes a send to a peer that has failed.
    pub fn end_send(&self, cx: &mut Context<T>, send: Send<T>) {
        let outcome = self.send_outcome(cx, send.envelope, send.buffer.len());
        cx.complete(send.token, send.buffer, outcome);
    }

    /// How such a send of `len` bytes ends. A peer that is outlived merely receives nothing.
    pub fn send_outcome(
        &self,
        cx: &Context<T>,
        envelope: Envelope,
        len: usize,
    ) -> Result<(), Error> {
        let is_outlived = cx.outlives_peers && self.liveness.has_closed;
        match &self.failure {
            Some(error) if !is_outlived || len > EAGER_LIMIT || envelope.confirmed => {
                Err(error.clone())
            }
            _ => Ok(()),
        }
    }

    /// Why receives from it fail, if they do. A peer that is outlived merely sends nothing.
    #[inline]
    pub fn receive_failure(&self, cx: &Context<T>) -> Option<&Error> {
        use Fault::{NoSuchTask, OutOfRange, PeerReset, WrongKey};
        let error = self.failure.as_ref()?;
        let is_absent = matches!(
            error,
            Error::PeerGone(NoSuchTask | OutOfRange | PeerReset | WrongKey)
        );
        let may_have_closed = self.liveness.has_closed || (is_absent && !self.liveness.is_known);
        (!(cx.outlives_peers && may_have_closed)).then_some(error)
    }
}
