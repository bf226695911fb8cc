//! What a mailbox keeps for one link: its records, and how it ends.
//!
//! It recovers from a refusal by go-back-N, which is what lets [`End::unseen`] say that a record was
//! never acted on. So each record is kept until the peer says that it has taken it.

use std::collections::VecDeque;

use mbcf_link::{Link, is_transient};
use mbcf_proto::Nanos;
use mbcf_user::{Effect, Error, Fault, Handle, PBox, Pending, Task};
use zerocopy::IntoBytes;

use crate::header::{Header, Kind};
use crate::{Cause, End, LinkId, Serial};

/// The bytes that one link may have in the peer's FIFO: 25 Gbit/s for a round trip of 80 µs.
pub(crate) const WINDOW: usize = 256 * 1024;

/// How many of the task's operations one link may hold: a full window of 2 KiB records.
const MAX_UNDER_WAY: usize = 128;

/// The ticks for which a link that has been given up still waits for its operations. Those to a
/// stopped lane never end, and would hold up the task's every fence.
const LAST_TICKS: u32 = 8;

/// How often a peer that may have died is asked. One inquiry tells, unless a loss on another link
/// to the same task gets in its way.
const INQUIRIES: u8 = 4;

/// Time for the task to hear of those losses, which have ended already: many passes of its loop.
const INQUIRY_PAUSE: Nanos = Nanos::millis(1);

/// How many buffers are kept for later records: two links' worth of operations.
const SPARE: usize = 256;

/// The FIFO's own header of 16 bytes, and the word to which it pads a record.
const FIFO_OVERHEAD: usize = 20;

/// What all links of a mailbox share.
pub(crate) struct Context {
    pub task: Task,
    pub address: Handle,
    pub spare: Vec<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Open,
    /// It sends what it has, and then Close.
    Closing,
    /// Its end is reported once no operation is under way.
    Broken(Cause),
    /// It goes unreported once no operation is under way.
    Forgotten,
}

#[derive(Clone, Copy, Debug)]
enum Payload {
    Record(Serial),
    Notice(Kind),
}

pub(crate) struct Connection {
    id: LinkId,
    pub peer: Handle,
    state: State,
    /// Whether it is on its mailbox's list of links to tend.
    pub listed: bool,
    /// Whether the peer will know the link by the time that it reads our next record.
    known: bool,

    link: Link<(Pending, Payload), WINDOW>,
    /// Our records that have left and are not confirmed, and those that are still to leave.
    unconfirmed: VecDeque<Vec<u8>>,
    waiting: VecDeque<Vec<u8>>,
    /// The cost of all that have ever been queued.
    queued: u64,
    notice: Option<Kind>,
    inquiries: u8,

    /// Ticks since a record last went either way, or since the link was given up.
    quiet: u32,
    /// Whether anything has come from the peer since this was last cleared.
    pub has_spoken: bool,
}

impl Connection {
    pub fn new(id: LinkId, peer: Handle) -> Self {
        Self {
            id,
            peer,
            state: State::Open,
            listed: false,
            known: !id.is_ours(),
            link: Link::default(),
            unconfirmed: VecDeque::new(),
            waiting: VecDeque::new(),
            queued: 0,
            notice: None,
            inquiries: 0,
            quiet: 0,
            has_spoken: false,
        }
    }

    #[inline]
    pub fn backlog(&self) -> usize {
        (self.queued - self.link.returned()) as usize
    }

    /// Whether it needs tending: an operation is under way, or one waits for anything but credit.
    #[inline]
    pub fn is_busy(&self) -> bool {
        self.state != State::Open
            || !self.link.under_way.is_empty()
            || self.notice.is_some()
            || (!self.waiting.is_empty() && self.has_credit())
    }

    /// A pause outlasts every operation, so that no older refusal can take back a repeated record.
    #[inline]
    pub fn paused_until(&self) -> Option<Nanos> {
        (self.link.paused_until()).filter(|_| self.link.under_way.is_empty())
    }

    /// Whether nothing more will happen to it.
    #[inline]
    pub fn is_over(&self) -> bool {
        self.has_failed() && self.link.under_way.is_empty() && self.notice.is_none()
    }

    /// What to report, once it is over.
    pub fn end(&self) -> Option<End> {
        let State::Broken(cause) = self.state else {
            return None;
        };
        let unseen = self.link.next();
        Some(End { cause, unseen })
    }

