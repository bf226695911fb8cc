//! The ways in which a frame can be unreadable.

/// Why a frame could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Malformed {
    /// It is shorter than a header and a trailer.
    #[error("the frame is too short")]
    Short,
    /// Its EtherType is not 0x6666.
    #[error("the EtherType is not MBCF's")]
    EtherType,
    /// Its version is not [`VERSION`](crate::frame::VERSION).
    #[error("the version is unknown")]
    Version,
    /// Its `length` field does not fit the frame, or makes it larger than [`MAX_FRAME`](crate::link::MAX_FRAME).
    #[error("the length field does not fit the frame")]
    Length,
    /// Its CRC is wrong.
    #[error("the CRC is wrong")]
    Checksum,
    /// A command runs past the end.
    #[error("a command is cut short")]
    Cut,
    /// A command's code is unknown.
    #[error("a command code is unknown")]
    UnknownCommand,
    /// A part lies outside its operation, or is too long.
    #[error("a part lies outside its operation")]
    BadPart,
    /// A node, lane or state is outside its range.
    #[error("a field is out of range")]
    BadField,
    /// A command claims to come from another lane than its frame.
    #[error("a command is from another lane than its frame")]
    WrongLane,
}

impl Malformed {
    /// Every reason.
    pub const ALL: &[Self] = &[
        Self::Short,
        Self::EtherType,
        Self::Version,
        Self::Length,
        Self::Checksum,
        Self::Cut,
        Self::UnknownCommand,
        Self::BadPart,
        Self::BadField,
        Self::WrongLane,
    ];
}
