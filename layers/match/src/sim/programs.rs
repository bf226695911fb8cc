//! Programs that call their endpoints, check each completion, and keep a record for the model.

use std::sync::LazyLock;

use fastrand::Rng;

use super::model::{Look, Moment, Party, Sent, Wish};
use super::task::Task;
use super::windows::Windows;
use crate::{
    Address, Buffer, Claim, Completion, Counters, Endpoint, Envelope, Error, Message, Pattern,
};

pub(super) const LONGEST: usize = 600_000;

/// What endpoints hold for messages with no receive: most runs reach the first, and a flood the second.
const LIMITS: [usize; 3] = [20_000, 300_000, crate::UNEXPECTED_LIMIT];

/// What a receive's buffer holds at first.
const BLANK: u8 = 0xa5;

/// The bytes of a message.
fn content(number: usize, len: usize) -> &'static [u8] {
    static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut bytes = vec![0; 2 * LONGEST];
        Rng::with_seed(0).fill(&mut bytes);
        bytes
    });
    &NOISE[number * 61 % LONGEST..][..len]
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Token {
    Send(usize),
    /// A look, and the length of its buffer.
    Receive(usize, usize),
    /// The same, and how little room ends it.
    Many(usize, usize, usize),
    Access(usize),
}

pub(super) struct Program {
    pub task: Task,
    pub address: Address,
    /// `None` once it has closed.
    pub endpoint: Option<Endpoint<Token>>,
    pub counters: Counters,
    /// On what it holds for messages with no receive.
    pub limit: usize,
    /// Each with its look.
    pub claims: Vec<(usize, Claim)>,
}

impl Program {
    pub fn is_running(&self) -> bool {
        self.endpoint.is_some() && self.task.is_alive()
    }
}

#[derive(Default)]
pub(super) struct Programs {
    pub all: Vec<Program>,
    pub messages: Vec<Sent>,
    pub looks: Vec<Look>,
    /// Who was told that a peer had gone, and which peer.
    pub losses: Vec<(Party, Party, Error)>,
    /// The messages whose receive failed after it had matched.
    pub undelivered: Vec<usize>,
    pub windows: Windows,
    /// The look, offset, length and number of each message that a receive of many has had.
    parts: Vec<[usize; 4]>,
    now: Moment,
    /// Whether buffers are now made of several segments.
    pub scatters: bool,
}

impl Programs {
    pub fn open(&mut self, task: &Task) -> Party {
        let mut endpoint = Endpoint::open(task).unwrap();
        let limit = LIMITS[(task.index() + self.all.len() / 2) % LIMITS.len()];
        endpoint.set_unexpected_limit(limit);
        self.all.push(Program {
            limit,
            task: task.clone(),
            address: endpoint.address(),
            endpoint: Some(endpoint),
            counters: Counters::default(),
            claims: Vec::new(),
        });
        Party(self.all.len() - 1)
    }

    pub fn endpoint(&mut self, party: Party) -> &mut Endpoint<Token> {
        self.all[party.0].endpoint.as_mut().unwrap()
    }

    pub fn progress(&mut self, party: Party) {
        while self.endpoint(party).progress() {}
        self.collect(party);
    }

    /// With `at_once`, a message that cannot leave now is not sent.
    pub fn send(&mut self, sent: Sent, at_once: bool) {
        let (from, to, number) = (sent.from, self.all[sent.to.0].address, self.messages.len());
        let envelope = Envelope {
            tag: sent.tag,
            data: Some(number as u64),
            confirmed: sent.confirmed,
        };
        let bytes = content(number, sent.len);
        if !at_once {
            let buffer = self.buffer(bytes);
            self.endpoint(from)
                .send(to, envelope, buffer, Token::Send(number));
            self.messages.push(sent);
        } else if self.endpoint(from).try_send(to, envelope, bytes).is_ok() {
            let succeeded = Some(true);
            self.messages.push(Sent { succeeded, ..sent });
        }
        self.collect(from);
    }

    /// With `least`, it is a receive of many. Returns its look.
    pub fn receive(&mut self, by: Party, wish: Wish, len: usize, least: Option<usize>) -> usize {
        let ((look, pattern), buffer) = (self.look(by, wish, true), self.buffer(&vec![BLANK; len]));
        let endpoint = self.endpoint(by);
        match least {
            None => endpoint.receive(pattern, buffer, Token::Receive(look, len)),
            Some(least) => {
                endpoint.receive_many(pattern, buffer, least, Token::Many(look, len, least))
            }
        }
        self.collect(by);
        look
    }

    /// Probes, or `takes` what it finds as a claim. Returns whether there was a message.
    pub fn peek(&mut self, by: Party, wish: Wish, takes: bool) -> bool {
        let (look, pattern) = self.look(by, wish, takes);
        let message = self.endpoint(by).probe(pattern);
        if takes {
            let claim = self.endpoint(by).claim(pattern);
            assert_eq!(claim.as_ref().map(Claim::message), message);
            self.all[by.0]
                .claims
                .extend(claim.map(|claim| (look, claim)));
        }
        match message {
            Some(message) => _ = self.found(look, message),
            None => self.give_up(look),
        }
        self.looks[look].has_ended = !takes || message.is_none();
        message.is_some()
    }

    /// Receives a party's latest claim into `room` bytes, or without any discards it.
    pub fn redeem(&mut self, by: Party, room: Option<usize>) {
        let Some((look, claim)) = self.all[by.0].claims.pop() else {
            return;
        };
        if let Some(len) = room {
            let buffer = self.buffer(&vec![BLANK; len]);
            self.endpoint(by)
                .receive_claimed(claim, buffer, Token::Receive(look, len));
        } else {
            self.endpoint(by).discard(claim);
            self.looks[look].has_ended = true;
        }
        self.collect(by);
    }

