//! Accesses to windows, and what they must do.
//!
//! Each party has a window of its own at each owner, so the order of its own accesses decides every
//! result, and a copy that is changed as they are started predicts them. All parties also add to
//! one counter at each owner, which must never give the same value twice.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use mbcf_shm::Block;
use mbcf_user::Rights;

use super::model::Party;
use super::programs::{Programs, Token};
use crate::{Atomic, Completion, Datatype, Error, Notice, Operator, Refusal, Window};

/// More than two records.
const LEN: usize = 140_000;

struct Own {
    window: Window,
    base: u64,
    is_writable: bool,
    /// What it holds once every access so far has taken effect.
    expected: Vec<u8>,
}

enum Expected {
    /// What the buffer holds afterwards.
    Bytes(Vec<u8>),
    Refused(Refusal),
    Count,
}

pub(super) struct Access {
    pub by: Party,
    owner: Party,
    expected: Expected,
    notice: Option<u64>,
    /// Whether it ended as expected, once it has ended.
    pub succeeded: Option<bool>,
}

#[derive(Default)]
pub(super) struct Windows {
    /// By accessor and owner.
    own: BTreeMap<(Party, Party), Own>,
    /// By owner, with the values that have been fetched.
    counters: BTreeMap<Party, (Window, BTreeSet<u64>)>,
    pub accesses: Vec<Access>,
    notices: BTreeSet<u64>,
}

impl Programs {
    fn open_window(&mut self, owner: Party, len: usize, rights: Rights, base: u64) -> Window {
        let (task, memory) = (&self.all[owner.0].task, Block::from_vec(vec![0; len]));
        let window = Window::on(task, memory, rights, None, base).unwrap();
        self.endpoint(owner).open_window(&window);
        window
    }

    /// Starts a random access, or now and then a burst that is long enough to share records.
    pub fn access(&mut self, by: Party, owner: Party, random: &mut Rng) {
        let count = if random.u8(..24) == 0 { 16 } else { 1 };
        (0..count).for_each(|_| self.start_access(by, owner, random));
        self.collect(by);
    }

    fn start_access(&mut self, by: Party, owner: Party, random: &mut Rng) {
        let number = self.windows.accesses.len();
        let (expected, notice) = match random.u8(..4) {
            0 => (self.count(by, owner, number), None),
            _ => self.access_own(by, owner, number, random),
        };
        self.windows.accesses.push(Access {
            by,
            owner,
            expected,
            notice,
            succeeded: None,
        });
    }

    fn count(&mut self, by: Party, owner: Party, number: usize) -> Expected {
        if !self.windows.counters.contains_key(&owner) {
            let window = self.open_window(owner, 8, Rights::all(), 0);
            (self.windows.counters).insert(owner, (window, BTreeSet::new()));
        }
        let (peer, key) = (
            self.all[owner.0].address,
            self.windows.counters[&owner].0.key(),
        );
        let add = Atomic::new(Datatype::U64, Operator::Sum, &1_u64.to_le_bytes(), &[]).unwrap();
        let (old, token) = (Some(vec![0; 8].into()), Token::Access(number));
        (self.endpoint(by)).atomic(peer, key.at(0), add, old, None, token);
        Expected::Count
    }

