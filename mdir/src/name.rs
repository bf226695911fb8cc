//! The keys of the directory.

use std::fmt;
use std::sync::Arc;

use mbcf_proto::NodeId;

use crate::Codec;

/// The key of an entry: a cluster ID or a string. The three kinds never collide.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Name {
    /// A 4-byte cluster ID. A generated one has its node's number in the top 16 bits.
    U4(u32),
    /// An 8-byte cluster ID. A generated one has its node's number in the top 16 bits.
    U8(u64),
    /// From 1 to [`Name::MAX_LEN`] bytes, which need not be text.
    Str(Arc<[u8]>),
}

impl Name {
    /// The most bytes in a string.
    pub const MAX_LEN: usize = 255;

    /// Registering this generates a 4-byte ID.
    pub const NEW_U4: Self = Self::U4(0);

    /// Registering this generates an 8-byte ID.
    pub const NEW_U8: Self = Self::U8(0);

    /// The cluster ID, unless it is a string.
    pub fn id(&self) -> Option<u64> {
        match *self {
            Self::U4(id) => Some(id.into()),
            Self::U8(id) => Some(id),
            Self::Str(_) => None,
        }
    }

    /// The node that could generate this ID.
    pub(crate) fn home(&self) -> Option<NodeId> {
        match *self {
            Self::U4(id) => Some(NodeId(id >> 16)),
            Self::U8(id) => Some(NodeId((id >> 48) as u32)),
            Self::Str(_) => None,
        }
    }

    /// Whether its length is within the limits.
    #[doc(hidden)]
    pub fn is_valid(&self) -> bool {
        !matches!(self, Self::Str(bytes) if !(1..=Self::MAX_LEN).contains(&bytes.len()))
    }

    /// The guide's number for its kind.
    pub(crate) fn kind(&self) -> u8 {
        match self {
            Self::U4(_) => 1,
            Self::U8(_) => 2,
            Self::Str(_) => 4,
        }
    }

    /// Whether a task of the user `uid` may use it. A string that starts with `~1000/` is for user
    /// 1000 and root alone.
    pub(crate) fn admits(&self, uid: u32) -> bool {
        let user = || {
            let Self::Str(bytes) = self else { return None };
            let rest = bytes.strip_prefix(b"~")?;
            let digits = &rest[..rest.iter().position(|byte| *byte == b'/')?];
            str::from_utf8(digits).ok()?.parse::<u32>().ok()
        };
        uid == 0 || user().is_none_or(|user| user == uid)
    }
}

impl From<u32> for Name {
    fn from(id: u32) -> Self {
        Self::U4(id)
    }
}

impl From<u64> for Name {
    fn from(id: u64) -> Self {
        Self::U8(id)
    }
}

impl From<&[u8]> for Name {
    fn from(bytes: &[u8]) -> Self {
        Self::Str(bytes.into())
    }
}

impl From<&str> for Name {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

impl From<&String> for Name {
    fn from(text: &String) -> Self {
        text.as_bytes().into()
    }
}

impl From<String> for Name {
    fn from(text: String) -> Self {
        text.as_bytes().into()
    }
}

impl From<&Name> for Name {
    fn from(name: &Name) -> Self {
        name.clone()
    }
}

/// A string is quoted and escaped, so it is safe to show on a terminal.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::U4(id) => write!(f, "{id:#010x}"),
            Self::U8(id) => write!(f, "{id:#018x}"),
            Self::Str(bytes) => match str::from_utf8(bytes) {
                Ok(text) => write!(f, "{text:?}"),
                Err(_) => write!(f, "\"{}\"", bytes.escape_ascii()),
            },
        }
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Codec for Name {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(self.kind());
        match self {
            Self::U4(id) => id.put(out),
            Self::U8(id) => id.put(out),
            Self::Str(bytes) => {
                // One that is too long becomes one that is empty, which nobody accepts.
                let len = u8::try_from(bytes.len()).unwrap_or(0);
                out.push(len);
                out.extend(&bytes[..len.into()]);
            }
        }
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        match u8::take(input)? {
            1 => u32::take(input).map(Self::U4),
            2 => u64::take(input).map(Self::U8),
            4 => {
                let len = u8::take(input)?.into();
                input
                    .split_off(..len)
                    .map(Self::from)
                    .filter(Self::is_valid)
            }
            _ => None,
        }
    }
}
