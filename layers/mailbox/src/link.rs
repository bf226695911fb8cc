//! One side of a link: its order, its credit, and how it ends.
//!
//! A record is kept until the peer says that it has taken it. If the peer's FIFO refuses one, that
//! and all after it are sent again, and the peer drops those that overtook it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use mbcf_user::raw::{Pauses, is_transient};
use mbcf_user::{Effect, Error, Fault, Handle, PBox, Pending, Task};
use zerocopy::IntoBytes;

use crate::header::{Header, Kind};
use crate::{Cause, End, LinkId, Serial};

/// The bytes that one link may have in the peer's FIFO: 25 Gbit/s for a round trip of 80 µs.
pub(crate) const WINDOW: usize = 256 * 1024;

/// How many of the task's operations one link may hold: a full window of 2 KiB records.
const FLIGHTS: usize = 128;

/// The ticks for which a link that has been given up still waits for its operations. Those to a
/// stopped lane never end, and would hold up the task's every fence.
const LAST_TICKS: u32 = 8;

/// How often a peer that may have died is asked, and the time for the task to hear of its losses.
const INQUIRIES: u8 = 4;
const INQUIRY_PAUSE: Duration = Duration::from_millis(1);

/// How many buffers are kept for later records: two links' worth of operations.
const SPARE: usize = 256;

/// What all links of a mailbox send with.
pub(crate) struct Outlet {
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

pub(crate) struct Link {
    id: LinkId,
    pub peer: Handle,
    state: State,
    /// Whether it is on its mailbox's list of links to tend.
    pub listed: bool,
    /// Whether the peer will know the link by the time that it reads our next record.
    known: bool,

    /// Our records from `confirmed` on. Those before `launched` have left.
    kept: VecDeque<Vec<u8>>,
    confirmed: Serial,
    launched: Serial,
    kept_bytes: usize,
    launched_bytes: usize,
    notice: Option<Kind>,
    /// In the order they were started, which is the order they end in.
    flights: VecDeque<(Pending, Payload)>,
    paused_until: Option<Instant>,
    pauses: Pauses,
    inquiries: u8,

    /// The peer's next record, and the bytes that we have taken since we last told it that.
    heard: Serial,
    unreported: usize,
    /// Ticks since a record last went either way, or since the link was given up.
    quiet: u32,
    /// Whether anything has come from the peer since this was last cleared.
    pub has_spoken: bool,
}

impl Link {
    pub fn new(id: LinkId, peer: Handle) -> Self {
        Self {
            id,
            peer,
            state: State::Open,
            listed: false,
            known: !id.is_ours(),
            kept: VecDeque::new(),
            confirmed: Serial(0),
            launched: Serial(0),
            kept_bytes: 0,
            launched_bytes: 0,
            notice: None,
            flights: VecDeque::new(),
            paused_until: None,
            pauses: Pauses::LINK,
            inquiries: 0,
            heard: Serial(0),
            unreported: 0,
            quiet: 0,
            has_spoken: false,
        }
    }

    #[inline]
    pub fn backlog(&self) -> usize {
        self.kept_bytes
    }

    /// Whether it needs tending: an operation is under way, or one waits for anything but credit.
    #[inline]
    pub fn is_busy(&self) -> bool {
        self.state != State::Open
            || !self.flights.is_empty()
            || self.notice.is_some()
            || self.next_to_launch().is_some()
    }

    #[inline]
    pub fn paused_until(&self) -> Option<Instant> {
        self.paused_until.filter(|_| self.flights.is_empty())
    }

    /// Whether nothing more will happen to it.
    #[inline]
    pub fn is_over(&self) -> bool {
        self.has_failed() && self.flights.is_empty() && self.notice.is_none()
    }

    /// What to report, once it is over.
    pub fn end(&self) -> Option<End> {
        let State::Broken(cause) = self.state else {
            return None;
        };
        let unseen = self.launched;
        Some(End { cause, unseen })
    }

    #[inline]
    fn has_failed(&self) -> bool {
        matches!(self.state, State::Broken(_) | State::Forgotten)
    }

    /// Queues a record whose body is `head` and then `rest`.
    #[inline]
    pub fn push(&mut self, outlet: &mut Outlet, head: &[u8], rest: &[u8]) -> Serial {
        let mut record = outlet.spare.pop().unwrap_or_default();
        record.clear();
        record.extend_from_slice(&[0; size_of::<Header>()]);
        record.extend_from_slice(head);
        record.extend_from_slice(rest);
        let serial = Serial(self.confirmed.0 + self.kept.len() as u64);
        self.kept_bytes += cost(&record);
        self.kept.push_back(record);
        self.quiet = 0;
        serial
    }

    /// The index in `kept` of a record that has credit.
    #[inline]
    fn next_to_launch(&self) -> Option<usize> {
        let index = (self.launched.0 - self.confirmed.0) as usize;
        (self.launched_bytes < WINDOW && index < self.kept.len()).then_some(index)
    }

    /// Starts the operations that can be started.
    #[inline]
    pub fn launch(&mut self, outlet: &Outlet) {
        if self.paused_until.is_some() {
            return;
        }
        while !self.has_failed()
            && let Some(index) = self.next_to_launch()
        {
            let header = self.header(outlet, Kind::Data);
            let record = &mut self.kept[index];
            record[..size_of::<Header>()].copy_from_slice(header.as_bytes());
            let Some(pending) = start(outlet, self.peer, record, self.flights.len()) else {
                return;
            };
            self.launched_bytes += cost(record);
            self.flights
                .push_back((pending, Payload::Record(self.launched)));
            self.launched.0 += 1;
            self.unreported = 0;
            self.notice = None;
        }
        if self.state != State::Open || self.notice.is_some() {
            self.launch_notice(outlet);
        }
    }

