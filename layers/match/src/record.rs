//! The records that endpoints put in each other's FIFOs: a header, a body and perhaps data.
//! A message is known by the serial number of its first record.

pub(crate) use mbcf_link::Serial;
use mbcf_shm::{Source, Span};
use mbcf_user::{Handle, Key, MAX_RECORD, NodeId, TaskId};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, TryFromBytes};

use crate::address::VERSION;
use crate::selector::Tags;
use crate::{Address, Buffer, Envelope, Error, Message};

const _: () = assert!(cfg!(target_endian = "little"), "records are little-endian");

/// Tells our records from anything else that is put in the FIFO.
const MAGIC: u8 = b'M';

/// The most data that fits in a record behind a body of type `B`.
pub(crate) const fn capacity<B>() -> usize {
    MAX_RECORD - size_of::<Header>() - size_of::<B>()
}

/// The sender's number for one of its accesses that is under way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub(crate) struct AccessId(pub u32);

impl AccessId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
#[repr(u8)]
pub(crate) enum Kind {
    /// Only the header, for its credit and flags.
    Credit = 1,
    /// A [`Label`] and the message. What does not fit follows as [`Kind::Data`].
    Eager,
    /// A [`Label`]. The message stays with its sender until it is granted.
    Offer,
    /// A [`Label`]. The message is being written to the buffer of a request.
    Direct,
    /// A message's [`Serial`], and its next bytes.
    Data,
    /// A [`Request`].
    Request,
    /// Only the header: every request so far is void.
    Recall,
    /// A [`Grant`].
    Grant,
    /// The [`Serial`] of a message whose remote write has been sent.
    Wrote,
    /// The [`Serial`] of a message that asked to be confirmed.
    Confirm,
    /// An [`Access`] and its data.
    Access,
    /// An [`Answer`] and its data.
    Answer,
    /// Only the header. It asks for a record in return.
    Ping,
    /// Only the header: its sender is closing, and has sent all that it meant to.
    Close,
    /// Only the header, with no serial number: its sender has given the receiver up.
    Abort,
    /// Where to find a ring that its sender reads, and that its receiver may write records to.
    Ring,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub(crate) struct Flags(u8);

bitflags::bitflags! {
    impl Flags: u8 {
        /// The sender holds as many messages with no receive as it may, and wants only offers.
        const AT_LIMIT = 1;
        /// The label's tag counts.
        const TAGGED = 1 << 1;
        /// The label's data counts.
        const HAS_DATA = 1 << 2;
        /// The message is to be confirmed. Its data has this too.
        const CONFIRMED = 1 << 3;
    }
}

/// Its size and its first 16 bytes are the same in every version, so that any can refuse any.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Header {
    kind: u8,
    pub flags: Flags,
    magic: u8,
    version: u8,
    /// With the node and task that the FIFO records, these two make the sender's address.
    key: u32,
    fifo: u64,
    pub serial: Serial,
    /// The sender had acted on all the receiver's records before this one.
    pub heard: Serial,
    /// The bytes of the receiver's records that the sender has taken out of its FIFO, in all.
    pub credit: u64,
}

impl Header {
    /// Version 0 has no magic, and begins with one of these kinds as a 32-bit number.
    const KINDS_OF_VERSION_0: std::ops::RangeInclusive<u8> = 1..=12;

    /// With nothing counted yet.
    #[inline]
    pub fn new(kind: Kind, sender: Address) -> Self {
        Self {
            kind: kind as u8,
            magic: MAGIC,
            version: VERSION,
            key: sender.fifo().key().0,
            fifo: sender.fifo().addr(),
            ..Self::new_zeroed()
        }
    }

    /// A record that ends all that `receiver` has under way with `sender`, whatever its version.
    pub fn abort(sender: Address, receiver: Address) -> Self {
        match receiver.version() {
            // It ignores what it does not know. Given a message with no label, it gives the sender
            // up and tells its user to check that both ends run one version.
            0 => Self {
                magic: 0,
                version: 0,
                ..Self::new(Kind::Eager, sender)
            },
            _ => Self::new(Kind::Abort, sender),
        }
    }

    #[inline]
    pub fn kind(&self) -> Result<Kind, Error> {
        Kind::try_read_from_bytes(&[self.kind]).or(Err(Error::Protocol))
    }

