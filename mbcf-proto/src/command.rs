//! The 32-bit command word (the guide's section 1.3.1).

use std::fmt;

use crate::Op;

bitflags::bitflags! {
    /// Options of a command.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct Flags: u32 {
        /// The target answers with a status.
        const STAT = 1 << 4;
        /// With `STAT`: only a failure is answered.
        const REPLY_ON_FAILURE = 1 << 5;
        /// Both ends log the command.
        const DEBUG_DISP = 1 << 12;
        /// Asks the target to enter the sender in its logical task table.
        const ENROLL_ON_DEMAND = 1 << 13;
        /// Wakes the target from its conditional sleep.
        const TASK_WAKEUP = 1 << 14;
        /// Gives up sequence numbers: the command may be lost, repeated or reordered.
        const NO_FLOW_CONTROL = 1 << 15;
    }
}

/// The bits of the word that choose the operation.
pub(crate) const CODE: u32 = 0x3cf;
/// The command is one part of a longer operation.
pub(crate) const PART: u32 = 1 << 10;
/// Addresses, lengths and offsets take 64 bits.
pub(crate) const WIDE: u32 = 1 << 11;
/// A READ whose data may be taken from memory as it is sent.
pub(crate) const DEFER: u32 = 1 << 19;
/// The guide's `MBCF_PROT_REPLY_MASK`.
pub(crate) const REPLY: u32 = 3 << REPLY_SHIFT;
pub(crate) const REPLY_SHIFT: u32 = 20;
const LEVEL_SHIFT: u32 = 16;

/// An operation with its options and EMB level.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Command {
    /// What to do.
    pub op: Op,
    /// Its options.
    pub flags: Flags,
    /// The EMB level, below [`Command::LEVELS`].
    pub level: u8,
}

impl Command {
    /// The guide's `LEVEL_OF_EMB`.
    pub const LEVELS: u8 = 8;

    /// The operation with no options, at level 0.
    pub const fn new(op: Op) -> Self {
        Self {
            op,
            flags: Flags::empty(),
            level: 0,
        }
    }

    /// Reads a command word, or returns `None` if its code is unknown.
    #[inline]
    pub fn from_word(word: u32) -> Option<Self> {
        Some(Self {
            op: Op::from_code(word & CODE)?,
            flags: Flags::from_bits_truncate(word),
            level: (word >> LEVEL_SHIFT) as u8 % Self::LEVELS,
        })
    }

    /// The command word.
    #[inline]
    pub fn word(self) -> u32 {
        self.op as u32 | self.flags.bits() | u32::from(self.level % Self::LEVELS) << LEVEL_SHIFT
    }

    /// Whether a success is to be answered with a status.
    #[inline]
    pub fn reports_success(self) -> bool {
        self.flags & (Flags::STAT | Flags::REPLY_ON_FAILURE) == Flags::STAT
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stat = self.flags.contains(Flags::STAT);
        write!(f, "{}{}", self.op, if stat { "_STAT" } else { "" })
    }
}
