//! The shape of a receive ring.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::preamble;

/// The bytes of a slot that come before its frame, or before its preamble if it has one.
const HEADROOM: usize = 66;

/// What the kernel allocates at a time: a whole number of slots, and of pages on any machine.
const BLOCK: u32 = 64 * 1024;

/// How a ring is cut into slots. It is fixed for the life of a hub.
///
/// Both numbers are powers of two, so that a count of frames still gives a position after it wraps.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout,
)]
#[repr(C)]
pub struct Geometry {
    slot_size: u32,
    slots: u32,
}

impl Geometry {
    /// A ring of at least 2 MiB whose slots hold frames of `len` bytes.
    ///
    /// A shorter ring is slower, as the kernel must refill slots that are still in the reader's
    /// cache. So are small slots with jumbo frames passed through the socket's queue.
    pub(super) fn for_frames_of(len: usize) -> Self {
        let slot_size = (HEADROOM + preamble::LEN + len).next_power_of_two() as u32;
        Self {
            slot_size,
            slots: ((2 << 20) / slot_size).max(256),
        }
    }

    /// Whether a ring can have this shape.
    pub(super) fn is_valid(self) -> bool {
        let sane = |n: u32| n.is_power_of_two() && (128..=BLOCK / 2).contains(&n);
        sane(self.slot_size) && sane(self.slots)
    }

    /// The length of the [`preamble`] on the ring's socket. Only jumbo frames gain from one.
    #[inline]
    pub(super) fn preamble(self) -> usize {
        if self.slot_size > 8192 {
            preamble::LEN
        } else {
            0
        }
    }

    /// Whether a frame of `len` bytes fits in a slot.
    pub(super) fn holds(self, len: usize) -> bool {
        HEADROOM + self.preamble() + len <= self.slot_size()
    }

    #[inline]
    pub(super) fn slot_size(self) -> usize {
        self.slot_size as usize
    }

    pub(super) fn slots(self) -> usize {
        self.slots as usize
    }

    pub(super) fn bytes(self) -> usize {
        self.slots() * self.slot_size()
    }

    /// The offset of the slot that the frame with this ordinal goes to.
    #[inline]
    pub(super) fn offset_of(self, ordinal: u32) -> usize {
        (ordinal & (self.slots - 1)) as usize * self.slot_size()
    }

    pub(super) fn request(self) -> libc::tpacket_req {
        libc::tpacket_req {
            tp_block_size: BLOCK,
            tp_block_nr: self.bytes() as u32 / BLOCK,
            tp_frame_size: self.slot_size,
            tp_frame_nr: self.slots,
        }
    }
}
