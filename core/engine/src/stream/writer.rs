//! Puts frames on a stream, one batch at a time.

use std::collections::VecDeque;
use std::ops::Range;

use mbcf_proto::MAX_RECORD;
use mbcf_proto::body::Tasks;
use mbcf_proto::frame::Envelope;
use mbcf_proto::stream::{Check, Data, Header, MAX_DATA};
use mbcf_shm::{Digest, Source};

use super::{Broken, PAGE, Protection, StreamId, StreamTable};
use crate::Nanos;
use crate::task::{Payload, TaskTable};

/// The least and the most data in a batch. A fast link wants long ones, and on a slow one they would
/// only make other tasks wait. So a batch that takes longer than `BATCH_TIME` to write halves the
/// next, and any other doubles it. That time is five times what the longest takes on a fast link.
const BATCH_BYTES: [usize; 2] = [MAX_RECORD, MAX_DATA];
const BATCH_TIME: Nanos = Nanos::micros(500);

/// The frames in a batch.
const BATCH_FRAMES: usize = 32;

enum Piece {
    /// In the writer's own bytes.
    Own(Range<usize>),
    /// In a task's memory, for the kernel to copy.
    Copied(Payload),
    /// In a task's memory, whose pages the kernel may keep.
    Lent(Payload),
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
    /// When the batch first met a full stream, if it has.
    full_since: Option<Nanos>,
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
    let len = data.len();
    Header::emit(
        fields,
        commands,
        Data {
            len,
            ..Data::default()
        },
        out,
    );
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
            full_since: None,
        }
    }

    pub fn is_sealed(&self) -> bool {
        matches!(self.protection, Protection::Seals(_))
    }

    /// The bytes of data that the next batch is to have, or 0 while the last is being written.
    pub fn room(&self) -> usize {
        match self.full_since.is_some() || self.frames >= BATCH_FRAMES {
            true => 0,
            false => self.batch_bytes.saturating_sub(self.data),
        }
    }

    /// Whether the link takes no more than about a millisecond for this many bytes.
    pub fn is_quick_with(&self, bytes: usize) -> bool {
        bytes <= 2 * self.batch_bytes
    }

    /// Whether a frame with no data of its own may join the batch that is being made.
    pub fn takes_short_frame(&self) -> bool {
        self.full_since.is_none() && (1..BATCH_FRAMES).contains(&self.frames)
    }

    /// Adds a frame to the batch. Fails if its data has gone.
    pub fn push(
        &mut self,
        fields: (&Envelope, &Tasks),
        commands: &[u8],
        payload: Option<&Payload>,
        tasks: &TaskTable,
    ) -> Result<(), Broken> {
        let data = payload.map_or(Some(Source::default()), |it| tasks.resolve(it));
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
                Header::emit(fields, commands, Data::default(), &mut self.bytes);
                self.push_own(start);
            }
            (_, Some(payload)) => self.push_long(fields, commands, (payload, data)),
        }
        Ok(())
    }

    /// Queues a frame whose data stays where it is.
    fn push_long(
        &mut self,
        fields: (&Envelope, &Tasks),
        commands: &[u8],
        (payload, data): (&Payload, Source<'_>),
    ) {
        let (start, len) = (self.bytes.len(), data.len());
        let is_checked = matches!(self.protection, Protection::Checksums);
        // Within a node that leaves one copy. TCP is slower with such pages than with a copy of them.
        let is_lent = payload.may_be_lent() && !is_checked;
        let described = Data {
            len,
            check: match is_checked {
                true => Digest::of(data),
                false => Check::default(),
            },
            lent_at: is_lent.then_some((data.as_ptr().addr() % PAGE) as u16),
        };
        Header::emit(fields, commands, described, &mut self.bytes);
        self.push_own(start);
        self.pieces.push_back(match is_lent {
            true => Piece::Lent(*payload),
            false => Piece::Copied(*payload),
        });
        let end = self.bytes.len();
        self.bytes.resize(end + len.wrapping_neg() % 4, 0);
        self.push_own(end);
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

    /// Writes as much of the batch as the stream has room for. Returns how many bytes that was.
    pub fn flush(
        &mut self,
        streams: &mut StreamTable,
        tasks: &TaskTable,
        now: Nanos,
    ) -> Result<usize, Broken> {
        let (mut written, mut has_room) = (0, true);
        while has_room && !self.pieces.is_empty() {
            let (len, offered) = self.write_once(streams, tasks)?;
            self.consume(len);
            (written, has_room) = (written + len, len == offered);
        }
        match self.pieces.is_empty() {
            true => self.end_batch(now),
            false => _ = self.full_since.get_or_insert(now),
        }
        Ok(written)
    }

    fn end_batch(&mut self, now: Nanos) {
        let [least, most] = BATCH_BYTES;
        if self
            .full_since
            .take()
            .is_some_and(|since| now - since > BATCH_TIME)
        {
            self.batch_bytes = least.max(self.batch_bytes / 2);
        } else if self.data > self.batch_bytes / 2 {
            self.batch_bytes = most.min(self.batch_bytes * 2);
        }
        self.bytes.clear();
        (self.frames, self.data) = (0, 0);
    }

    /// Offers the stream one piece that is lent, or all up to the next. Returns how many bytes it
    /// took, and of how many.
    fn write_once(
        &self,
        streams: &mut StreamTable,
        tasks: &TaskTable,
    ) -> Result<(usize, usize), Broken> {
        if let Piece::Lent(payload) = &self.pieces[0] {
            let bytes = tasks.resolve(payload).ok_or(Broken)?;
            return Ok((streams.lend(self.id, bytes)?, bytes.len()));
        }
        let (mut sources, mut count) = ([Source::default(); 2 * BATCH_FRAMES + 1], 0);
        for piece in &self.pieces {
            sources[count] = match piece {
                Piece::Own(range) => self.bytes[range.clone()].into(),
                Piece::Copied(payload) => tasks.resolve(payload).ok_or(Broken)?,
                Piece::Lent(_) => break,
            };
            count += 1;
        }
        let sources = &sources[..count];
        let offered = sources.iter().map(|source| source.len()).sum();
        Ok((streams.write(self.id, sources)?, offered))
    }

    fn consume(&mut self, mut written: usize) {
        while let Some(piece) = self.pieces.front_mut() {
            match piece {
                Piece::Own(range) if written < range.len() => return range.start += written,
                Piece::Own(range) => written -= range.len(),
                Piece::Copied(payload) | Piece::Lent(payload) if written < payload.len() => {
                    payload.addr += written as u64;
                    return payload.len -= written as u32;
                }
                Piece::Copied(payload) | Piece::Lent(payload) => written -= payload.len(),
            }
            self.pieces.pop_front();
        }
    }

    /// Frees the spare room.
    pub fn trim(&mut self) {
        self.bytes.shrink_to_fit();
    }
}
