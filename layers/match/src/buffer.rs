//! The memory of one operation.

use std::ops::Range;

use mbcf_shm::{Block, Source, Span};

/// Bytes to send or room to receive into, in one segment or several.
///
/// An operation owns its buffer until it completes, because peers may write it in place.
#[derive(Debug, Default)]
pub struct Buffer {
    /// Apart from the rest, so that one segment needs no list.
    first: Option<Block>,
    rest: Vec<Block>,
    /// The part of the segments that counts.
    range: Range<usize>,
}

impl Buffer {
    /// Its length in bytes.
    #[inline]
    pub fn len(&self) -> usize {
        self.range.len()
    }

    /// Whether its length is zero.
    pub fn is_empty(&self) -> bool {
        self.range.is_empty()
    }

    /// All its bytes. A buffer made from one vector gives that vector back.
    pub fn into_vec(self) -> Vec<u8> {
        if self.rest.is_empty() && self.whole().is_some() {
            return self.first.map(Block::into_vec).unwrap_or_default();
        }
        let mut bytes = Vec::with_capacity(self.len());
        self.append_to(&mut bytes, 0..self.len());
        bytes
    }

    /// The vectors that it was made from. For one message of a receive of many they are those of
    /// the whole receive.
    pub fn into_segments(self) -> Vec<Vec<u8>> {
        let segments = self.first.into_iter().chain(self.rest);
        segments.map(Block::into_vec).collect()
    }

    /// Adds a segment at the end.
    #[doc(hidden)]
    #[inline]
    pub fn push(&mut self, segment: Block) {
        self.range.end += segment.span().len();
        match self.first {
            None => self.first = Some(segment),
            Some(_) => self.rest.push(segment),
        }
    }

    /// Its memory, if that is exactly one segment.
    pub(crate) fn whole(&self) -> Option<&Block> {
        let first = self.first.as_ref();
        first.filter(|first| self.range == (0..first.span().len()))
    }

    /// Another buffer on part of the same memory.
    pub(crate) fn part(&self, range: Range<usize>) -> Self {
        Self {
            first: self.first.clone(),
            rest: self.rest.clone(),
            range: self.range.start + range.start..self.range.start + range.end,
        }
    }

    /// Visits the memory of `range`, as far as the buffer reaches.
    #[inline]
    pub(crate) fn visit(&self, range: Range<usize>, mut each: impl FnMut(Span<'_>)) {
        let mut skip = self.range.start.saturating_add(range.start);
        let mut left = range.end.min(self.len()).saturating_sub(range.start);
        for segment in self.first.iter().chain(&self.rest) {
            let (skipped, span) = segment.span().split(skip);
            let span = span.split(left).0;
            skip -= skipped.len();
            left -= span.len();
            each(span);
        }
    }

    /// Copies bytes in at `offset`, as many as fit.
    #[inline]
    pub(crate) fn write(&self, offset: usize, mut from: Source<'_>) {
        self.visit(offset..offset.saturating_add(from.len()), |span| {
            span.write(from);
            from = from.split(span.len()).1;
        });
    }

    #[inline]
    pub(crate) fn append_to(&self, bytes: &mut Vec<u8>, range: Range<usize>) {
        self.visit(range, |span| append(bytes, span.source()));
    }
}

#[inline]
pub(crate) fn append(bytes: &mut Vec<u8>, from: Source<'_>) {
    let start = bytes.len();
    bytes.resize(start + from.len(), 0);
    from.read(&mut bytes[start..]);
}

impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Self {
        Self::from_iter([bytes])
    }
}

impl FromIterator<Vec<u8>> for Buffer {
    fn from_iter<I: IntoIterator<Item = Vec<u8>>>(segments: I) -> Self {
        let mut buffer = Self::default();
        for segment in segments {
            buffer.push(Block::from_vec(segment));
        }
        buffer
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_of_several_segments_acts_as_one_run_of_bytes() {
        let buffer: Buffer = [vec![0; 3], vec![], vec![0; 2], vec![0; 4]]
            .into_iter()
            .collect();
        let part = buffer.part(2..7);
        part.write(1, Source::from(&[1, 2, 3, 4, 5, 6][..]));
        assert_eq!(part.into_vec(), [0, 1, 2, 3, 4]);
        assert_eq!(
            buffer.into_segments(),
            [vec![0, 0, 0], vec![], vec![1, 2], vec![3, 4, 0, 0]]
        );
    }
}
