//! Links as `Post` gives them: in order, made on first use, and with an end that each side hears
//! of in its own time.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use fastrand::Rng;

use crate::Member;
use crate::protocol::{Message, Verdict};

pub enum Item {
    Message(Message),
    End(Verdict),
}

/// One direction of a link. The other has the neighbouring index.
struct Pipe {
    from: Member,
    to: Member,
    items: VecDeque<Item>,
    is_broken: bool,
    /// Whether the receiver knows of the link.
    is_known: bool,
    /// Whether a test is delaying what it holds. It then loses none of that either.
    is_held: bool,
}

#[derive(Default)]
pub struct Network {
    pipes: Vec<Pipe>,
    /// The pipes that have something to give.
    ready: BTreeSet<usize>,
    routes: BTreeMap<(Member, Member), usize>,
    /// The dead, with what a link to each says.
    dead: BTreeMap<Member, Verdict>,
    cuts: BTreeSet<(Member, Member)>,
}

impl Network {
    pub fn send(&mut self, from: Member, to: Member, message: Message, random: &mut Rng) {
        let at = match self.routes.get(&(from, to)) {
            Some(at) => *at,
            None => self.connect(from, to, random),
        };
        if !self.pipes[at].is_broken {
            self.push(at, Item::Message(message));
        }
    }

    fn connect(&mut self, from: Member, to: Member, random: &mut Rng) -> usize {
        let at = self.pipes.len();
        let pipe = |(from, to, is_known)| Pipe {
            from,
            to,
            items: VecDeque::new(),
            is_broken: false,
            is_known,
            is_held: false,
        };
        self.pipes
            .extend([(from, to, false), (to, from, true)].map(pipe));
        self.routes.insert((from, to), at);
        let cut = self.cuts.contains(&(from, to)).then_some(Verdict::Unknown);
        if let Some(verdict) = cut.or(self.dead.get(&to).copied()) {
            self.break_link(at, verdict, random);
        }
        at
    }

    fn push(&mut self, at: usize, item: Item) {
        self.pipes[at].items.push_back(item);
        if !self.pipes[at].is_held {
            self.ready.insert(at);
        }
    }

    /// What is under way arrives up to some point.
    fn break_link(&mut self, at: usize, verdict: Verdict, random: &mut Rng) {
        for at in [at, at ^ 1] {
            let pipe = &mut self.pipes[at];
            if !std::mem::replace(&mut pipe.is_broken, true) {
                if !pipe.is_held {
                    pipe.items.truncate(random.usize(..=pipe.items.len()));
                }
                self.push(at, Item::End(verdict));
            }
        }
    }

    fn inbound(&self, holds: impl Fn(&Pipe) -> bool) -> Vec<usize> {
        (0..self.pipes.len())
            .filter(|at| holds(&self.pipes[*at]))
            .collect()
    }

    /// `member` gives up the links with `peer` that it knows of.
    pub fn disconnect(&mut self, member: Member, peer: Member, random: &mut Rng) {
        self.routes.remove(&(member, peer));
        for at in self.inbound(|pipe| (pipe.from, pipe.to) == (peer, member) && pipe.is_known) {
            self.break_link(at, Verdict::Unknown, random);
            self.pipes[at].items.clear();
            self.ready.remove(&at);
        }
    }

    pub fn kill(&mut self, member: Member, verdict: Verdict, random: &mut Rng) {
        self.dead.insert(member, verdict);
        for at in self.inbound(|pipe| pipe.to == member) {
            self.break_link(at, verdict, random);
        }
    }

    pub fn cut(&mut self, a: Member, b: Member, random: &mut Rng) {
        self.cuts.extend([(a, b), (b, a)]);
        for at in self.inbound(|pipe| (pipe.from, pipe.to) == (a, b)) {
            self.break_link(at, Verdict::Unknown, random);
        }
    }

    pub fn heal(&mut self) {
        self.cuts.clear();
    }

    /// Delays one direction of the links that two members have now. Returns whether they have any.
    pub fn hold(&mut self, from: Member, to: Member) -> bool {
        let pipes = self.inbound(|pipe| (pipe.from, pipe.to) == (from, to));
        for at in &pipes {
            self.pipes[*at].is_held = true;
            self.ready.remove(at);
        }
        !pipes.is_empty()
    }

    pub fn release(&mut self, from: Member, to: Member) {
        for at in self.inbound(|pipe| (pipe.from, pipe.to) == (from, to)) {
            self.pipes[at].is_held = false;
            if !self.pipes[at].items.is_empty() {
                self.ready.insert(at);
            }
        }
    }

    pub fn is_quiet(&self) -> bool {
        self.ready.is_empty()
    }

    /// The next item of a random pipe, with its sender and receiver. `pace` is the chance of one in
    /// 256 that such a pipe moves.
    pub fn next(
        &mut self,
        random: &mut Rng,
        pace: impl Fn(Member, Member) -> Option<u8>,
    ) -> Option<(Member, Member, Item)> {
        let at = *random.choice(&self.ready)?;
        let pipe = &mut self.pipes[at];
        let (from, to) = (pipe.from, pipe.to);
        if Some(random.u8(..)) > pace(from, to) {
            return None;
        }
        let item = pipe.items.pop_front()?;
        if pipe.items.is_empty() {
            self.ready.remove(&at);
        }
        match item {
            _ if self.dead.contains_key(&to) => return None,
            Item::End(_) if !pipe.is_known => return None,
            Item::End(_) => self.disconnect(to, from, random),
            Item::Message(_) => {
                pipe.is_known = true;
                self.routes.entry((to, from)).or_insert(at ^ 1);
            }
        }
        Some((from, to, item))
    }
}
