//! The records that endpoints put in each other's FIFOs: a header, a body and perhaps data.

use mbcf_shm::Source;
use zerocopy::{FromBytes, Immutable, IntoBytes, TryFromBytes};

use crate::buffer::append;
use crate::{Address, Buffer, Envelope, Error, Pattern};

const _: () = assert!(cfg!(target_endian = "little"), "records are little-endian");

/// The place of a record among those from one endpoint to another.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    FromBytes,
    IntoBytes,
    Immutable,
)]
#[repr(transparent)]
pub(crate) struct Serial(pub u64);

/// The sender's number for one of its sends or accesses that is under way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub(crate) struct Id(pub u32);

impl Id {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
#[repr(u32)]
pub(crate) enum Kind {
    /// Only the header, for its credits.
    Credit = 1,
    /// A [`Label`] and the whole message.
    Eager,
    /// A [`Label`]. The message stays with its sender until there is a place for it.
    Offer,
    /// A [`Request`].
    Request,
    /// The [`Serial`] of a request whose receive is to be cancelled.
    Recall,
    /// That serial again: no later message will use the request.
    Recalled,
    /// A [`Grant`].
    Grant,
    /// The [`Id`] of a send whose oldest granted piece has been written.
    Wrote,
    /// The [`Id`] of a send that asked to be confirmed.
    Confirm,
    /// An [`Access`] and its data.
    Access,
    /// An [`Answer`] and its data.
    Answer,
    /// Only the header, with no serial number: its sender has given the receiver up.
    Farewell,
}

#[derive(Clone, Copy, Debug, TryFromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Header {
    pub kind: Kind,
    /// With the node and task that the FIFO records, these two make the sender's address.
    pub key: u32,
    pub fifo: u64,
    pub serial: Serial,
    /// The sender had acted on all the receiver's records before this one.
    pub heard: Serial,
    /// Running totals of the two credits that the sender has given back.
    pub fifo_credit: u32,
    pub heap_credit: u32,
}

impl Header {
    /// With nothing counted yet.
    #[inline]
    pub fn new(kind: Kind, sender: Address) -> Self {
        Self {
            kind,
            key: sender.fifo().key().0,
            fifo: sender.fifo().addr(),
            serial: Serial(0),
            heard: Serial(0),
            fifo_credit: 0,
            heap_credit: 0,
        }
    }
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Label {
    tag: u64,
    data: u64,
    pub len: u64,
    pub id: Id,
    tagged: u8,
    has_data: u8,
    confirmed: u8,
    spare: u8,
}

impl Label {
    #[inline]
    pub fn new(envelope: Envelope, len: usize, id: Id) -> Self {
        Self {
            tag: envelope.tag.unwrap_or(0),
            data: envelope.data.unwrap_or(0),
            len: len as u64,
            id,
            tagged: envelope.tag.is_some().into(),
            has_data: envelope.data.is_some().into(),
            confirmed: envelope.confirmed.into(),
            spare: 0,
        }
    }

    #[inline]
    pub fn envelope(&self) -> Envelope {
        Envelope {
            tag: (self.tagged != 0).then_some(self.tag),
            data: (self.has_data != 0).then_some(self.data),
            confirmed: self.confirmed != 0,
        }
    }
}

/// Where the next piece of a message is to be written.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Room {
    pub addr: u64,
    pub len: u64,
    /// The length of the whole receive buffer.
    pub capacity: u64,
    /// The address of a word to which each write adds its length.
    pub tally: u64,
}

/// A receive that waits, with room for the first piece of the message that will match it.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Request {
    tag: u64,
    ignore: u64,
    tagged: u64,
    pub room: Room,
}

impl Request {
    pub fn new(pattern: &Pattern, room: Room) -> Self {
        Self {
            tag: pattern.tag.unwrap_or(0),
            ignore: pattern.ignore,
            tagged: pattern.tag.is_some().into(),
            room,
        }
    }

    pub fn accepts(&self, tag: Option<u64>) -> bool {
        let pattern = match self.tagged {
            0 => Pattern::untagged(),
            _ => Pattern::tag(self.tag),
        };
        pattern.ignoring(self.ignore).accepts_tag(tag)
    }
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Grant {
    pub room: Room,
    pub id: Id,
    pub spare: u32,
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
    pub id: Id,
    pub action: Action,
    pub datatype: crate::Datatype,
    pub operator: crate::Operator,
    pub has_notice: bool,
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Answer {
    pub len: u64,
    pub id: Id,
    /// A [`crate::Refusal`], or 0.
    pub refusal: u32,
}

/// What is left to read of a record, which may wrap around the end of its FIFO.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Reader<'a>(pub [Source<'a>; 2]);

impl<'a> Reader<'a> {
    #[inline]
    pub fn len(&self) -> usize {
        self.0[0].len() + self.0[1].len()
    }

    #[inline]
    pub fn take<V: TryFromBytes>(&mut self) -> Result<V, Error> {
        let mut bytes = [0; size_of::<Access>()];
        let bytes = &mut bytes[..size_of::<V>()];
        let (head, first) = self.0[0].split(bytes.len());
        let (tail, second) = self.0[1].split(bytes.len() - head.len());
        if head.len() == bytes.len() {
            head.read(bytes);
        } else if head.len() + tail.len() == bytes.len() {
            head.read(bytes);
            tail.read(&mut bytes[head.len()..]);
        } else {
            return Err(Error::Protocol);
        }
        self.0 = [first, second];
        V::try_read_from_bytes(bytes).or(Err(Error::Protocol))
    }

    #[inline]
    pub fn copy_to(self, buffer: &Buffer, offset: usize) {
        buffer.write(offset, self.0[0]);
        if !self.0[1].is_empty() {
            buffer.write(offset.saturating_add(self.0[0].len()), self.0[1]);
        }
    }

    pub fn to_vec(self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.len());
        self.0.into_iter().for_each(|part| append(&mut bytes, part));
        bytes
    }
}

impl<'a> From<&'a [u8]> for Reader<'a> {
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
