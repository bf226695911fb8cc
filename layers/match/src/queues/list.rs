//! A list in order of insertion, from which any entry can be removed at once.

use std::ops::{Index, IndexMut};

use slab::Slab;

/// How many entries are looked at before an index is. That costs about as much as one look-up.
pub(super) const SCAN: usize = 8;

/// Names an entry until that is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key(u32);

/// An entry's place among all that its list has ever had.
pub(super) type Position = u64;

struct Node<V> {
    value: V,
    position: Position,
    previous: Option<Key>,
    next: Option<Key>,
}

pub(super) struct List<V> {
    nodes: Slab<Node<V>>,
    first: Option<Key>,
    last: Option<Key>,
    /// The position of the next entry.
    end: Position,
}

impl<V> Default for List<V> {
    fn default() -> Self {
        Self {
            nodes: Slab::new(),
            first: None,
            last: None,
            end: 0,
        }
    }
}

impl<V> List<V> {
    #[inline]
    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    #[inline]
    pub fn end(&self) -> Position {
        self.end
    }

    #[inline(always)]
    pub fn push(&mut self, value: V) -> Key {
        let entry = self.nodes.vacant_entry();
        let key = Key(entry.key() as u32);
        entry.insert(Node {
            value,
            position: self.end,
            previous: self.last,
            next: None,
        });
        self.end += 1;
        match self.last.replace(key) {
            Some(last) => self.nodes[last.0 as usize].next = Some(key),
            None => self.first = Some(key),
        }
        key
    }

    #[inline(always)]
    pub fn remove(&mut self, key: Key) -> (Position, V) {
        let node = self.nodes.remove(key.0 as usize);
        match node.previous {
            Some(previous) => self.nodes[previous.0 as usize].next = node.next,
            None => self.first = node.next,
        }
        match node.next {
            Some(next) => self.nodes[next.0 as usize].previous = node.previous,
            None => self.last = node.previous,
        }
        (node.position, node.value)
    }

    /// All entries, oldest first.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (Key, &V)> {
        let mut next = self.first;
        std::iter::from_fn(move || {
            let (key, node) = (next?, &self.nodes[next?.0 as usize]);
            next = node.next;
            Some((key, &node.value))
        })
    }

    /// The entries from the position `start` on, newest first.
    pub fn since(&self, start: Position) -> impl Iterator<Item = (Key, Position, &V)> {
        let node = |key: Key| &self.nodes[key.0 as usize];
        std::iter::successors(self.last, move |key| node(*key).previous)
            .map(move |key| (key, node(key).position, &node(key).value))
            .take_while(move |(_, position, _)| *position >= start)
    }
}

impl<V> Index<Key> for List<V> {
    type Output = V;

    #[inline]
    fn index(&self, key: Key) -> &V {
        &self.nodes[key.0 as usize].value
    }
}

impl<V> IndexMut<Key> for List<V> {
    fn index_mut(&mut self, key: Key) -> &mut V {
        &mut self.nodes[key.0 as usize].value
    }
}
