//! A TCP stream from one engine to another: how it is offered, and how frames lie on it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crc_fast::crc32_iscsi as crc32c;
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::body::Tasks;
use crate::envelope::Envelope;
use crate::link::MAX_FRAME;
use crate::reasons::reasons;
use crate::{Key, MAX_RECORD, Op, Request, Serial, TaskId};

/// The first bytes on a stream. The cookie follows, and then the frames.
pub const MAGIC: [u8; 8] = *b"MBCFTCP1";

/// The most data in a long frame. Each frame costs about as much as 60 KiB of data, and this many
/// bytes stay in the cache between the checksum and the kernel's copy.
pub const MAX_DATA: usize = 512 * 1024;

impl Request {
    /// The most that one part may cover. Only what a stream moves in place can be more than a record.
    pub fn max_size(&self) -> usize {
        let op = self.command.op;
        match op.is_plain_write() || (op == Op::Read && self.may_defer) {
            true => MAX_DATA,
            false => MAX_RECORD,
        }
    }
}

impl Op {
    /// Whether its data is only copied to its address, and all else happens with the last part.
    pub fn is_plain_write(self) -> bool {
        use Op::{BlkWrite, Migration, Relay, Write, WriteAdd, WriteFlag, WriteNotify};
        matches!(
            self,
            Write | BlkWrite | WriteFlag | WriteAdd | WriteNotify | Relay | Migration
        )
    }
}

/// Random bytes that admit one connection.
pub type Cookie = [u8; 16];

/// Where the receiver of a stream waits for it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout,
)]
#[repr(C)]
pub struct Offer {
    /// What the connection must show.
    pub cookie: Cookie,
    /// An IPv6 address, or zeros.
    pub ipv6: [u8; 16],
    /// An IPv4 address, or zeros.
    pub ipv4: [u8; 4],
    /// The name of the secret that the stream is to be sealed with, or zeros.
    pub secret: [u8; 4],
    /// The TCP port.
    pub port: U16,
    /// Zero.
    pub reserved: U16,
}

impl Offer {
    /// Its addresses, the IPv4 one first.
    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> + use<> {
        let both: [IpAddr; 2] = [
            Ipv4Addr::from(self.ipv4).into(),
            Ipv6Addr::from(self.ipv6).into(),
        ];
        both.into_iter().filter(|ip| !ip.is_unspecified())
    }

    /// The same offer at these addresses alone: the first of each family.
    pub fn at(mut self, addresses: &[IpAddr]) -> Self {
        (self.ipv4, self.ipv6) = Default::default();
        for address in addresses.iter().rev() {
            match address.to_canonical() {
                IpAddr::V4(ip) => self.ipv4 = ip.octets(),
                IpAddr::V6(ip) => self.ipv6 = ip.octets(),
            }
        }
        self
    }
}

reasons! {
    /// Why there is no stream to a peer.
    pub enum Obstacle;
    /// Its name in reports.
    pub fn name(self) -> &'static str;

    // 0 and 1 are the states of a stream that has no obstacle.
    Off = 2, "off", "streams are turned off on this node";
    NoAddress = 3, "no_address", "this node's interface has no IP address";
    PortTaken = 4, "port_taken", "another program has this node's stream port";
    Limit = 5, "limit", "this engine has as many streams as it may";
    PeerOff = 6, "peer_off", "streams are turned off on the peer";
    PeerNoAddress = 7, "peer_no_address", "the peer's interface has no IP address of a family that ours has";
    PeerPortTaken = 8, "peer_port_taken", "another program has the peer's stream port";
    PeerLimit = 9, "peer_limit", "the peer has as many streams as it may";
    PeerTooOld = 10, "peer_too_old", "the peer runs a release that has no streams";
    Refused = 11, "refused", "the connection to the peer's stream port was refused";
    Unanswered = 12, "unanswered", "the connection to the peer's stream port got no answer";
    UnknownSecret = 13, "unknown_secret", "the peer asks for a secret that this node does not have";
    Stalled = 14, "stalled", "the last stream stopped carrying data";
    Broken = 15, "broken", "the last stream broke";
}

impl Obstacle {
    /// The one with this code, or `None` if there is none.
    pub fn from_code(code: u32) -> Option<Self> {
        Self::ALL.iter().copied().find(|it| *it as u32 == code)
    }

    /// One that a peer has reported of itself, as it looks from here.
    pub fn at_peer(self) -> Self {
        match self {
            Self::Off => Self::PeerOff,
            Self::NoAddress => Self::PeerNoAddress,
            Self::PortTaken => Self::PeerPortTaken,
            Self::Limit => Self::PeerLimit,
            _ => Self::Refused,
        }
    }
}

/// What the receiver says of a stream that it has been asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// It waits for the connection.
    Listening(Offer),
    /// The connection has come, and frames may follow.
    Open,
    /// There will be none.
    Refused(Obstacle),
}