    /// The endpoint that sent it, or `None` if no endpoint did.
    #[inline]
    pub fn source(&self, (node, task): (NodeId, TaskId)) -> Option<Address> {
        let is_version_0 = || {
            (self.flags.0, self.magic, self.version) == (0, 0, 0)
                && Self::KINDS_OF_VERSION_0.contains(&self.kind)
        };
        let fifo = Handle::new(node, task, Key(self.key), self.fifo, 0);
        (self.magic == MAGIC || is_version_0()).then(|| Address::new(fifo, self.version))
    }
}

/// What a message is matched by. The header's flags complete it.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Label {
    tag: u64,
    data: u64,
    len: u64,
}

impl Label {
    #[inline]
    pub fn new(envelope: Envelope, len: usize) -> Self {
        Self {
            tag: envelope.tag.unwrap_or(0),
            data: envelope.data.unwrap_or(0),
            len: len as u64,
        }
    }

    #[inline]
    pub fn message(&self, source: Address, flags: Flags) -> Message {
        Message {
            source,
            envelope: Envelope {
                tag: flags.contains(Flags::TAGGED).then_some(self.tag),
                data: flags.contains(Flags::HAS_DATA).then_some(self.data),
                confirmed: flags.contains(Flags::CONFIRMED),
            },
            len: self.len as usize,
        }
    }
}

/// How much of a message its receiver wants, and where that may be written.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Target {
    pub len: u64,
    /// The receive buffer's address, or 0 if the message must come as [`Kind::Data`].
    pub addr: u64,
    /// The address of the word in which the write stores [`Target::WRITTEN`].
    pub flag: u64,
}

impl Target {
    /// What the flag holds from before the first byte lands, if the target came in a request.
    pub const BEGUN: u32 = 1;
    /// What it holds once the last has.
    pub const WRITTEN: u32 = 2;
}

/// A receive that waits, with room for the message that will match it.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Request {
    pub tags: Tags,
    pub target: Target,
}

/// The answer to an offer, once a receive has matched it.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Grant {
    pub message: Serial,
    pub target: Target,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
#[repr(u8)]
pub(crate) enum Action {
    Read,
    Write,
    Atomic,
    FetchAtomic,
}

impl Action {
    pub fn fetches(self) -> bool {
        matches!(self, Self::Read | Self::FetchAtomic)
    }
}

/// One piece of an access to a window. It names the whole range, so that all are refused or none.
#[derive(Clone, Copy, Debug, TryFromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Access {
    pub key: u64,
    pub start: u64,
    pub total: u64,
    /// The piece's place in that range.
    pub offset: u64,
    pub notice: u64,
    pub len: u64,
    pub id: AccessId,
    pub action: Action,
    pub datatype: crate::Datatype,
    pub operator: crate::Operator,
    pub has_notice: bool,
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Answer {
    pub len: u64,
    pub id: AccessId,
    /// A [`crate::Refusal`], or 0.
    pub refusal: u32,
}

/// Bytes that are about to be sent, where they lie.
#[derive(Clone, Copy)]
pub(crate) enum Payload<'a> {
    Bytes(Source<'a>),
    /// A buffer, and the offset and length of a range of it.
    Part(&'a Buffer, usize, usize),
}

impl<'a> Payload<'a> {
    #[inline]
    pub fn bytes(bytes: impl Into<Source<'a>>) -> Self {
        Self::Bytes(bytes.into())
    }

    #[inline]
    pub fn buffer(buffer: &'a Buffer) -> Self {
        Self::Part(buffer, 0, buffer.len())
    }

    #[inline]
    pub fn len(self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::Part(_, _, len) => len,
        }
    }

    /// The `most` bytes from `start` on, or as many as it has.
    #[inline]
    pub fn part(self, start: usize, most: usize) -> Self {
        let len = most.min(self.len().saturating_sub(start));
        match self {
            Self::Bytes(bytes) => Self::Bytes(bytes.split(start).1.split(len).0),
            Self::Part(buffer, offset, _) => Self::Part(buffer, offset + start, len),
        }
    }

    /// Copies it to `room`, which must be as long.
    #[inline(always)]
    pub fn copy_to(self, room: Span<'_>) {
        match self {
            Self::Bytes(bytes) => room.write(bytes),
            Self::Part(buffer, offset, _) => buffer.read(offset, room),
        }
    }
}

/// A record to send, but for what its route puts in the header.
#[derive(Clone, Copy)]
pub(crate) struct Record<'a> {
    pub kind: Kind,
    pub flags: Flags,
    pub body: &'a [u8],
    pub data: Payload<'a>,
}

