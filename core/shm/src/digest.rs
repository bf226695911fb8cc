//! A checksum of shared memory, taken where the bytes lie.

use twox_hash::XxHash3_128;
use twox_hash::xxhash3_128::{DEFAULT_SECRET_LENGTH, RawHasher, SecretBuffer};

use crate::Source;

/// XXH3-128, fed piece by piece. It runs at twice the speed of a CRC on long data.
pub struct Digest(RawHasher<&'static [u8; DEFAULT_SECRET_LENGTH]>);

impl Digest {
    /// The checksum of one piece.
    pub fn of(bytes: Source<'_>) -> [u8; 16] {
        XxHash3_128::oneshot(to_hash(bytes)).to_le_bytes()
    }

    /// Takes in the next piece. If that changes meanwhile, the checksum is of no version of it.
    pub fn add(&mut self, bytes: Source<'_>) {
        self.0.write(to_hash(bytes));
    }

    /// The checksum of all the pieces, in little-endian order.
    pub fn finish(&self) -> [u8; 16] {
        self.0.finish_128().to_le_bytes()
    }
}

fn to_hash(bytes: Source<'_>) -> &[u8] {
    // SAFETY: the bytes are valid and initialised while `bytes` lives. Others may write them,
    // which a slice does not allow for, but a copy would cost as much as the hash. The hasher
    // only loads each byte and does arithmetic on it: no branch, index or length depends on
    // one, so a racing write can change the checksum and nothing else.
    unsafe { std::slice::from_raw_parts(bytes.as_ptr(), bytes.len()) }
}

impl Default for Digest {
    fn default() -> Self {
        Self(RawHasher::new(SecretBuffer::default()))
    }
}