    fn access_own(
        &mut self,
        by: Party,
        owner: Party,
        number: usize,
        random: &mut Rng,
    ) -> (Expected, Option<u64>) {
        let mut own = self.windows.own.remove(&(by, owner)).unwrap_or_else(|| {
            let is_writable = random.u8(..8) > 0;
            let rights = [Rights::READ, Rights::all()][usize::from(is_writable)];
            // The last is too high for an engine to serve.
            let base = random.choice([0, 0, 0x7ffd_1234_5678, 1 << 56]).unwrap();
            Own {
                window: self.open_window(owner, LEN, rights, base),
                base,
                is_writable,
                expected: vec![0; LEN],
            }
        });
        let (peer, token) = (self.all[owner.0].address, Token::Access(number));
        let action = random.u8(..3);
        let len = match (action, random.u8(..16)) {
            (2, _) => 4 * random.choice([1, 1, 5]).unwrap(),
            (_, 0) => random.choice([20_000, 65_536, 65_537, LEN]).unwrap(),
            _ => random.choice([0, 1, 8, 3000]).unwrap(),
        };
        // Most overlap, and a few reach past the end.
        let offset = random.choice([0, 0, 0, 4, 4, 2990, LEN - 4]).unwrap();
        let place = own.window.key().at(own.base + offset as u64);
        let range = offset..offset + len;
        let before = own.expected.get(range.clone()).map(Vec::from);
        let mut bytes = vec![0; len];
        random.fill(&mut bytes);
        let notice = (action > 0 && random.u8(..4) == 0).then_some(number as u64);
        let (result, after, writes) = match action {
            0 => {
                let buffer = self.buffer(&bytes);
                self.endpoint(by).read(peer, place, buffer, token);
                (before.clone(), before.clone(), false)
            }
            1 => {
                let buffer = self.buffer(&bytes);
                self.endpoint(by).write(peer, place, buffer, notice, token);
                (Some(bytes.clone()), Some(bytes), true)
            }
            _ => {
                let (operator, combine) = random.choice(OPERATORS).unwrap();
                let atomic = Atomic::new(Datatype::U32, operator, &bytes, &[]).unwrap();
                let old = Some(self.buffer(&bytes));
                (self.endpoint(by)).atomic(peer, place, atomic, old, notice, token);
                let after = before.as_ref().map(|before| {
                    let pairs = words(before).zip(words(&bytes));
                    (pairs.flat_map(|(old, new)| combine(old, new).to_le_bytes())).collect()
                });
                (before.clone(), after, operator != Operator::Read)
            }
        };
        let expected = match before.and(result.zip(after)) {
            None => Expected::Refused(Refusal::OutOfRange),
            Some(_) if writes && !own.is_writable => Expected::Refused(Refusal::NoRights),
            Some((result, after)) => {
                own.expected[range].copy_from_slice(&after);
                Expected::Bytes(result)
            }
        };
        self.windows.own.insert((by, owner), own);
        let takes_effect = matches!(expected, Expected::Bytes(_));
        (expected, notice.filter(|_| takes_effect))
    }

    pub(super) fn accessed(&mut self, number: usize, done: Completion<Token>) {
        let access = &mut self.windows.accesses[number];
        assert_eq!(access.succeeded, None, "access {number} completed twice");
        access.succeeded = Some(true);
        match (&access.expected, done.outcome) {
            (Expected::Bytes(bytes), Ok(())) => {
                assert!(done.buffer.into_vec() == *bytes, "access {number} is wrong");
            }
            (Expected::Count, Ok(())) => {
                let count = u64::from_le_bytes(done.buffer.into_vec().try_into().unwrap());
                let counts = &mut self.windows.counters.get_mut(&access.owner).unwrap().1;
                assert!(counts.insert(count), "{count} was fetched twice");
            }
            (Expected::Refused(expected), Err(Error::Refused(why))) => assert_eq!(why, *expected),
            (Expected::Refused(why), Ok(())) => panic!("access {number} passed: {why}"),
            (_, Err(error)) => {
                access.succeeded = Some(false);
                self.losses.push((access.by, access.owner, error));
            }
        }
    }

    pub(super) fn noticed(&mut self, owner: Party, notice: Notice) {
        let access = &self.windows.accesses[notice.data as usize];
        assert_eq!((access.owner, access.notice), (owner, Some(notice.data)));
        assert_eq!(notice.source, self.all[access.by.0].address);
        assert!(self.windows.notices.insert(notice.data), "it came twice");
    }

    /// Every access that succeeded has left its mark, and no other has unless its end is unknown.
    pub fn check_windows(&self) {
        let windows = &self.windows;
        for ((by, owner), own) in &windows.own {
            let mut all = windows.accesses.iter();
            if all.all(|it| (it.by, it.owner) != (*by, *owner) || it.succeeded == Some(true)) {
                let mut bytes = vec![0; LEN];
                own.window.read(0, &mut bytes);
                assert!(bytes == own.expected, "{by:?}'s window at {owner:?}");
            }
        }
        for (owner, (window, fetched)) in &windows.counters {
            let is_addition =
                |it: &&Access| it.owner == *owner && matches!(it.expected, Expected::Count);
            let (started, mut bytes) = (windows.accesses.iter().filter(is_addition), [0; 8]);
            window.read(0, &mut bytes);
            let count = u64::from_le_bytes(bytes);
            assert!(fetched.last() < Some(&count) && count <= started.count() as u64);
        }
        for access in &windows.accesses {
            let is_owed = access.succeeded == Some(true) && self.all[access.owner.0].is_running();
            let notice = access.notice.filter(|_| is_owed);
            assert!(notice.is_none_or(|notice| windows.notices.contains(&notice)));
        }
    }
}

type Combine = fn(u32, u32) -> u32;

/// Three that an engine can carry out, and one that it cannot.
const OPERATORS: [(Operator, Combine); 4] = [
    (Operator::Sum, u32::wrapping_add),
    (Operator::Write, |_, new| new),
    (Operator::Read, |old, _| old),
    (Operator::Max, u32::max),
];

fn words(bytes: &[u8]) -> impl Iterator<Item = u32> {
    (bytes.chunks(4)).map(|word| u32::from_le_bytes(word.try_into().unwrap()))
}
