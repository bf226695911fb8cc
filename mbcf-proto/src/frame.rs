//! A frame: the guide's header, one or more commands, and our trailer.

use crc_fast::crc32_iscsi as crc32c;

use crate::body::{Body, Tasks};
use crate::control::Control;
use crate::cursor::{Reader, Writer};
pub use crate::envelope::{BODY, Envelope, TRAILER};
use crate::link::{ETHER_TYPE, ETHERNET_HEADER, MAX_FRAME};
pub use crate::malformed::Malformed;
use crate::{ClusterId, Endpoint, Epoch, Flags, Life, NodeId, Serial};

/// Our version, in the header's `status` byte. The guide's own frames have 0 there.
pub const VERSION: u8 = 1;

/// The offset of that byte.
pub const VERSION_OFFSET: usize = 20;

/// The offset of the tasks and their keys.
const TASKS: usize = 24;

/// The bytes of the CRC, which ends the trailer.
const CRC: usize = 4;

/// The `length` field counts from here.
const COUNTED: usize = 16;

/// What a seal says of its frame. It is all zeros for a plain one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    /// The engine that sealed it.
    pub source: Life,
    /// The engine that it is for.
    pub target: Life,
    /// Its place, from 1, among all that its source has sealed.
    pub count: u64,
}

impl Stamp {
    /// Whether the frame was sealed, and no later than number `latest` of the same source.
    #[inline]
    pub fn is_old(&self, latest: u64) -> bool {
        (1..=latest).contains(&self.count)
    }
}

/// How a frame is to be treated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind<'a> {
    /// Requests and replies, to be taken once and in order.
    Sequenced,
    /// Requests sent with NO_FLOW_CONTROL.
    Unsequenced,
    /// A message between the two engines.
    Control(Control<'a>),
}

/// A frame whose size, version and CRC or seal have been checked.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// The transport's fields.
    pub envelope: Envelope,
    /// The tasks of the first command.
    pub tasks: Tasks,
    /// The commands, from the first command word on.
    pub body: &'a [u8],
    /// What its seal says.
    pub stamp: Stamp,
}

impl<'a> Frame<'a> {
    /// Checks a frame. Bytes after the trailer are padding, and are ignored.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let frame = Self::read(bytes, VERSION)?;
        let covered = BODY + frame.body.len() + TRAILER - CRC;
        match bytes[covered..][..CRC] == crc32c(&bytes[ETHERNET_HEADER..covered]).to_le_bytes() {
            true => Ok(frame),
            false => Err(Malformed::Checksum),
        }
    }

    /// Reads the fields of a frame of `version`, leaving its CRC or seal to the caller.
    #[inline]
    pub fn read(bytes: &'a [u8], version: u8) -> Result<Self, Malformed> {
        let (header, _) = bytes.split_first_chunk::<BODY>().ok_or(Malformed::Short)?;
        let mut header = Reader::new(&header[ETHERNET_HEADER - 2..], 0);
        if header.array()? != ETHER_TYPE.to_be_bytes() {
            return Err(Malformed::EtherType);
        }
        let end = COUNTED + usize::from(u16::from_le_bytes(header.array()?));
        let node = NodeId(header.u32()?);
        let [theirs, seq_low, full, ack_low] = header.array()?;
        if theirs != version {
            return Err(Malformed::Version);
        }
        if end <= BODY || end + TRAILER > MAX_FRAME || !end.is_multiple_of(4) {
            return Err(Malformed::Length);
        }
        let trailer = bytes.get(end..end + TRAILER).ok_or(Malformed::Length)?;
        let mut trailer = Reader::new(trailer, end);
        let envelope = Envelope {
            source_epoch: Epoch(trailer.u32()?),
            target_epoch: Epoch(trailer.u32()?),
            seq: Serial(trailer.u32()? << 8 | u32::from(seq_low)),
            ack: Serial(trailer.u32()? << 8 | u32::from(ack_low)),
            sack: trailer.u32()?,
            done: Serial(trailer.u32()?),
            cluster: ClusterId(trailer.u32()?),
            node,
            ack_now: full != 0,
        };
        if node > NodeId::MAX {
            return Err(Malformed::BadField);
        }
        Ok(Self {
            envelope,
            tasks: Tasks::parse(&mut header)?,
            body: &bytes[BODY..end],
            stamp: Stamp::default(),
        })
    }

    /// The same frame with the keys and commands of `plain`, which is its bytes up to the trailer
    /// after decryption.
    ///
    /// # Panics
    ///
    /// If `plain` is shorter than a header.
    #[inline]
    pub fn opened<'p>(&self, plain: &'p [u8], stamp: Stamp) -> Frame<'p> {
        Frame {
            envelope: self.envelope,
            tasks: first_tasks(plain),
            body: &plain[BODY..],
            stamp,
        }
    }

    /// The lane that sent it.
    #[inline]
    pub fn source(&self) -> Endpoint {
        Endpoint::of(self.envelope.node, self.tasks.source)
    }

    /// What its first command makes it.
    #[inline]
    pub fn kind(&self) -> Result<Kind<'a>, Malformed> {
        let mut input = Reader::new(self.body, BODY);
        let word = input.u32()?;
        Ok(if Control::is_code(word) {
            Kind::Control(Control::parse(word, input)?)
        } else if word & Flags::NO_FLOW_CONTROL.bits() != 0 {
            Kind::Unsequenced
        } else {
            Kind::Sequenced
        })
    }

    /// Its requests and replies.
    #[inline]
    pub fn commands(&self) -> Body<'a> {
        Body::new(self.tasks, self.body)
    }
}

