//! Takes bytes off a stream: into a buffer, or straight into a task's memory.

use mbcf_proto::stream::Header;
use mbcf_shm::{Digest, Span};

use super::{Broken, PAGE, Protection, StreamId, StreamTable};

/// What is read beyond the bytes that are wanted: room for a short frame and the next header.
const READ_AHEAD: usize = 512;

/// AMD's Zen 3 and 4 copy five times slower to a place that lies this much further into its page
/// than the source, as a long buffer from `malloc` does beside an aligned one. Within a host, the
/// source of a read is the very page that the writer has lent.
const SLOW_DISTANCE: std::ops::Range<usize> = 1..32;

/// Reads into the buffer start at a cache line, which is never at that distance from a page's start.
const ALIGN: usize = 64;

pub(crate) struct Reader {
    pub id: StreamId,
    protection: Protection,
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// No read has fallen short since the stream was last said to be ready.
    pub is_ready: bool,
    /// The bytes read since this was last cleared.
    pub received: usize,
}

/// Whether a whole frame that is not sealed has the right checksums.
pub(crate) fn check_plain(header: &Header, frame: &[u8]) -> bool {
    let data = &frame[header.data_offset()..][..header.data_len()];
    header.has_crc_of(frame) && (data.is_empty() || Digest::of(data.into()) == header.check())
}

impl Reader {
    pub fn new(id: StreamId, protection: Protection) -> Self {
        Self {
            id,
            protection,
            buffer: Vec::new(),
            start: 0,
            end: 0,
            is_ready: true,
            received: 0,
        }
    }

    pub fn is_sealed(&self) -> bool {
        matches!(self.protection, Protection::Seals(_))
    }

    /// A checksum for a frame's data, if the stream's data has them.
    pub fn new_digest(&self) -> Option<Digest> {
        matches!(self.protection, Protection::Checksums).then(Digest::default)
    }

    /// The bytes that have been read and not used.
    pub fn buffered(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Uses up the first `len` of those.
    pub fn consume(&mut self, len: usize) {
        self.start += len;
    }

    /// Uses up the frame that `header` starts, which is all in the buffer. Returns it in plain
    /// form, or `None` if it has been damaged.
    pub fn take_frame(&mut self, header: &Header) -> Option<&[u8]> {
        let frame = &mut self.buffer[self.start..][..header.total_len()];
        self.start += frame.len();
        let is_sound = match &mut self.protection {
            Protection::Headers => header.has_crc_of(frame),
            Protection::Checksums => check_plain(header, frame),
            Protection::Seals(key) => key.open(frame),
        };
        is_sound.then_some(frame)
    }

    /// Reads once, towards having `wanted` bytes in the buffer. Returns whether any came.
    pub fn fill(&mut self, wanted: usize, streams: &mut StreamTable) -> Result<bool, Broken> {
        Ok(self.is_ready && self.read(None, wanted, streams)? > 0)
    }

    /// Moves the stream's next bytes into `place`, which is the rest of the place for the data that
    /// `header` describes. Returns how many.
    pub fn fill_place(
        &mut self,
        place: Span<'_>,
        header: &Header,
        streams: &mut StreamTable,
    ) -> Result<usize, Broken> {
        if self.buffered().is_empty() && self.is_ready {
            let start = (place.as_ptr().addr() + place.len()).wrapping_sub(header.data_len());
            let is_slow = |at: u16| SLOW_DISTANCE.contains(&(start.wrapping_sub(at.into()) % PAGE));
            if !header.lent_at().is_some_and(is_slow) {
                return Ok(self.read(Some(place), 0, streams)?.min(place.len()));
            }
            self.read(None, place.len(), streams)?;
        }
        let len = self.buffered().len().min(place.len());
        place.write(self.buffered());
        self.consume(len);
        Ok(len)
    }

    fn read(
        &mut self,
        first: Option<Span<'_>>,
        wanted: usize,
        streams: &mut StreamTable,
    ) -> Result<usize, Broken> {
        if self.buffer.len() < ALIGN + wanted + READ_AHEAD {
            self.buffer.resize(ALIGN + wanted + READ_AHEAD, 0);
        }
        let base = self.buffer.as_ptr().align_offset(ALIGN);
        if self.start != base {
            self.buffer.copy_within(self.start..self.end, base);
            (self.start, self.end) = (base, base + self.end - self.start);
        }
        let limit = base + wanted + READ_AHEAD;
        let (placed, room) = (first.map_or(0, Span::len), limit - self.end);
        let len = streams.read(self.id, first, &mut self.buffer[self.end..limit])?;
        self.is_ready = len == placed + room;
        self.end += len.saturating_sub(placed);
        self.received += len;
        Ok(len)
    }

    /// Frees the buffer if it is empty.
    pub fn trim(&mut self) {
        if self.start == self.end {
            (self.buffer, self.start, self.end) = (Vec::new(), 0, 0);
        }
    }
}
