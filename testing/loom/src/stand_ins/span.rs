//! Shared memory in which a copy that races with another is an error.

use loom::cell::UnsafeCell;
use real_std::sync::{Arc, Mutex};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::atomic::{AtomicU32, AtomicU64};

/// Loom counts making an object as a write to it. So all are made before the threads start, and
/// each gets its place in the memory when that is first used.
#[derive(Debug)]
struct Pool<T> {
    objects: Vec<T>,
    places: Mutex<Vec<usize>>,
}

impl<T> Pool<T> {
    fn new(count: usize, make: impl FnMut() -> T) -> Self {
        Self {
            objects: real_std::iter::repeat_with(make).take(count).collect(),
            places: Mutex::default(),
        }
    }

    fn at(&self, place: usize) -> &T {
        let mut places = self.places.lock().unwrap();
        let known = places.iter().rposition(|known| *known == place);
        let index = known.unwrap_or(places.len());
        places.extend(known.is_none().then_some(place));
        self.objects.get(index).expect("the pool is large enough")
    }
}

/// Bytes that race as one. Loom watches the cell, which stands for them.
#[derive(Debug)]
struct Grain {
    cell: UnsafeCell<()>,
    bytes: Vec<u8>,
}

#[derive(Debug)]
struct Memory {
    len: usize,
    grain: usize,
    grains: Pool<Mutex<Grain>>,
    words: Pool<AtomicU32>,
    long_words: Pool<AtomicU64>,
}

#[derive(Clone, Debug)]
pub struct Block(Arc<Memory>);

impl Block {
    pub fn zeroed(len: usize) -> Self {
        Self::with_grains(len, 64, 4)
    }

    /// Memory of which at most `count` grains of `grain` bytes are used.
    pub fn with_grains(len: usize, count: usize, grain: usize) -> Self {
        let make = || {
            let (cell, bytes) = (UnsafeCell::new(()), vec![0; grain]);
            Mutex::new(Grain { cell, bytes })
        };
        Self(Arc::new(Memory {
            len,
            grain,
            grains: Pool::new(count, make),
            words: Pool::new(16, AtomicU32::default),
            long_words: Pool::new(8, AtomicU64::default),
        }))
    }

    pub fn span(&self) -> Span<'_> {
        let (memory, len) = (&*self.0, self.0.len);
        Span { memory, at: 0, len }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Span<'a> {
    memory: &'a Memory,
    at: usize,
    len: usize,
}

impl<'a> Span<'a> {
    pub fn len(self) -> usize {
        self.len
    }

    pub fn is_empty(self) -> bool {
        self.len == 0
    }

    pub fn get(self, offset: usize, len: usize) -> Option<Self> {
        let at = self.at + offset;
        (offset + len <= self.len).then_some(Self { at, len, ..self })
    }

    pub fn split(self, mid: usize) -> (Self, Self) {
        let len = mid.min(self.len);
        (Self { len, ..self }, self.get(len, self.len - len).unwrap())
    }

    pub fn source(self) -> Source<'a> {
        Source::Shared(self)
    }

    pub fn write<'s>(self, from: impl Into<Source<'s>>) {
        let bytes = from.into().split(self.len).0.to_vec();
        self.visit(bytes.len(), |cell, ours, done| {
            cell.with_mut(|_| ours.copy_from_slice(&bytes[done..][..ours.len()]));
        });
    }

    pub fn put<T: IntoBytes + Immutable>(self, offset: usize, value: &T) -> Option<()> {
        self.get(offset, size_of::<T>())?.write(value.as_bytes());
        Some(())
    }

    pub fn u32_at(self, offset: usize) -> Option<&'a AtomicU32> {
        Some(self.memory.words.at(self.get(offset, 4)?.at))
    }

    pub fn u64_at(self, offset: usize) -> Option<&'a AtomicU64> {
        Some(self.memory.long_words.at(self.get(offset, 8)?.at))
    }

    /// Gives `each` the first `len` bytes a grain at a time, with how many came before.
    fn visit(self, len: usize, mut each: impl FnMut(&UnsafeCell<()>, &mut [u8], usize)) {
        let (size, mut done) = (self.memory.grain, 0);
        while done < len {
            let (place, from) = ((self.at + done) / size, (self.at + done) % size);
            let Grain { cell, bytes } = &mut *self.memory.grains.at(place).lock().unwrap();
            let count = (size - from).min(len - done);
            each(cell, &mut bytes[from..][..count], done);
            done += count;
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Source<'a> {
    Shared(Span<'a>),
    Private(&'a [u8]),
}

impl Source<'_> {
    pub fn len(self) -> usize {
        match self {
            Self::Shared(span) => span.len,
            Self::Private(bytes) => bytes.len(),
        }
    }

    pub fn split(self, mid: usize) -> (Self, Self) {
        let mid = mid.min(self.len());
        match self {
            Self::Shared(span) => (span.split(mid).0.source(), span.split(mid).1.source()),
            Self::Private(bytes) => (bytes[..mid].into(), bytes[mid..].into()),
        }
    }

    pub fn read(self, into: &mut [u8]) {
        let len = self.len().min(into.len());
        match self {
            Self::Private(bytes) => into[..len].copy_from_slice(&bytes[..len]),
            Self::Shared(span) => span.visit(len, |cell, ours, done| {
                cell.with(|_| into[done..][..ours.len()].copy_from_slice(ours));
            }),
        }
    }

    pub fn value<T: FromBytes>(self, offset: usize) -> Option<T> {
        T::read_from_bytes(&self.split(offset).1.split(size_of::<T>()).0.to_vec()).ok()
    }

    pub fn to_vec(self) -> Vec<u8> {
        let mut bytes = vec![0; self.len()];
        self.read(&mut bytes);
        bytes
    }
}

impl<'a> From<&'a [u8]> for Source<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self::Private(bytes)
    }
}
