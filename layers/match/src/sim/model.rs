//! What matching must do, judged only by what programs asked for and were told.
//!
//! Given the order of the receives and the order of arrival, there is one right outcome, however
//! the two were interleaved: each receive in turn takes the first remaining message that it
//! accepts. A program cannot see the order of arrival. So each match is taken as evidence of it,
//! and some order must fit all the evidence and keep every sender's messages in sequence.

use std::collections::{BTreeMap, BTreeSet};

/// An endpoint, by the order of opening.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Party(pub usize);

/// A place in the order of all that programs do and see.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Moment(pub u64);

/// A message. Its place in the list of all is its number.
#[derive(Debug)]
pub(super) struct Sent {
    pub from: Party,
    pub to: Party,
    pub tag: Option<u64>,
    pub len: usize,
    pub confirmed: bool,
    /// Whether the send succeeded, once it has ended.
    pub succeeded: Option<bool>,
    /// When the receiving program first knew of it.
    pub known_at: Option<Moment>,
}

impl Sent {
    pub fn new(from: Party, to: Party, tag: Option<u64>, len: usize) -> Self {
        Self {
            from,
            to,
            tag,
            len,
            confirmed: false,
            succeeded: None,
            known_at: None,
        }
    }
}

/// A pattern, kept apart from the one under test.
#[derive(Clone, Copy, Debug)]
pub(super) struct Wish {
    pub from: Option<Party>,
    pub tag: Option<u64>,
    pub ignore: u64,
}

impl Wish {
    fn accepts(&self, sent: &Sent) -> bool {
        let tags_agree = match (self.tag, sent.tag) {
            (Some(wanted), Some(tag)) => (wanted ^ tag) & !self.ignore == 0,
            (wanted, tag) => wanted == tag,
        };
        tags_agree && self.from.is_none_or(|from| from == sent.from)
    }
}

/// A receive, a claim or a probe.
#[derive(Debug)]
pub(super) struct Look {
    pub by: Party,
    pub wish: Wish,
    /// False for a probe.
    pub takes: bool,
    /// The numbers of the messages that it got.
    pub found: Vec<usize>,
    /// If it ended while it still wanted a message: until when it had been looking.
    pub gave_up_at: Option<Moment>,
    pub has_ended: bool,
}

/// Checks the looks of one party, which are in the order they were made.
pub(super) fn check(party: Party, messages: &[Sent], looks: &[Look]) {
    let mut left: BTreeSet<_> = (0..messages.len())
        .filter(|number| messages[*number].to == party)
        .collect();
    let (mut precedes, mut latest) = (Vec::new(), BTreeMap::new());
    for &number in &left {
        let before = latest.insert(messages[number].from, number);
        precedes.extend(before.map(|before| (before, number)));
    }
    // An endpoint that closed never said what its unfinished receives had matched.
    let own = looks.iter().filter(|look| look.by == party);
    for look in own.take_while(|look| look.has_ended) {
        for number in &look.found {
            let sent = &messages[*number];
            assert!(look.wish.accepts(sent), "{look:?} does not accept {sent:?}");
            assert!(left.contains(number), "{look:?} was too late for {sent:?}");
        }
        let passed_over = |number: &&usize| {
            look.wish.accepts(&messages[**number]) && !look.found.contains(number)
        };
        let mut senders = BTreeSet::new();
        for &number in left.iter().filter(passed_over) {
            let sent = &messages[number];
            let times = sent.known_at.zip(look.gave_up_at);
            let was_there = times.is_some_and(|(known, end)| known < end);
            assert!(!was_there, "{look:?} missed message {number}, {sent:?}");
            if senders.insert(sent.from) {
                precedes.extend(look.found.iter().map(|found| (*found, number)));
            }
        }
        if look.takes {
            look.found.iter().for_each(|found| _ = left.remove(found));
        }
    }
    let stuck = unsortable(messages.len(), precedes);
    assert!(
        stuck.is_empty(),
        "no order of arrival explains the matches of {party:?}, from message {:?} on",
        stuck[0]
    );
}

/// The numbers that no order can place, given pairs of which the first must come before the second.
fn unsortable(count: usize, precedes: Vec<(usize, usize)>) -> Vec<usize> {
    let (mut waits_for, mut successors) = (vec![0; count], vec![Vec::new(); count]);
    for (earlier, later) in precedes {
        waits_for[later] += 1;
        successors[earlier].push(later);
    }
    let mut free: Vec<_> = (0..count).filter(|at| waits_for[*at] == 0).collect();
    while let Some(number) = free.pop() {
        for &later in &successors[number] {
            waits_for[later] -= 1;
            free.extend((waits_for[later] == 0).then_some(later));
        }
    }
    (0..count).filter(|at| waits_for[*at] > 0).collect()
}