/// Starts a frame whose first command is between `tasks`. That command goes at [`BODY`].
#[inline]
pub fn begin(frame: &mut [u8], tasks: &Tasks) {
    tasks.emit(&mut Writer::new(&mut frame[..BODY], TASKS));
}

/// The tasks that [`begin`] was given.
///
/// # Panics
///
/// If the frame is shorter than a header.
#[inline]
pub fn first_tasks(frame: &[u8]) -> Tasks {
    let tasks = Tasks::parse(&mut Reader::new(&frame[TASKS..BODY], TASKS));
    tasks.expect("a header ends with its tasks")
}

/// Finishes a frame whose commands end at `end`, and returns its size. The MAC addresses are
/// left to the link.
///
/// # Panics
///
/// If the frame has no room for the trailer.
#[inline]
pub fn finish(frame: &mut [u8], end: usize, envelope: &Envelope) -> usize {
    let len = enclose(frame, end, envelope);
    add_crc(&mut frame[..len]);
    len
}

/// As [`finish`], but leaves out the CRC.
#[inline]
pub fn enclose(frame: &mut [u8], end: usize, envelope: &Envelope) -> usize {
    let (seq, ack) = (envelope.seq.0, envelope.ack.0);
    let mut header = Writer::new(&mut frame[..BODY], ETHERNET_HEADER - 2);
    header.bytes(&ETHER_TYPE.to_be_bytes());
    header.bytes(&((end - COUNTED) as u16).to_le_bytes());
    header.u32(envelope.node.0);
    header.bytes(&[VERSION, seq as u8, envelope.ack_now.into(), ack as u8]);

    let mut trailer = Writer::new(&mut frame[end..][..TRAILER], 0);
    trailer.u32(envelope.source_epoch.0);
    trailer.u32(envelope.target_epoch.0);
    trailer.u32(seq >> 8);
    trailer.u32(ack >> 8);
    trailer.u32(envelope.sack);
    trailer.u32(envelope.done.0);
    trailer.u32(envelope.cluster.0);
    end + TRAILER
}

/// Completes a whole frame that [`enclose`] has made.
#[inline]
pub fn add_crc(frame: &mut [u8]) {
    let (covered, crc) = frame.split_at_mut(frame.len() - CRC);
    crc.copy_from_slice(&crc32c(&covered[ETHERNET_HEADER..]).to_le_bytes());
}