    pub fn cancel(&mut self, look: usize) {
        let by = self.looks[look].by;
        let is_it = |token: &Token| matches!(token, Token::Receive(own, _) | Token::Many(own, ..) if *own == look);
        if self.endpoint(by).cancel(is_it) {
            self.give_up(look);
        }
        self.collect(by);
    }

    pub fn buffer(&self, bytes: &[u8]) -> Buffer {
        match self.scatters {
            true => bytes.chunks(bytes.len() / 3 + 1).map(Vec::from).collect(),
            false => bytes.to_vec().into(),
        }
    }

    fn tick(&mut self) -> Moment {
        self.now.0 += 1;
        self.now
    }

    fn look(&mut self, by: Party, wish: Wish, takes: bool) -> (usize, Pattern) {
        self.looks.push(Look {
            by,
            wish,
            takes,
            found: Vec::new(),
            gave_up_at: None,
            has_ended: false,
        });
        let pattern = wish.tag.map_or(Pattern::untagged(), Pattern::tag);
        let pattern = pattern.ignoring(wish.ignore);
        let source = wish.from.map(|from| self.all[from.0].address);
        let pattern = source.map_or(pattern, |source| pattern.from(source));
        (self.looks.len() - 1, pattern)
    }

    fn give_up(&mut self, look: usize) {
        let now = self.tick();
        self.looks[look].gave_up_at.get_or_insert(now);
    }

    /// Returns the message's number.
    fn found(&mut self, look: usize, message: Message) -> usize {
        let (number, now) = (message.envelope.data.unwrap() as usize, self.tick());
        let sent = &mut self.messages[number];
        assert_eq!(message.source, self.all[sent.from.0].address);
        assert_eq!((message.envelope.tag, message.len), (sent.tag, sent.len));
        sent.known_at.get_or_insert(now);
        self.looks[look].found.push(number);
        number
    }

    pub fn collect(&mut self, party: Party) {
        while let Some(done) = self.endpoint(party).take_completion() {
            match done.token {
                Token::Send(number) => self.sent(number, done),
                Token::Receive(look, len) | Token::Many(look, len, _) => {
                    self.received(look, len, done)
                }
                Token::Access(number) => self.accessed(number, done),
            }
        }
        while let Some(notice) = self.endpoint(party).take_notice() {
            self.noticed(party, notice);
        }
        self.all[party.0].counters = self.endpoint(party).counters();
    }

    fn sent(&mut self, number: usize, done: Completion<Token>) {
        let sent = &mut self.messages[number];
        let before = sent.succeeded.replace(done.outcome.is_ok());
        assert_eq!(before, None, "{sent:?} completed twice");
        assert!(done.buffer.into_vec() == content(number, sent.len));
        let (from, to) = (sent.from, sent.to);
        self.losses
            .extend(done.outcome.err().map(|error| (from, to, error)));
    }

    fn received(&mut self, index: usize, size: usize, done: Completion<Token>) {
        let look = &mut self.looks[index];
        assert!(!look.has_ended, "{look:?} completed twice");
        look.has_ended = done.last;
        let (by, from) = (look.by, look.wish.from);
        let Some(message) = done.message else {
            match done.outcome.expect_err("a receive needs a message") {
                Error::Cancelled => {
                    assert!(look.gave_up_at.is_some(), "{look:?}");
                    let is_untouched = || done.buffer.into_vec() == vec![BLANK; size];
                    let is_many = matches!(done.token, Token::Many(..));
                    assert!(is_many || is_untouched(), "{look:?} was written to");
                }
                error => self.losses.push((by, from.unwrap_or(by), error)),
            }
            return self.give_up(index);
        };
        let (len, room) = (message.len.min(size - done.offset), done.buffer.len());
        if let Token::Receive(..) = done.token {
            // A claim has found it already, and a cancellation may have come too late.
            (look.found, look.gave_up_at) = (Vec::new(), None);
            assert!(done.last && done.offset == 0 && room == size);
        }
        let number = self.found(index, message);
        if let Token::Many(_, _, least) = done.token {
            assert_eq!(room, len);
            self.parts.push([index, done.offset, len, number]);
            if done.last {
                self.check_packing(index, size, least);
            }
        }
        match done.outcome {
            Ok(()) => assert_eq!(len, message.len),
            Err(Error::Truncated) => assert!(len < message.len),
            Err(error) => {
                self.undelivered.push(number);
                return self.losses.push((by, self.messages[number].from, error));
            }
        }
        let bytes = done.buffer.into_vec();
        assert_eq!(done.len, len);
        assert!(
            bytes[..len] == *content(number, len),
            "message {number} is wrong"
        );
        assert!(
            bytes[len..] == vec![BLANK; room - len],
            "message {number} overran"
        );
    }

    /// Messages lie end to end, and the last is the first to leave less than `least` bytes.
    fn check_packing(&mut self, look: usize, size: usize, least: usize) {
        let mut parts: Vec<_> = self.parts.extract_if(.., |part| part[0] == look).collect();
        parts.sort_unstable();
        let mut end = 0;
        for [_, offset, len, number] in parts {
            assert!(
                offset == end && (end == 0 || size - end >= least),
                "message {number}"
            );
            end += len;
        }
        assert!(size - end < least || self.looks[look].gave_up_at.is_some());
    }
}