    #[inline]
    fn has_failed(&self) -> bool {
        matches!(self.state, State::Broken(_) | State::Forgotten)
    }

    /// Queues a record whose body is `head` and then `rest`.
    #[inline]
    pub fn push(&mut self, cx: &mut Context, head: &[u8], rest: &[u8]) -> Serial {
        let mut record = cx.spare.pop().unwrap_or_default();
        record.clear();
        record.extend_from_slice(&[0; size_of::<Header>()]);
        record.extend_from_slice(head);
        record.extend_from_slice(rest);
        let serial = Serial(self.link.next().0 + self.waiting.len() as u64);
        self.queued += cost(&record) as u64;
        self.waiting.push_back(record);
        self.quiet = 0;
        serial
    }

    /// A record may go beyond the window, so that whatever was queued while it had room can leave.
    #[inline]
    fn has_credit(&self) -> bool {
        self.link.has_credit(1)
    }

    /// Starts the operations that can be started.
    #[inline]
    pub fn transmit(&mut self, cx: &Context) {
        if self.link.paused_until().is_some() {
            return;
        }
        while !self.has_failed()
            && self.has_credit()
            && let Some(mut record) = self.waiting.pop_front()
        {
            record[..size_of::<Header>()].copy_from_slice(self.header(cx, Kind::Data).as_bytes());
            if !self.start(cx, &record, Payload::Record(self.link.next())) {
                return self.waiting.push_front(record);
            }
            self.link.sent(cost(&record));
            self.unconfirmed.push_back(record);
        }
        if self.state != State::Open || self.notice.is_some() {
            self.transmit_notice(cx);
        }
    }

    #[cold]
    fn transmit_notice(&mut self, cx: &Context) {
        let has_landed = self.link.under_way.is_empty() && self.waiting.is_empty();
        let kind = match (self.state, self.notice) {
            (State::Closing, _) if has_landed => Kind::Close,
            // Until the task has heard of every loss, it may not send to that peer.
            (_, Some(Kind::Reset)) if !self.link.under_way.is_empty() => return,
            (_, Some(kind)) => kind,
            (_, None) => return,
        };
        self.start(cx, self.header(cx, kind).as_bytes(), Payload::Notice(kind));
    }

    /// Sends a record, whose header stands in for any notice. Returns false if there is no room, or
    /// if the task has ended, which the layer's next wait reports.
    #[inline]
    fn start(&mut self, cx: &Context, record: &[u8], payload: Payload) -> bool {
        if self.link.under_way.len() >= MAX_UNDER_WAY {
            cx.task.request_ack();
            return false;
        }
        let Ok(pending) = cx.task.try_start(&PBox::fifo(self.peer, record)) else {
            return false;
        };
        self.link.under_way.push_back((pending, payload));
        self.link.credit_reported();
        self.notice = None;
        true
    }

    #[inline]
    fn header(&self, cx: &Context, kind: Kind) -> Header {
        Header {
            kind,
            opening: !self.known,
            key: cx.address.key().0.into(),
            fifo: cx.address.addr().into(),
            link: self.id.opposite().0.into(),
            serial: self.link.next().0.into(),
            heard: self.link.heard().0.into(),
        }
    }

    /// Takes in the operations that have ended. It fails if the task has.
    #[inline]
    pub fn reap(&mut self, now: Nanos) -> Result<(), Error> {
        while let Some(((_, payload), outcome)) = self.link.take_ended(|it| it.0.take_if_ended()) {
            match (outcome, payload) {
                (Ok(_), Payload::Record(Serial(0))) => self.known = true,
                (Ok(_), Payload::Notice(Kind::Close)) => self.state = State::Forgotten,
                (Ok(_), _) => {}
                (Err(error), _) => match error.fault() {
                    None => return Err(error),
                    Some(Fault::DaemonGone) => return Err(Error::DaemonGone),
                    Some(fault) => self.failed(payload, fault, now),
                },
            }
        }
        if self.paused_until().is_some() {
            self.link.resume(now);
        }
        Ok(())
    }

