//! A request's payload (the guide's section 1.2.3).

use crate::command::{DEFER, PART, WIDE};
use crate::cursor::{Reader, Writer};
use crate::op::Fields;
use crate::{Class, Command, Flags, Malformed, Op};

/// The most data in one FIFO, STREAM or SIGNAL record, and in the answer to one command.
pub const MAX_RECORD: usize = 64 * 1024;

/// BLKWRITE's data starts at a multiple of this in the frame.
const BLOCK_ALIGN: usize = 16;

/// One command on the wire: a whole operation, or one part of it.
///
/// Every part repeats the fields of the whole, so the target can refuse the operation before
/// any of it has landed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// The operation and its options.
    pub command: Command,
    /// The address in the target.
    pub addr: u64,
    /// The length of the whole operation.
    pub len: u64,
    /// The guide's `xaddr`: a second address, an opcode or an offset.
    pub addr2: u64,
    /// The guide's `xdata`: a flag value, an addend or an expected value.
    pub addr3: u64,
    /// Where the sender keeps the status. The target does not use it.
    pub status_addr: u64,
    /// The guide's `dst_ctx`.
    pub context: u32,
    /// Where this part starts in the operation.
    pub offset: u64,
    /// The length of this part.
    pub size: u32,
    /// Tells apart the operations that one task has partly sent.
    pub track: u8,
    /// For a READ: its task sends nothing but more of the same until it is answered, so the target
    /// need not copy the data at once.
    pub may_defer: bool,
}

impl Request {
    /// How many operations one task may have partly sent to one lane.
    pub const TRACKS: u8 = 16;

    /// A command with every field zero.
    pub const fn new(command: Command) -> Self {
        Self {
            command,
            addr: 0,
            len: 0,
            addr2: 0,
            addr3: 0,
            status_addr: 0,
            context: 0,
            offset: 0,
            size: 0,
            track: 0,
            may_defer: false,
        }
    }

    /// Whether this part is the whole operation.
    #[inline]
    pub fn is_whole(&self) -> bool {
        u64::from(self.size) == self.len
    }

    /// Whether this part ends the operation.
    #[inline]
    pub fn is_last(&self) -> bool {
        self.offset + u64::from(self.size) == self.len
    }

    /// Whether a success brings data back.
    #[inline]
    pub fn returns_data(&self) -> bool {
        match self.command.op {
            Op::FetchAdd => self.addr2 != 0,
            op => op.class() != Class::Write,
        }
    }

    /// The bytes of data that follow the fields.
    #[inline]
    pub fn data_len(&self) -> usize {
        if self.command.op.sends_data() {
            self.size as usize
        } else {
            0
        }
    }

    #[inline]
    fn is_wide(&self) -> bool {
        (self.addr | self.len | self.addr2 | self.addr3 | self.status_addr) > u64::from(u32::MAX)
    }

    /// The most bytes that the command word and fields can take, if it is sent whole or, with
    /// `split`, in parts.
    #[inline]
    pub fn overhead(&self, split: bool) -> usize {
        let fields = self.command.op.fields();
        let stat = self.command.flags.contains(Flags::STAT);
        let addresses = self.command.op.addresses() + usize::from(stat) + usize::from(split);
        let words = 1 + usize::from(fields.contains(Fields::CTX)) + usize::from(split);
        let padding = usize::from(fields.contains(Fields::ALIGN)) * (BLOCK_ALIGN - 4);
        addresses * if self.is_wide() { 8 } else { 4 } + words * 4 + padding
    }

    /// Writes the command at `offset` in a frame. Returns the room for its data, and its end.
    ///
    /// # Panics
    ///
    /// If the frame has less room than [`Request::overhead`] and the padded data need.
    #[inline]
    pub fn emit<'f>(&self, frame: &'f mut [u8], offset: usize) -> (&'f mut [u8], usize) {
        self.emit_fields(frame, offset).data(self.data_len())
    }

    #[inline]
    pub(crate) fn emit_fields<'f>(&self, frame: &'f mut [u8], offset: usize) -> Writer<'f> {
        let (fields, wide, split) = (self.command.op.fields(), self.is_wide(), !self.is_whole());
        let mut out = Writer::new(frame, offset);
        let form = (u32::from(wide) * WIDE) | (u32::from(split) * PART);
        out.u32(self.command.word() | form | (u32::from(self.may_defer) * DEFER));
        let mut address = |present: bool, value: u64| {
            if present {
                out.address(value, wide);
            }
        };
        address(fields.contains(Fields::ADDR), self.addr);
        address(fields.contains(Fields::LEN), self.len);
        address(fields.contains(Fields::XADDR), self.addr2);
        address(fields.contains(Fields::XDATA), self.addr3);
        address(self.command.flags.contains(Flags::STAT), self.status_addr);
        if fields.contains(Fields::CTX) {
            out.u32(self.context);
        }
        if split {
            out.address(self.offset, wide);
            out.u32(self.size | u32::from(self.track) << 24);
        }
        while fields.contains(Fields::ALIGN) && !out.offset().is_multiple_of(BLOCK_ALIGN) {
            out.u32(0);
        }
        out
    }

    /// Reads the fields that follow the command `word`. Also returns how much data comes next.
    #[inline]
    pub(crate) fn parse(word: u32, input: &mut Reader<'_>) -> Result<(Self, usize), Malformed> {
        let command = Command::from_word(word).ok_or(Malformed::UnknownCommand)?;
        let (fields, wide) = (command.op.fields(), word & WIDE != 0);
        let mut address = |present: bool| if present { input.address(wide) } else { Ok(0) };
        let mut request = Self {
            addr: address(fields.contains(Fields::ADDR))?,
            len: address(fields.contains(Fields::LEN))?,
            addr2: address(fields.contains(Fields::XADDR))?,
            addr3: address(fields.contains(Fields::XDATA))?,
            status_addr: address(command.flags.contains(Flags::STAT))?,
            may_defer: word & DEFER != 0,
            ..Self::new(command)
        };
        if fields.contains(Fields::CTX) {
            request.context = input.u32()?;
        }
        let mut size = request.len;
        if word & PART != 0 {
            request.offset = input.address(wide)?;
            let packed = input.u32()?;
            size = u64::from(packed & 0x00ff_ffff);
            request.track = (packed >> 24) as u8;
        }
        let inside = request
            .offset
            .checked_add(size)
            .is_some_and(|end| end <= request.len);
        let is_too_long = size > MAX_RECORD as u64 && size > request.max_size() as u64;
        if !inside || is_too_long || request.track >= Self::TRACKS {
            return Err(Malformed::BadPart);
        }
        request.size = size as u32;
        if fields.contains(Fields::ALIGN) {
            input.data(input.offset().wrapping_neg() % BLOCK_ALIGN)?;
        }
        Ok((request, request.data_len()))
    }
}
