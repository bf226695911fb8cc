//! The ways in which a frame can be unreadable.

use crate::reasons::reasons;

reasons! {
    /// Why a frame could not be read.
    pub enum Malformed;

    /// It is shorter than a header and a trailer.
    Short = 0, "the frame is too short";
    /// Its EtherType is not 0x6666.
    EtherType = 1, "the EtherType is not MBCF's";
    /// Its version is not [`VERSION`](crate::frame::VERSION).
    Version = 2, "the version is unknown";
    /// Its `length` field does not fit the frame, or makes it larger than [`MAX_FRAME`](crate::link::MAX_FRAME).
    Length = 3, "the length field does not fit the frame";
    Checksum = 4, "the CRC is wrong";
    Cut = 5, "a command is cut short";
    UnknownCommand = 6, "a command code is unknown";
    /// A part lies outside its operation, or is too long.
    BadPart = 7, "a part lies outside its operation";
    /// A node, lane or state is outside its range.
    BadField = 8, "a field is out of range";
    WrongLane = 9, "a command is from another lane than its frame";
}
