//! Where a task and its host meet: a region of the host's, which serves for one move.
//!
//! Its first word is the stage. The task commits by swapping that from `READY`, and a host that
//! gives up does the same, so exactly one of the two happens and the word says which.

use mbcf_user::{Handle, TaskId};
use mdir::Codec;

/// The host waits for a task.
pub(crate) const OPEN: u64 = 0;
/// A task has taken the control block, and is sending its image.
pub(crate) const TAKEN: u64 = 1;
/// The image is all there.
pub(crate) const SENT: u64 = 2;
/// The host has made a stopped copy.
pub(crate) const READY: u64 = 3;
/// The copy is now the task.
pub(crate) const COMMITTED: u64 = 4;
/// The copy runs, and has the task's names.
pub(crate) const ARRIVED: u64 = 5;
/// The host has given up, and left its reason.
pub(crate) const REFUSED: u64 = 6;
/// The task has given up.
pub(crate) const WITHDRAWN: u64 = 7;

/// The offset of the image's length.
pub(crate) const LENGTH: usize = 8;
/// The offset of the host's reason: text, with zeroes to the end of the control block.
pub(crate) const REASON: usize = 16;
/// It leaves room for a few lines of reason. A longer one is cut off.
pub(crate) const SIZE: usize = 512;

/// It ends with the version of all that this file describes.
const MAGIC: &[u8] = b"MBCFHOST\x01";

/// The contents of a host's entry in the directory.
pub(crate) struct Advert {
    pub control_block: Handle,
    /// Where the image goes.
    pub image_buffer: Handle,
    /// The task of the host's node that is to become the copy.
    pub successor: TaskId,
}

impl Advert {
    pub fn encode(&self) -> Vec<u8> {
        let (control_block, image_buffer) =
            (self.control_block.to_bytes(), self.image_buffer.to_bytes());
        [
            MAGIC,
            &control_block,
            &image_buffer,
            &self.successor.encode(),
        ]
        .concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (control_block, rest) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
        let (image_buffer, successor) = rest.split_first_chunk()?;
        Some(Self {
            control_block: Handle::from_bytes(*control_block),
            image_buffer: Handle::from_bytes(*image_buffer),
            successor: TaskId::decode(successor)?,
        })
    }
}