/// The checksum of a long frame's data, or the tag of a sealed frame.
pub type Check = [u8; 16];

/// What a header says of its frame's data.
#[derive(Clone, Copy, Debug, Default)]
pub struct Data {
    /// Its bytes, without their padding.
    pub len: usize,
    /// Its checksum, or zeros.
    pub check: Check,
    /// Where in a page it starts, if the writer passes its own pages to the kernel.
    pub lent_at: Option<u16>,
}

/// What precedes each frame's commands on a stream.
///
/// A *long* frame has one command, whose data follows it, padded to 4 bytes. Any other has all of
/// its data within its commands.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Header {
    check: Check,
    crc: U32,
    commands_len: U32,
    data_len: U32,
    seq: U32,
    ack: U32,
    sack: U32,
    done: U32,
    ack_now: u8,
    reserved: u8,
    lent_at: U16,
    tasks: [U32; 4],
}

impl Header {
    /// Its bytes.
    pub const LEN: usize = size_of::<Self>();

    /// The bytes that the CRC covers start here, and so do those that a seal leaves readable.
    pub const COVERED: usize = std::mem::offset_of!(Self, commands_len);

    /// A seal encrypts the bytes from here to the end of the frame.
    pub const SEALED: usize = std::mem::offset_of!(Self, tasks);

    /// Appends a frame's header and commands to `out`. Its data comes next.
    pub fn emit(
        (envelope, tasks): (&Envelope, &Tasks),
        commands: &[u8],
        data: Data,
        out: &mut Vec<u8>,
    ) {
        let (source, target) = (tasks.source.0, tasks.target.0);
        let header = Self {
            check: data.check,
            crc: 0.into(),
            commands_len: (commands.len() as u32).into(),
            data_len: (data.len as u32).into(),
            seq: envelope.seq.0.into(),
            ack: envelope.ack.0.into(),
            sack: envelope.sack.into(),
            done: envelope.done.0.into(),
            ack_now: envelope.ack_now.into(),
            reserved: 0,
            lent_at: data.lent_at.map_or(0, |offset| offset + 1).into(),
            tasks: [source, tasks.source_key.0, target, tasks.target_key.0].map(U32::new),
        };
        let start = out.len();
        out.extend_from_slice(header.as_bytes());
        out.extend_from_slice(commands);
        let crc = crc32c(&out[start + Self::COVERED..]).to_le_bytes();
        out[start + Self::COVERED - crc.len()..][..crc.len()].copy_from_slice(&crc);
    }

    /// The header at the start of `bytes`, unchecked, or `None` if they are too few.
    #[inline]
    pub fn peek(bytes: &[u8]) -> Option<Self> {
        Self::read_from_prefix(bytes).ok().map(|(header, _)| header)
    }

    /// Whether its lengths are ones that a frame can have.
    pub fn is_plausible(&self) -> bool {
        let commands = self.commands_len.get() as usize;
        (4..=MAX_FRAME).contains(&commands)
            && commands.is_multiple_of(4)
            && self.data_len() <= MAX_DATA
    }

    /// Whether its CRC is that of `frame`, which holds at least the header and the commands.
    pub fn has_crc_of(&self, frame: &[u8]) -> bool {
        self.crc.get() == crc32c(&frame[Self::COVERED..self.data_offset()])
    }

    /// Where in the frame the commands end.
    pub fn data_offset(&self) -> usize {
        Self::LEN + self.commands_len.get() as usize
    }

    /// The bytes of data after the commands, without their padding.
    pub fn data_len(&self) -> usize {
        self.data_len.get() as usize
    }

    /// See [`Data::lent_at`].
    pub fn lent_at(&self) -> Option<u16> {
        self.lent_at.get().checked_sub(1)
    }

    /// The checksum that the data should have.
    pub fn check(&self) -> Check {
        self.check
    }

    /// The bytes of the whole frame.
    pub fn total_len(&self) -> usize {
        self.data_offset() + self.data_len().next_multiple_of(4)
    }

    /// The frame's sequence number.
    pub fn seq(&self) -> Serial {
        Serial(self.seq.get())
    }

    /// The transport's fields. The stream itself says which channel they belong to.
    pub fn envelope(&self) -> Envelope {
        Envelope {
            seq: self.seq(),
            ack: Serial(self.ack.get()),
            sack: self.sack.get(),
            done: Serial(self.done.get()),
            ack_now: self.ack_now != 0,
            ..Envelope::default()
        }
    }

    /// The tasks of the first command.
    pub fn tasks(&self) -> Tasks {
        let [source, source_key, target, target_key] = self.tasks.map(U32::get);
        Tasks {
            source: TaskId(source),
            source_key: Key(source_key),
            target: TaskId(target),
            target_key: Key(target_key),
        }
    }
}
