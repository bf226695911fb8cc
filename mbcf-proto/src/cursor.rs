//! Little-endian fields, one after another.

use byteorder::{LE, ReadBytesExt};

use crate::Malformed;

/// Reads fields off the front of untrusted bytes.
#[derive(Clone, Debug)]
pub(crate) struct Reader<'a> {
    rest: &'a [u8],
    /// The offset in the frame at which `rest` ends.
    end: usize,
}

impl<'a> Reader<'a> {
    /// Reads `bytes`, which start at `offset` in their frame.
    #[inline]
    pub fn new(bytes: &'a [u8], offset: usize) -> Self {
        Self {
            rest: bytes,
            end: offset + bytes.len(),
        }
    }

    #[inline]
    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    #[inline]
    pub fn offset(&self) -> usize {
        self.end - self.rest.len()
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (field, rest) = self.rest.split_first_chunk().ok_or(Malformed::Cut)?;
        self.rest = rest;
        Ok(*field)
    }

    #[inline]
    pub fn u32(&mut self) -> Result<u32, Malformed> {
        self.rest.read_u32::<LE>().or(Err(Malformed::Cut))
    }

    /// A field of 64 bits if `wide`, otherwise of 32.
    #[inline]
    pub fn address(&mut self, wide: bool) -> Result<u64, Malformed> {
        if wide {
            self.rest.read_u64::<LE>().or(Err(Malformed::Cut))
        } else {
            self.u32().map(u64::from)
        }
    }

    /// `len` bytes, skipping the padding that fills their last word.
    #[inline]
    pub fn data(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        let padded = len.checked_next_multiple_of(4).ok_or(Malformed::Cut)?;
        let (data, rest) = self.rest.split_at_checked(padded).ok_or(Malformed::Cut)?;
        self.rest = rest;
        Ok(&data[..len])
    }
}

/// Writes fields into a frame. The caller has checked that they fit.
pub(crate) struct Writer<'a> {
    rest: &'a mut [u8],
    /// The offset in the frame at which `rest` ends.
    end: usize,
}

impl<'a> Writer<'a> {
    #[inline]
    pub fn new(frame: &'a mut [u8], offset: usize) -> Self {
        Self {
            end: frame.len(),
            rest: &mut frame[offset..],
        }
    }

    #[inline]
    pub fn offset(&self) -> usize {
        self.end - self.rest.len()
    }

    #[inline]
    fn room(&mut self, len: usize) -> &'a mut [u8] {
        let room;
        (room, self.rest) = std::mem::take(&mut self.rest).split_at_mut(len);
        room
    }

    #[inline]
    pub fn bytes(&mut self, bytes: &[u8]) {
        self.room(bytes.len()).copy_from_slice(bytes);
    }

    #[inline]
    pub fn u32(&mut self, value: u32) {
        self.bytes(&value.to_le_bytes());
    }

    /// A field of 64 bits if `wide`, otherwise of 32.
    #[inline]
    pub fn address(&mut self, value: u64, wide: bool) {
        if wide {
            self.bytes(&value.to_le_bytes());
        } else {
            self.u32(value as u32);
        }
    }

    /// Leaves room for `len` bytes and zeroes their padding. Returns the room and the offset
    /// after it.
    #[inline]
    pub fn data(mut self, len: usize) -> (&'a mut [u8], usize) {
        let room = self.room(len.next_multiple_of(4));
        if let Some(last) = room.last_chunk_mut() {
            *last = [0; 4];
        }
        (&mut room[..len], self.offset())
    }
}
