//! Messages between engines. Each is alone in its frame and takes no sequence number.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use zerocopy::IntoBytes;

use crate::cursor::{Reader, Writer};
use crate::envelope::{BODY, TRAILER};
use crate::link::Rail;
use crate::stream::{Answer, Obstacle, Offer};
use crate::{Endpoint, Malformed, NodeId, Serial, TaskId};

const ACK: u32 = 0x101;
const OPEN: u32 = 0x102;
const ACCEPT: u32 = 0x103;
const RESET: u32 = 0x104;
const ANNOUNCE: u32 = 0x105;
const SEEK: u32 = 0x106;
const HERE: u32 = 0x107;
const REFER: u32 = 0x108;
const PROVE: u32 = 0x109;
const PROOF: u32 = 0x10a;
const STREAM_ASK: u32 = 0x10b;
const STREAM_ANSWER: u32 = 0x10c;
const FRAGMENT: u32 = 0x10d;
const FRAGMENT_ACK: u32 = 0x10e;
const REFER_MAC: u32 = 0x10f;

bitflags::bitflags! {
    /// What an engine understands beyond the first release's protocol. It is sent nothing else.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Features: u16 {
        /// The messages about streams and fragments.
        const STREAMS = 1;
    }
}

/// A piece of a long frame whose stream has gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment<'a> {
    /// The frame's sequence number.
    pub seq: Serial,
    /// Where the piece starts in the frame, as that would lie on a stream.
    pub offset: u32,
    /// No more follow until this has been answered.
    pub ends_burst: bool,
    /// The piece, in whole words.
    pub bytes: &'a [u8],
}

impl Fragment<'_> {
    /// The bytes of the command word and fields.
    pub const OVERHEAD: usize = 16;
}

/// What a daemon knows of one of its lanes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    /// The task does not hold the lane.
    Absent = 0,
    /// Its engine answers.
    Running = 1,
    /// Its process lives but does not run, as under SIGSTOP.
    Stalled = 2,
}

/// What one end of a channel can receive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capacity {
    /// The largest frame, in bytes.
    pub frame: u32,
    /// How many frames may be unacknowledged.
    pub window: u32,
}

/// What a daemon says of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Announcement {
    /// Random, not zero, and fixed for the daemon's life.
    pub boot: u32,
    /// The `boot` of the announcement that this answers, or 0.
    pub answers: u32,
    /// Milliseconds since it started, saturating.
    pub uptime_ms: u32,
    /// How many other nodes it knows.
    pub known: u32,
    /// Milliseconds for which it has known any, saturating. The first release does not say.
    pub joined_ms: Option<u32>,
}

/// A control message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control<'a> {
    /// Carries only its envelope.
    Ack {
        /// Continues the envelope's `sack` from bit 32, in whole words.
        more_sack: &'a [u8],
    },
    /// Asks for a channel. Padded, it also tests whether a frame size passes.
    Open {
        /// The node that is meant.
        node: NodeId,
        /// What the sender can receive.
        capacity: Capacity,
        /// What it understands.
        features: Features,
        /// The size that this frame is padded to.
        size: u32,
    },
    /// Answers `Open` with the epoch to use.
    Accept {
        /// What the sender can receive.
        capacity: Capacity,
        /// What it understands.
        features: Features,
        /// The size of the frame that is answered.
        size: u32,
    },
    /// The channel with these epochs does not exist here.
    Reset,
    /// A daemon makes itself known.
    Announce(Announcement),
    /// Asks a node's daemon about one of its lanes.
    Seek {
        /// The lane in question.
        about: Endpoint,
    },
    /// Answers `Seek`.
    Here {
        /// The task in question, or 0 for the daemon.
        holder: TaskId,
        /// Its state.
        presence: Presence,
        /// Its UDP port; 0 on Ethernet and for lane 0.
        port: u16,
    },
    /// Says where another node's daemon was last heard, on links that have no broadcast.
    Refer {
        /// That node.
        node: NodeId,
        /// Its address.
        address: SocketAddr,
    },
    /// The same on Ethernet, from a daemon to one of its own lanes.
    ReferMac {
        /// That node.
        node: NodeId,
        /// The interface that it was heard on.
        rail: Rail,
        /// Its address.
        mac: [u8; 6],
    },
    /// Asks the receiver to show that frames to this address reach it.
    Prove,
    /// Answers `Prove`.
    Proof,
    /// Asks for a stream to the receiver, or how that stands.
    StreamAsk {
        /// Higher for each new stream.
        number: Serial,
    },
    /// Answers `StreamAsk`, at once and again when the answer changes.
    StreamAnswer {
        /// The stream in question.
        number: Serial,
        /// How it stands.
        answer: Answer,
    },
    /// A piece of a long frame.
    Fragment(Fragment<'a>),
    /// Answers a burst of fragments.
    FragmentAck {
        /// The frame's sequence number.
        seq: Serial,
        /// How many of its first bytes have come.
        len: u32,
    },
}