impl<'a> Record<'a> {
    #[inline]
    pub fn new(kind: Kind, body: &'a (impl IntoBytes + Immutable + ?Sized)) -> Self {
        Self {
            kind,
            flags: Flags::empty(),
            body: body.as_bytes(),
            data: Payload::bytes(Source::default()),
        }
    }

    /// One that is only a header.
    pub fn bare(kind: Kind) -> Self {
        Self::new(kind, &())
    }

    /// Marks it as one of the records of a message.
    #[inline]
    pub fn with_envelope(mut self, envelope: Envelope) -> Self {
        self.flags.set(Flags::TAGGED, envelope.tag.is_some());
        self.flags.set(Flags::HAS_DATA, envelope.data.is_some());
        self.flags.set(Flags::CONFIRMED, envelope.confirmed);
        self
    }

    #[inline]
    pub fn with_data(self, data: Payload<'a>) -> Self {
        Self { data, ..self }
    }

    /// Its length without the header.
    #[inline]
    pub fn len(&self) -> usize {
        self.body.len() + self.data.len()
    }

    /// Copies its body and data to `room`, which must be as long.
    #[inline(always)]
    pub fn copy_to(&self, room: Span<'_>) {
        let (body, data) = room.split(self.body.len());
        body.write(self.body);
        self.data.copy_to(data);
    }

    /// A copy of its body and data.
    pub fn to_vec(self) -> Vec<u8> {
        let mut bytes = vec![0; self.len()];
        self.copy_to(bytes.as_mut_slice().into());
        bytes
    }
}

/// What is left to read of a record, which may wrap around the end of its FIFO.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Reader<'a>(pub [Source<'a>; 2]);

impl Reader<'_> {
    #[inline]
    pub fn len(&self) -> usize {
        self.0[0].len() + self.0[1].len()
    }

    #[inline(always)]
    pub fn take<V: FromBytes + IntoBytes>(&mut self) -> Result<V, Error> {
        let Some(value) = self.0[0].value(0) else {
            let (value, rest) = self.take_wrapped().ok_or(Error::Protocol)?;
            *self = rest;
            return Ok(value);
        };
        self.0[0] = self.0[0].split(size_of::<V>()).1;
        Ok(value)
    }

    #[cold]
    fn take_wrapped<V: FromBytes + IntoBytes>(self) -> Option<(V, Self)> {
        let mut value = V::new_zeroed();
        let (before, after) = value.as_mut_bytes().split_at_mut(self.0[0].len());
        self.0[0].read(before);
        self.0[1].get(0, after.len())?.read(after);
        let rest = Self([self.0[1].split(after.len()).1, Source::default()]);
        Some((value, rest))
    }

    /// Takes the `len` bytes of data that follow a header, a piece or an answer.
    #[inline]
    pub fn take_data(&mut self, len: usize) -> Result<Self, Error> {
        if len > self.len() {
            return Err(Error::Protocol);
        }
        let (near, near_rest) = self.0[0].split(len);
        let (far, far_rest) = self.0[1].split(len - near.len());
        self.0 = [near_rest, far_rest];
        Ok(Self([near, far]))
    }

    pub fn take_access(&mut self) -> Result<Access, Error> {
        let bytes: [u8; size_of::<Access>()] = self.take()?;
        Access::try_read_from_bytes(&bytes).or(Err(Error::Protocol))
    }

    #[inline]
    pub fn copy_to(self, buffer: &Buffer, offset: usize) {
        buffer.write(offset, self.0[0]);
        if !self.0[1].is_empty() {
            buffer.write(offset.saturating_add(self.0[0].len()), self.0[1]);
        }
    }

    pub fn append_to(self, bytes: &mut Vec<u8>) {
        self.0.into_iter().for_each(|part| part.append_to(bytes));
    }

    pub fn to_vec(self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.len());
        self.append_to(&mut bytes);
        bytes
    }
}

impl<'a> From<&'a [u8]> for Reader<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        Self([bytes.into(), Source::default()])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_reads_the_same_wherever_it_wraps() {
        let bytes: Vec<u8> = (1..=12).collect();
        for cut in 0..=bytes.len() {
            let mut reader = Reader([bytes[..cut].into(), bytes[cut..].into()]);
            assert_eq!(reader.take::<u64>().unwrap(), 0x0807_0605_0403_0201);
            assert!(matches!({ reader }.take::<u64>(), Err(Error::Protocol)));
            assert_eq!(reader.to_vec(), [9, 10, 11, 12]);
        }
    }
}
