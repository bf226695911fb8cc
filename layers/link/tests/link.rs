//! Links that share a FIFO which is too small for them, under both ways of recovering.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;
use mbcf_link::Serial;
use mbcf_proto::Nanos;

const WINDOW: usize = 400;
const SENDERS: usize = 5;
const RECORDS: usize = 200;

/// A record is its place in its sender's program, and its cost.
type Record = (usize, usize);

/// An operation is its record, and whether the FIFO took that.
type Link = mbcf_link::Link<(Serial, Record, bool), WINDOW>;

#[derive(Default)]
struct Sender {
    link: Link,
    waiting: VecDeque<Record>,
    sent: Vec<Record>,
    refused: VecDeque<(Serial, Record)>,
}

#[derive(Default)]
struct Receiver {
    link: Link,
    early: BTreeMap<Serial, Record>,
    delivered: Vec<Record>,
}

#[derive(Default)]
struct Fifo(VecDeque<(usize, Serial, Record)>);

impl Fifo {
    fn put(&mut self, sender: usize, link: &mut Link, serial: Serial, record: Record) {
        let used: usize = self.0.iter().map(|(_, _, (_, cost))| cost).sum();
        let fits = used + record.1 <= WINDOW;
        self.0.extend(fits.then_some((sender, serial, record)));
        link.under_way.push_back((serial, record, fits));
    }
}

impl Sender {
    fn send(&mut self, me: usize, fifo: &mut Fifo, now: Nanos, goes_back: bool) {
        let must_wait = goes_back && self.link.paused_until().is_some();
        if (must_wait && !self.link.under_way.is_empty()) || !self.link.resume(now) {
            return;
        }
        if let Some((serial, record)) = self.refused.pop_front() {
            fifo.put(me, &mut self.link, serial, record);
        } else if let Some(&record) = self.waiting.front()
            && self.link.has_credit(record.1)
        {
            let serial = self.link.next();
            fifo.put(me, &mut self.link, serial, record);
            self.link.sent(record.1);
            self.sent.extend(self.waiting.pop_front());
        }
    }

    /// Returns whether a record was refused.
    fn reap(&mut self, now: Nanos, goes_back: bool) -> bool {
        let Some(((serial, record, false), ())) = self.link.take_ended(|_| Some(())) else {
            return false;
        };
        self.link.refused(now);
        self.refused
            .extend((!goes_back).then_some((serial, record)));
        while goes_back && self.link.next() > serial {
            let record = self.sent.pop().unwrap();
            self.link.unsend(record.1);
            self.waiting.push_front(record);
        }
        true
    }
}

impl Receiver {
    fn take(&mut self, serial: Serial, record: Record, goes_back: bool) {
        if !goes_back || serial == self.link.heard() {
            self.early.insert(serial, record);
        }
        while let Some(record) = self.early.remove(&self.link.heard()) {
            self.link.received(record.1);
            self.delivered.push(record);
        }
    }
}

fn run(seed: u64, goes_back: bool) {
    let (mut random, mut fifo) = (Rng::with_seed(seed), Fifo::default());
    let program: Vec<Record> = (0..RECORDS).map(|at| (at, random.usize(1..=100))).collect();
    let mut pairs: [(Sender, Receiver); SENDERS] = Default::default();
    pairs
        .iter_mut()
        .for_each(|it| it.0.waiting.extend(&program));
    let (mut now, mut refusals) = (Nanos(0), 0);
    while pairs.iter().any(|it| it.1.delivered.len() < RECORDS) {
        now += Nanos::micros(5);
        assert!(now < Nanos::millis(5000), "the links have stalled");
        let me = random.usize(..SENDERS);
        let (sender, receiver) = &mut pairs[me];
        match random.u8(..8) {
            0..3 => sender.send(me, &mut fifo, now, goes_back),
            3..6 => refusals += usize::from(sender.reap(now, goes_back)),
            6 if receiver.link.owes_credit() => {
                sender.link.credit_returned(receiver.link.released());
                receiver.link.credit_reported();
            }
            6 => {}
            _ => {
                if let Some((from, serial, record)) = fifo.0.pop_front() {
                    pairs[from].1.take(serial, record, goes_back);
                }
            }
        }
        let (sender, receiver) = &pairs[me];
        let unread: usize = sender.sent[receiver.delivered.len()..]
            .iter()
            .map(|it| it.1)
            .sum();
        assert!(unread <= sender.link.in_flight() && sender.link.in_flight() <= WINDOW);
    }
    assert!(refusals > 0);
    assert!(pairs.iter().all(|it| it.1.delivered == program));
}

#[test]
fn selective_repeat_delivers_once_in_order_and_within_the_window() {
    mbcf_sim::for_seeds(50, |seed| run(seed, false));
}

#[test]
fn go_back_n_delivers_once_in_order_and_within_the_window() {
    mbcf_sim::for_seeds(50, |seed| run(seed, true));
}

/// Has a link refused at `now`, and waits the pause out. Returns its length in microseconds.
fn pause(link: &mut Link, now: &mut Nanos) -> u64 {
    link.refused(*now);
    let end = link.paused_until().unwrap();
    link.refused(*now + Nanos(1));
    assert!(!link.resume(end - Nanos(1)) && link.resume(end));
    (end - std::mem::replace(now, end)).0 / 1000
}

#[test]
fn pauses_double_until_the_peer_takes_something_or_refusals_stop() {
    let (mut link, mut now) = (Link::default(), Nanos(0));
    link.sent(10);
    let pauses = [(); 11].map(|()| pause(&mut link, &mut now));
    assert_eq!(
        pauses,
        [
            50, 100, 200, 400, 800, 1600, 3200, 6400, 12800, 20000, 20000
        ]
    );

    link.credit_returned(10);
    assert_eq!([(); 2].map(|()| pause(&mut link, &mut now)), [50, 100]);

    now += Nanos::millis(20);
    assert_eq!(pause(&mut link, &mut now), 50);
}

#[test]
fn a_peer_cannot_return_credit_that_was_never_spent() {
    let mut link = Link::default();
    link.sent(10);
    link.credit_returned(u64::MAX);
    link.sent(WINDOW);
    assert!(!link.has_credit(1));
}