    #[cold]
    fn failed(&mut self, payload: Payload, fault: Fault, now: Nanos) {
        if let (Payload::Record(serial), Effect::None) = (payload, fault.effect()) {
            self.rewind(serial);
        }
        let cause = match fault {
            fault if is_transient(fault) => return self.refused(now),
            Fault::OutOfRange => Cause::Closed,
            fault => Cause::Fault(fault),
        };
        match self.state {
            State::Open | State::Closing => self.break_off(cause),
            State::Broken(_) if cause.is_final() => self.break_off(cause),
            State::Broken(_) | State::Forgotten => {}
        }
        // These leave it open whether the peer has died. The fate of one more word tells.
        if matches!(fault, Fault::PeerReset | Fault::AfterLoss)
            && matches!(self.state, State::Broken(cause) if !cause.is_final())
            && self.notice.is_none()
            && self.inquiries < INQUIRIES
        {
            self.inquiries += 1;
            self.notice = Some(Kind::Reset);
            self.link.pause_until(Some(now + INQUIRY_PAUSE));
        }
    }

    fn refused(&mut self, now: Nanos) {
        // A peer that misses the end of a link finds it out with its next probe.
        if !self.has_failed() {
            self.link.refused(now);
            // What was refused may have carried credit.
            self.notice = Some(Kind::Report);
        }
    }

    /// The peer has not taken this record, and so will take none after it.
    fn rewind(&mut self, serial: Serial) {
        while self.link.next() > serial
            && let Some(record) = self.unconfirmed.pop_back()
        {
            self.link.unsend(cost(&record));
            self.waiting.push_front(record);
        }
    }

    fn break_off(&mut self, cause: Cause) {
        self.state = match self.state {
            State::Open | State::Broken(_) => State::Broken(cause),
            State::Closing | State::Forgotten => State::Forgotten,
        };
        self.notice = None;
        self.link.pause_until(None);
    }

    /// Takes in a record of the peer's, and returns whether its body is the next to be received.
    #[inline]
    pub fn hear(&mut self, cx: &mut Context, header: &Header, record: &[u8]) -> bool {
        self.has_spoken = true;
        let heard = Serial(header.heard.get());
        if header.kind == Kind::Reset || heard > self.link.next() {
            if !self.has_failed() {
                self.break_off(Cause::Reset);
            }
            return false;
        }
        self.known = true;
        self.confirm(cx, heard);
        if header.kind == Kind::Close {
            self.rewind(heard);
            self.break_off(Cause::Closed);
        }
        let is_next = header.kind == Kind::Data && header.serial.get() == self.link.heard().0;
        if !is_next || matches!(self.state, State::Closing | State::Forgotten) {
            return false;
        }
        self.link.received(cost(record));
        self.quiet = 0;
        if self.link.owes_credit() {
            self.report();
        }
        true
    }

    #[inline]
    fn confirm(&mut self, cx: &mut Context, heard: Serial) {
        while self.unconfirmed.len() as u64 > self.link.next().0 - heard.0
            && let Some(record) = self.unconfirmed.pop_front()
        {
            let total = self.link.returned() + cost(&record) as u64;
            self.link.credit_returned(total);
            if cx.spare.len() < SPARE {
                cx.spare.push(record);
            }
        }
    }

    /// Probes a quiet peer: at every tick at first, and later at every eighth.
    pub fn tick(&mut self) {
        self.quiet = self.quiet.wrapping_add(1);
        if self.state == State::Forgotten && self.quiet >= LAST_TICKS {
            return self.abandon();
        }
        let is_due = matches!(self.quiet, 2..16) || self.quiet.is_multiple_of(8);
        if is_due && self.known && !self.has_failed() && self.link.under_way.is_empty() {
            self.notice = Some(Kind::Report);
        }
    }

    /// Tells the peer at once that we live.
    pub fn report(&mut self) {
        if self.state == State::Open {
            self.notice = Some(Kind::Report);
        }
    }

    /// Stops waiting for the operations under way.
    pub fn abandon(&mut self) {
        for (pending, _) in self.link.under_way.drain(..) {
            pending.forget();
        }
    }

    /// Gives it up, and tells the peer.
    pub fn reset(&mut self) {
        if !self.has_failed() {
            self.notice = Some(Kind::Reset);
            self.link.pause_until(None);
        }
        (self.state, self.quiet) = (State::Forgotten, 0);
    }

    /// Has it end: after what it has to send if we are `patient`, and otherwise without a word.
    pub fn close(&mut self, patient: bool) {
        if patient && !self.has_failed() {
            self.state = State::Closing;
        } else {
            (self.state, self.notice) = (State::Forgotten, None);
        }
    }
}

/// A record's room in a FIFO.
#[inline]
fn cost(record: &[u8]) -> usize {
    record.len() + FIFO_OVERHEAD
}
