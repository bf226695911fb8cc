//! Short accesses that share a record.
//!
//! A record costs both ends far more than a word in it does. So in a burst the pieces lie end to end
//! in one, each followed by its data, and their answers come back in the same way.

use mbcf_shm::Block;

use crate::record::{Access, Kind, Payload, Record};

/// The longest access that shares a record. Beyond it, the bytes cost as much as a record does.
pub(super) const SHORT: usize = 256;

/// How many accesses are unanswered in a burst. Fewer, such as data and a flag, leave at once.
pub(super) const BURST: usize = 8;

/// The bytes at which a batch is full: 64 writes of a word, which take three frames.
const FULL: usize = 4096;

/// The last piece may have operands and comparands.
const ROOM: usize = FULL + size_of::<Access>() + 2 * SHORT;

pub(crate) struct Batch {
    pub count: usize,
    /// The bytes of windows that they cover.
    pub covered: usize,
    pieces: Block,
    len: usize,
}

impl Batch {
    pub fn new() -> Self {
        Self {
            count: 0,
            covered: 0,
            pieces: Block::zeroed(ROOM),
            len: 0,
        }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len >= FULL
    }

    /// Adds the only piece of a short access. The batch must not be full.
    #[inline]
    pub fn push(&mut self, piece: &Access, data: Payload<'_>) {
        let record = Record::new(Kind::Access, piece).with_data(data);
        let room = self.pieces.span().get(self.len, record.len());
        record.copy_to(room.expect("a batch that is not full has room for a short access"));
        self.len += record.len();
        self.count += 1;
        self.covered += piece.len as usize;
    }

    pub fn record(&self) -> Record<'_> {
        let pieces = self.pieces.span().split(self.len).0;
        Record::bare(Kind::Access).with_data(Payload::bytes(pieces))
    }
}