impl<'a> Control<'a> {
    #[inline]
    pub(crate) fn is_code(word: u32) -> bool {
        (ACK..=0x1ff).contains(&word)
    }

    pub(crate) fn parse(word: u32, mut input: Reader<'a>) -> Result<Self, Malformed> {
        let input = &mut input;
        Ok(match word {
            ACK => Self::Ack {
                more_sack: input.rest(),
            },
            OPEN => Self::Open {
                node: node(input)?,
                capacity: capacity(input)?,
                features: features(input),
                size: (input.offset() + input.rest().len() + TRAILER) as u32,
            },
            ACCEPT => Self::Accept {
                capacity: capacity(input)?,
                size: input.u32()?,
                features: features(input),
            },
            STREAM_ASK => Self::StreamAsk {
                number: Serial(input.u32()?),
            },
            STREAM_ANSWER => Self::StreamAnswer {
                number: Serial(input.u32()?),
                answer: answer(input)?,
            },
            FRAGMENT => Self::Fragment(Fragment {
                seq: Serial(input.u32()?),
                offset: input.u32()?,
                ends_burst: input.u32()? != 0,
                bytes: input.rest(),
            }),
            FRAGMENT_ACK => Self::FragmentAck {
                seq: Serial(input.u32()?),
                len: input.u32()?,
            },
            RESET => Self::Reset,
            PROVE => Self::Prove,
            PROOF => Self::Proof,
            ANNOUNCE => Self::Announce(Announcement {
                boot: input.u32()?,
                answers: input.u32()?,
                uptime_ms: input.u32()?,
                known: input.u32()?,
                joined_ms: input.u32().ok(),
            }),
            SEEK => Self::Seek {
                about: Endpoint::of(node(input)?, TaskId(input.u32()?)),
            },
            HERE => Self::Here {
                holder: TaskId(input.u32()?),
                presence: presence(input)?,
                port: port(input)?,
            },
            REFER => Self::Refer {
                node: node(input)?,
                address: SocketAddr::new(
                    Ipv6Addr::from(input.array::<16>()?).to_canonical(),
                    port(input)?,
                ),
            },
            REFER_MAC => Self::ReferMac {
                node: node(input)?,
                rail: Rail(at_most(Rail::COUNT as u32 - 1, input)? as u8),
                mac: input.array()?,
            },
            _ => return Err(Malformed::UnknownCommand),
        })
    }

