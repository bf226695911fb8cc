//! The receives that no message has matched.

use std::collections::BTreeMap;

use super::list::{Key, List, Position, SCAN};
use crate::context::{Context, Multi};
use crate::selector::{Class, PeerIndex, Selector};
use crate::{Buffer, Completion, Error, Message};

pub(crate) struct Receive<T> {
    pub selector: Selector,
    pub buffer: Buffer,
    pub token: T,
    /// Its entry in [`Context::multis`], if it is a receive of many.
    multi: Option<u32>,
    /// It is to be withdrawn as soon as no write to it can be under way.
    pub is_cancelled: bool,
}

impl<T> Receive<T> {
    #[inline]
    pub fn new(selector: Selector, buffer: Buffer, token: T) -> Self {
        Self {
            selector,
            buffer,
            token,
            multi: None,
            is_cancelled: false,
        }
    }

    /// Ends it with no message.
    pub fn fail(self, cx: &mut Context<T>, error: Error) {
        let mut completion = Completion::new(self.token, self.buffer, Err(error));
        completion.last = self.multi.is_none_or(|multi| cx.release_multi(multi));
        cx.completions.push_back(completion);
    }
}

/// A receive and the message that has matched it.
pub(crate) struct Matched<T> {
    /// `None` if the message is being discarded.
    token: Option<T>,
    pub buffer: Buffer,
    message: Message,
    /// The receive of many that it is part of, and where in that one's buffer.
    share: Option<(u32, usize)>,
}

impl<T> Matched<T> {
    #[inline]
    pub fn new(token: Option<T>, buffer: Buffer, message: Message) -> Self {
        Self {
            token,
            buffer,
            message,
            share: None,
        }
    }

    /// The bytes of the message that fit.
    pub fn wanted(&self) -> usize {
        self.message.len.min(self.buffer.len())
    }

    /// Completes the receive.
    #[inline(always)]
    pub fn finish(self, cx: &mut Context<T>, outcome: Result<(), Error>) {
        let (len, message) = (self.wanted(), self.message);
        let Some(token) = self.token else { return };
        let (len, outcome) = match outcome {
            Ok(()) if len < message.len => (len, Err(Error::Truncated)),
            Ok(()) => (len, Ok(())),
            Err(error) => (0, Err(error)),
        };
        let (offset, last) = (self.share).map_or((0, true), |(it, at)| (at, cx.release_multi(it)));
        cx.completions.push_back(Completion {
            token,
            buffer: self.buffer,
            outcome,
            len,
            message: Some(message),
            offset,
            last,
        });
    }
}

pub(crate) struct Posted<T> {
    list: List<Receive<T>>,
    /// The receives before the position `indexed`, and how many of them each class has.
    index: BTreeMap<(Selector, Position), Key>,
    classes: Vec<(Class, usize)>,
    indexed: Position,
    /// How many are not receives of many.
    singles: usize,
}

impl<T> Default for Posted<T> {
    fn default() -> Self {
        Self {
            list: List::default(),
            index: BTreeMap::new(),
            classes: Vec::new(),
            indexed: 0,
            singles: 0,
        }
    }
}

impl<T> Posted<T> {
    pub fn len(&self) -> usize {
        self.list.len()
    }

    /// Whether a receive is posted, other than receives of many.
    #[inline]
    pub fn has_singles(&self) -> bool {
        self.singles > 0
    }

    /// In the order they were posted.
    pub fn iter(&self) -> impl Iterator<Item = (Key, &Receive<T>)> {
        self.list.iter()
    }

    pub fn get_mut(&mut self, key: Key) -> &mut Receive<T> {
        &mut self.list[key]
    }

    #[inline(always)]
    pub fn push(&mut self, receive: Receive<T>) -> Key {
        self.singles += 1;
        self.list.push(receive)
    }

    /// Posts a receive of many, which ends when fewer than `least` bytes are left.
    pub fn push_multi(&mut self, cx: &mut Context<T>, receive: Receive<T>, least: usize) -> Key {
        let multi = cx.multis.insert(Multi {
            used: 0,
            least,
            references: 1,
        });
        let multi = Some(multi as u32);
        self.list.push(Receive { multi, ..receive })
    }

    /// The first receive that accepts a message.
    #[inline(always)]
    pub fn find(&mut self, source: PeerIndex, tag: Option<u64>) -> Option<Key> {
        for (key, receive) in self.list.iter().take(SCAN) {
            if receive.selector.accepts(source, tag) {
                return Some(key);
            }
        }
        if self.list.len() <= SCAN {
            return None;
        }
        self.look_up(source, tag)
    }

    #[inline(never)]
    fn look_up(&mut self, source: PeerIndex, tag: Option<u64>) -> Option<Key> {
        for (key, position, Receive { selector, .. }) in self.list.since(self.indexed) {
            self.index.insert((*selector, position), key);
            match self.classes.iter_mut().find(|it| it.0 == selector.class()) {
                Some((_, count)) => *count += 1,
                None => self.classes.push((selector.class(), 1)),
            }
        }
        self.indexed = self.list.end();
        let first_of = |(class, _): &(Class, usize)| {
            let selector = class.selector_for(source, tag)?;
            let mut all = self.index.range((selector, 0)..(selector, Position::MAX));
            all.next().map(|((_, position), key)| (*position, *key))
        };
        let first = self.classes.iter().filter_map(first_of);
        Some(first.min_by_key(|(position, _)| *position)?.1)
    }

    #[inline(always)]
    pub fn remove(&mut self, key: Key) -> Receive<T> {
        let (position, receive) = self.list.remove(key);
        self.singles -= usize::from(receive.multi.is_none());
        if position < self.indexed {
            self.unindex(receive.selector, position);
        }
        receive
    }

    #[inline(never)]
    fn unindex(&mut self, selector: Selector, position: Position) {
        self.index.remove(&(selector, position));
        self.classes.retain_mut(|(class, count)| {
            *count -= usize::from(*class == selector.class());
            *count > 0
        });
    }
}

impl<T: Clone> Posted<T> {
    /// Gives a message a receive, or its part of one. Also says whether the receive stays posted.
    #[inline(always)]
    pub fn assign(
        &mut self,
        cx: &mut Context<T>,
        key: Key,
        message: Message,
    ) -> (Matched<T>, bool) {
        if let Some(multi) = self.list[key].multi {
            return self.assign_part(cx, key, multi, message);
        }
        let Receive { token, buffer, .. } = self.remove(key);
        (Matched::new(Some(token), buffer, message), false)
    }

    fn assign_part(
        &mut self,
        cx: &mut Context<T>,
        key: Key,
        index: u32,
        message: Message,
    ) -> (Matched<T>, bool) {
        let (receive, multi) = (&self.list[key], &mut cx.multis[index as usize]);
        let (start, size) = (multi.used, receive.buffer.len());
        multi.used += message.len.min(size - start);
        let part = receive.buffer.part(start..multi.used);
        let matched = Matched {
            share: Some((index, start)),
            ..Matched::new(Some(receive.token.clone()), part, message)
        };
        let stays = size - multi.used >= multi.least.max(1);
        if stays {
            multi.references += 1;
        } else {
            self.remove(key);
        }
        (matched, stays)
    }
}