    #[cold]
    fn launch_notice(&mut self, outlet: &Outlet) {
        let has_landed = self.flights.is_empty() && self.launched_bytes == self.kept_bytes;
        let kind = match (self.state, self.notice) {
            (State::Closing, _) if has_landed => Kind::Close,
            // Until the task has heard of every loss, it may not send to that peer.
            (_, Some(Kind::Reset)) if !self.flights.is_empty() => return,
            (_, Some(kind)) => kind,
            (_, None) => return,
        };
        let header = self.header(outlet, kind);
        if let Some(pending) = start(outlet, self.peer, header.as_bytes(), self.flights.len()) {
            self.flights.push_back((pending, Payload::Notice(kind)));
            (self.notice, self.unreported) = (None, 0);
        }
    }

    #[inline]
    fn header(&self, outlet: &Outlet, kind: Kind) -> Header {
        Header {
            kind,
            opening: !self.known,
            key: outlet.address.key().0.into(),
            fifo: outlet.address.addr().into(),
            link: self.id.opposite().0.into(),
            serial: self.launched.0.into(),
            heard: self.heard.0.into(),
        }
    }

    /// Takes in the operations that have ended. It fails if the task has.
    #[inline]
    pub fn settle(&mut self, now: Instant) -> Result<(), Error> {
        while let Some((pending, payload)) = self.flights.front_mut()
            && let Some(outcome) = pending.take_if_ended()
        {
            let payload = *payload;
            self.flights.pop_front();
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
        if self.paused_until().is_some_and(|until| now >= until) {
            self.paused_until = None;
        }
        Ok(())
    }

    #[cold]
    fn failed(&mut self, payload: Payload, fault: Fault, now: Instant) {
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
            (self.notice, self.paused_until) = (Some(Kind::Reset), Some(now + INQUIRY_PAUSE));
        }
    }

    fn refused(&mut self, now: Instant) {
        // A peer that misses the end of a link finds it out with its next probe.
        if self.has_failed() || self.paused_until.is_some() {
            return;
        }
        self.paused_until = Some(now + self.pauses.advance());
        // What was refused may have carried credit.
        self.notice = Some(Kind::Report);
    }

    /// The peer has not taken this record, and so will take none after it.
    fn rewind(&mut self, serial: Serial) {
        self.launched = serial.clamp(self.confirmed, self.launched);
        let count = (self.launched.0 - self.confirmed.0) as usize;
        self.launched_bytes = self.kept.range(..count).map(|record| cost(record)).sum();
    }

    fn break_off(&mut self, cause: Cause) {
        self.state = match self.state {
            State::Open | State::Broken(_) => State::Broken(cause),
            State::Closing | State::Forgotten => State::Forgotten,
        };
        (self.notice, self.paused_until) = (None, None);
    }

    /// Takes in a record of the peer's, and returns whether its body is the next to be received.
    #[inline]
    pub fn hear(&mut self, outlet: &mut Outlet, header: &Header, record: &[u8]) -> bool {
        self.has_spoken = true;
        let heard = Serial(header.heard.get());
        if header.kind == Kind::Reset || heard > self.launched {
            if !self.has_failed() {
                self.break_off(Cause::Reset);
            }
            return false;
        }
        self.known = true;
        self.confirm(outlet, heard);
        if header.kind == Kind::Close {
            self.rewind(heard);
            self.break_off(Cause::Closed);
        }
        let is_next = header.kind == Kind::Data && header.serial.get() == self.heard.0;
        if !is_next || matches!(self.state, State::Closing | State::Forgotten) {
            return false;
        }
        self.heard.0 += 1;
        self.quiet = 0;
        self.unreported += cost(record);
        if self.unreported >= WINDOW / 4 && self.state == State::Open {
            self.notice = Some(Kind::Report);
        }
        true
    }

    #[inline]
    fn confirm(&mut self, outlet: &mut Outlet, heard: Serial) {
        while self.confirmed < heard
            && let Some(record) = self.kept.pop_front()
        {
            self.confirmed.0 += 1;
            self.kept_bytes -= cost(&record);
            self.launched_bytes -= cost(&record);
            self.pauses = Pauses::LINK;
            if outlet.spare.len() < SPARE {
                outlet.spare.push(record);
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
        if is_due && self.known && !self.has_failed() && self.flights.is_empty() {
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
        for (pending, _) in self.flights.drain(..) {
            pending.forget();
        }
    }

    /// Gives it up, and tells the peer.
    pub fn reset(&mut self) {
        if !self.has_failed() {
            (self.notice, self.paused_until) = (Some(Kind::Reset), None);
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

/// A record's room in a FIFO, with the FIFO's own header and padding.
#[inline]
fn cost(record: &[u8]) -> usize {
    record.len() + 20
}

/// `None` if there is no room, or if the task has ended, which the layer's next wait reports.
#[inline]
fn start(outlet: &Outlet, to: Handle, record: &[u8], flights: usize) -> Option<Pending> {
    if flights >= FLIGHTS {
        outlet.task.request_ack();
        return None;
    }
    outlet.task.try_start(&PBox::fifo(to, record)).ok()
}
