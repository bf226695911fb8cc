//! The memory of one operation.

use std::ops::Range;

use mbcf_shm::{Block, Source, Span};

/// Bytes to send or room to receive into, in one segment or several.
///
/// An operation owns its buffer until it completes, because peers may write it in place. A send,
/// and a write to a window, only read theirs.
#[derive(Debug, Default)]
pub struct Buffer(Layout);

#[derive(Debug, Default)]
enum Layout {
    #[default]
    Empty,
    /// All of one segment: the usual case, which allocates nothing.
    Whole(Block),
    Segments(Box<Segments>),
}

#[derive(Debug)]
struct Segments {
    blocks: Vec<Block>,
    /// The part of them that counts.
    range: Range<usize>,
}

impl Buffer {
    /// Its length in bytes.
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Layout::Empty => 0,
            Layout::Whole(block) => block.span().len(),
            Layout::Segments(segments) => segments.range.len(),
        }
    }

    /// Whether its length is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// All its bytes. A buffer made from one vector gives that vector back.
    pub fn into_vec(self) -> Vec<u8> {
        match self.0 {
            Layout::Whole(block) => block.into_vec(),
            _ => {
                let mut bytes = Vec::with_capacity(self.len());
                self.visit(0..self.len(), |span| span.source().append_to(&mut bytes));
                bytes
            }
        }
    }

    /// The vectors that it was made from. For one message of a receive of many they are those of
    /// the whole receive.
    pub fn into_segments(self) -> Vec<Vec<u8>> {
        match self.0 {
            Layout::Empty => Vec::new(),
            Layout::Whole(block) => vec![block.into_vec()],
            Layout::Segments(all) => all.blocks.into_iter().map(Block::into_vec).collect(),
        }
    }

    /// A buffer of these segments.
    #[doc(hidden)]
    #[inline(always)]
    pub fn from_blocks(mut blocks: impl Iterator<Item = Block>) -> Self {
        let Some(first) = blocks.next() else {
            return Self::default();
        };
        let Some(second) = blocks.next() else {
            return Self(Layout::Whole(first));
        };
        let blocks: Vec<_> = [first, second].into_iter().chain(blocks).collect();
        let len = blocks.iter().map(|block| block.span().len()).sum();
        Self::of(blocks, 0..len)
    }

    fn of(blocks: Vec<Block>, range: Range<usize>) -> Self {
        Self(Layout::Segments(Box::new(Segments { blocks, range })))
    }

    /// Its memory, if that is exactly one segment.
    #[inline]
    pub(crate) fn whole(&self) -> Option<&Block> {
        match &self.0 {
            Layout::Whole(block) => Some(block),
            _ => None,
        }
    }

    /// Another buffer on part of the same memory.
    pub(crate) fn part(&self, range: Range<usize>) -> Self {
        let (blocks, start) = match &self.0 {
            Layout::Empty => return Self::default(),
            Layout::Whole(block) => (vec![block.clone()], 0),
            Layout::Segments(segments) => (segments.blocks.clone(), segments.range.start),
        };
        Self::of(blocks, start + range.start..start + range.end)
    }

    /// Visits the memory of `range`, as far as the buffer reaches.
    #[inline]
    fn visit(&self, range: Range<usize>, mut each: impl FnMut(Span<'_>)) {
        match &self.0 {
            Layout::Empty => {}
            Layout::Whole(block) => each(block.span().split(range.end).0.split(range.start).1),
            Layout::Segments(segments) => segments.visit(range, &mut each),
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

    /// Copies the bytes from `offset` on out, as many as fit.
    #[inline]
    pub(crate) fn read(&self, offset: usize, mut into: Span<'_>) {
        self.visit(offset..offset.saturating_add(into.len()), |span| {
            into.write(span);
            into = into.split(span.len()).1;
        });
    }
}

impl Segments {
    fn visit(&self, range: Range<usize>, each: &mut dyn FnMut(Span<'_>)) {
        let mut skip = self.range.start.saturating_add(range.start);
        let mut left = range.end.min(self.range.len()).saturating_sub(range.start);
        for block in &self.blocks {
            let (skipped, span) = block.span().split(skip);
            let span = span.split(left).0;
            skip -= skipped.len();
            left -= span.len();
            each(span);
        }
    }
}

impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Layout::Whole(Block::from_vec(bytes)))
    }
}

impl FromIterator<Vec<u8>> for Buffer {
    fn from_iter<I: IntoIterator<Item = Vec<u8>>>(segments: I) -> Self {
        Self::from_blocks(segments.into_iter().map(Block::from_vec))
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
