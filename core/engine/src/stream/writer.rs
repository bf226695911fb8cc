//! Puts frames on a stream, one batch at a time.

use std::collections::VecDeque;
use std::ops::Range;

use mbcf_proto::MAX_RECORD;
use mbcf_proto::body::Tasks;
use mbcf_proto::frame::Envelope;
use mbcf_proto::stream::Header;
use mbcf_shm::{Digest, Source};

use super::{Broken, Protection, StreamId, StreamTable};
use crate::task::{Payload, TaskTable};

/// The data in a batch. Each write costs about as much as 40 KiB, so a fast link wants long ones,
/// up to what stays in the cache between the checksum and the kernel's copy. On a link that cannot
/// keep up, a long one would only make other tasks wait behind it.
const BATCH_BYTES: [usize; 2] = [MAX_RECORD / 2, 6 * MAX_RECORD];

/// The frames in a batch.
const BATCH_FRAMES: usize = 32;

enum Piece {
    /// In the writer's own bytes.
    Own(Range<usize>),
    Payload(Payload),
}

pub(crate) struct Writer {
    pub id: StreamId,
    protection: Protection,
    /// The batch's headers and commands, or all of it if it is sealed.
    bytes: Vec<u8>,
    /// What is left to write.
    pieces: VecDeque<Piece>,
    frames: usize,
    data: usize,
    batch_bytes: usize,
    /// The last write fell short.
    is_full: bool,
}

/// Appends a whole frame to `out`, with a copy of its data.
pub(crate) fn emit_plain(
    fields: (&Envelope, &Tasks),
    commands: &[u8],
    data: Source<'_>,
    out: &mut Vec<u8>,
) {
    let start = out.len();
    let copy = emit_unchecked(fields, commands, data, out);
    let check = Digest::of(out[copy].into());
    out[start..][..check.len()].copy_from_slice(&check);
}

/// As [`emit_plain`], with no checksum. Returns where the data lies.
fn emit_unchecked(
    fields: (&Envelope, &Tasks),
    commands: &[u8],
    data: Source<'_>,
    out: &mut Vec<u8>,
) -> Range<usize> {
    Header::emit(fields, commands, (data.len(), [0; 16]), out);
    let start = out.len();
    data.append_to(out);
    out.resize(start + data.len().next_multiple_of(4), 0);
    start..start + data.len()
}

impl Writer {
    pub fn new(id: StreamId, protection: Protection) -> Self {
        Self {
            id,
            protection,
            bytes: Vec::new(),
            pieces: VecDeque::new(),
            frames: 0,
            data: 0,
            batch_bytes: BATCH_BYTES[0],
            is_full: false,
        }
    }

    pub fn is_sealed(&self) -> bool {
        matches!(self.protection, Protection::Seals(_))
    }

    /// The bytes of data that the next batch is to have, or 0 while the last is being written.
    pub fn room(&self) -> usize {
        match self.is_full || self.frames >= BATCH_FRAMES {
            true => 0,
            false => self.batch_bytes.saturating_sub(self.data),
        }
    }

    /// The peer has nothing to read, so the next batch is a short one that it can start on.
    pub fn restart(&mut self) {
        self.batch_bytes = BATCH_BYTES[0];
    }

    /// Whether a frame with no data of its own may join the batch that is being made.
    pub fn takes_short_frame(&self) -> bool {
        !self.is_full && (1..BATCH_FRAMES).contains(&self.frames)
    }

    /// Adds a frame to the batch. Fails if its data has gone.
    pub fn push(
        &mut self,
        fields: (&Envelope, &Tasks),
        commands: &[u8],
        payload: Option<&Payload>,
        tasks: &TaskTable,
    ) -> Result<(), Broken> {
        let data = payload.map_or(Some(Source::default()), |it| it.resolve(tasks));
        let (data, start) = (data.ok_or(Broken)?, self.bytes.len());
        self.frames += 1;
        self.data += data.len();
        match (&mut self.protection, payload) {
            (Protection::Seals(key), _) => {
                emit_unchecked(fields, commands, data, &mut self.bytes);
                key.seal(&mut self.bytes[start..]);
                self.push_own(start);
            }
            (_, None) => {
                Header::emit(fields, commands, (0, [0; 16]), &mut self.bytes);
                self.push_own(start);
            }
            (protection, Some(payload)) => {
                let check = match protection {
                    Protection::Checksums => Digest::of(data),
                    _ => [0; 16],
                };
                Header::emit(fields, commands, (data.len(), check), &mut self.bytes);
                self.push_own(start);
                self.pieces.push_back(Piece::Payload(*payload));
                let end = self.bytes.len();
                self.bytes.resize(end + data.len().wrapping_neg() % 4, 0);
                self.push_own(end);
            }
        }
        Ok(())
    }

    /// Queues the bytes from `start` on.
    fn push_own(&mut self, start: usize) {
        let end = self.bytes.len();
        match self.pieces.back_mut() {
            Some(Piece::Own(last)) => last.end = end,
            _ if start == end => {}
            _ => self.pieces.push_back(Piece::Own(start..end)),
        }
    }

    /// Writes what has been pushed, unless the stream is known to be full. Returns how many bytes
    /// went.
    pub fn flush(&mut self, streams: &mut StreamTable, tasks: &TaskTable) -> Result<usize, Broken> {
        if self.is_full || self.pieces.is_empty() {
            return Ok(0);
        }
        self.write(streams, tasks)
    }

    /// Goes on with a batch, now that the stream has room again.
    pub fn resume(
        &mut self,
        streams: &mut StreamTable,
        tasks: &TaskTable,
    ) -> Result<usize, Broken> {
        match self.is_full {
            true => self.write(streams, tasks),
            false => Ok(0),
        }
    }

    fn write(&mut self, streams: &mut StreamTable, tasks: &TaskTable) -> Result<usize, Broken> {
        let mut sources = [Source::default(); 2 * BATCH_FRAMES + 1];
        let mut lent = 0;
        for (index, piece) in self.pieces.iter().enumerate() {
            sources[index] = match piece {
                Piece::Own(range) => self.bytes[range.clone()].into(),
                Piece::Payload(payload) => {
                    lent |= u128::from(payload.may_be_lent()) << index;
                    payload.resolve(tasks).ok_or(Broken)?
                }
            };
        }
        let written = streams.write(self.id, &sources[..self.pieces.len()], lent)?;
        self.consume(written);
        let [least, most] = BATCH_BYTES;
        let was_full = std::mem::replace(&mut self.is_full, !self.pieces.is_empty());
        if !was_full && self.is_full {
            self.batch_bytes = least.max(self.batch_bytes / 2);
        } else if !was_full && self.data >= self.batch_bytes {
            self.batch_bytes = most.min(self.batch_bytes * 2);
        }
        if !self.is_full {
            self.bytes.clear();
            (self.frames, self.data) = (0, 0);
        }
        Ok(written)
    }

    fn consume(&mut self, mut written: usize) {
        while let Some(piece) = self.pieces.front_mut() {
            match piece {
                Piece::Own(range) if written < range.len() => return range.start += written,
                Piece::Own(range) => written -= range.len(),
                Piece::Payload(payload) if written < payload.len() => {
                    payload.addr += written as u64;
                    return payload.len -= written as u32;
                }
                Piece::Payload(payload) => written -= payload.len(),
            }
            self.pieces.pop_front();
        }
    }

    /// Frees the spare room.
    pub fn trim(&mut self) {
        self.bytes.shrink_to_fit();
    }
}