    /// Writes the message as a frame's only command, and returns its end.
    ///
    /// # Panics
    ///
    /// If the frame is too small for it.
    pub fn emit(&self, frame: &mut [u8]) -> usize {
        let mut out = Writer::new(frame, BODY);
        let mut words = |words: &[u32]| words.iter().for_each(|word| out.u32(*word));
        match *self {
            Self::Ack { more_sack } => {
                words(&[ACK]);
                out.bytes(more_sack);
            }
            Self::Open {
                node,
                capacity,
                features,
                size,
            } => {
                words(&[
                    OPEN,
                    node.0,
                    capacity.frame,
                    capacity.window,
                    features.bits().into(),
                ]);
                let padding = (size as usize).saturating_sub(out.offset() + TRAILER);
                let (padding, end) = out.data(padding);
                padding.fill(0);
                return end;
            }
            Self::Accept {
                capacity,
                features,
                size,
            } => words(&[
                ACCEPT,
                capacity.frame,
                capacity.window,
                size,
                features.bits().into(),
            ]),
            Self::StreamAsk { number } => words(&[STREAM_ASK, number.0]),
            Self::StreamAnswer { number, answer } => match answer {
                Answer::Listening(offer) => {
                    words(&[STREAM_ANSWER, number.0, 0]);
                    out.bytes(offer.as_bytes());
                }
                Answer::Open => words(&[STREAM_ANSWER, number.0, 1]),
                Answer::Refused(obstacle) => words(&[STREAM_ANSWER, number.0, obstacle as u32]),
            },
            Self::Fragment(piece) => {
                words(&[FRAGMENT, piece.seq.0, piece.offset, piece.ends_burst.into()]);
                out.bytes(piece.bytes);
            }
            Self::FragmentAck { seq, len } => words(&[FRAGMENT_ACK, seq.0, len]),
            Self::Reset => words(&[RESET]),
            Self::Prove => words(&[PROVE]),
            Self::Proof => words(&[PROOF]),
            Self::Announce(said) => {
                words(&[
                    ANNOUNCE,
                    said.boot,
                    said.answers,
                    said.uptime_ms,
                    said.known,
                ]);
                words(said.joined_ms.as_slice());
            }
            Self::ReferMac { node, mac, rail } => {
                words(&[REFER_MAC, node.0, rail.0.into()]);
                out.bytes(&mac);
                out.bytes(&[0; 2]);
            }
            // It is padded to the size of a REFER, since no answer may be larger than its question.
            Self::Seek { about } => words(&[SEEK, about.node.0, about.holder.0, 0, 0, 0, 0]),
            Self::Here {
                holder,
                presence,
                port,
            } => {
                words(&[HERE, holder.0, presence as u32, port.into()]);
            }
            Self::Refer { node, address } => {
                words(&[REFER, node.0]);
                out.bytes(&match address.ip() {
                    IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
                    IpAddr::V6(ip) => ip.octets(),
                });
                out.u32(address.port().into());
            }
        }
        out.offset()
    }
}

fn at_most(limit: u32, input: &mut Reader<'_>) -> Result<u32, Malformed> {
    Some(input.u32()?)
        .filter(|value| *value <= limit)
        .ok_or(Malformed::BadField)
}

fn node(input: &mut Reader<'_>) -> Result<NodeId, Malformed> {
    at_most(NodeId::MAX.0, input).map(NodeId)
}

fn port(input: &mut Reader<'_>) -> Result<u16, Malformed> {
    at_most(u16::MAX.into(), input).map(|port| port as u16)
}

fn presence(input: &mut Reader<'_>) -> Result<Presence, Malformed> {
    let states = [Presence::Absent, Presence::Running, Presence::Stalled];
    states
        .get(input.u32()? as usize)
        .copied()
        .ok_or(Malformed::BadField)
}

fn capacity(input: &mut Reader<'_>) -> Result<Capacity, Malformed> {
    Ok(Capacity {
        frame: input.u32()?,
        window: input.u32()?,
    })
}

/// The first release ends its messages before this field, or pads it with zeros.
fn features(input: &mut Reader<'_>) -> Features {
    Features::from_bits_truncate(input.u32().unwrap_or(0) as u16)
}

fn answer(input: &mut Reader<'_>) -> Result<Answer, Malformed> {
    Ok(match input.u32()? {
        0 => Answer::Listening(zerocopy::transmute!(
            input.array::<{ size_of::<Offer>() }>()?
        )),
        1 => Answer::Open,
        code => Answer::Refused(Obstacle::from_code(code).unwrap_or(Obstacle::Refused)),
    })
}
