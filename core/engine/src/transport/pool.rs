//! Frame buffers, reused so that traffic allocates nothing.

use mbcf_proto::link::MAX_FRAME;

/// The sizes of buffer, and how many spare ones of each are kept. The extra cache line keeps the
/// headers of neighbouring buffers out of the same cache set.
const CLASSES: [(usize, usize); 2] = [(1536, 2048), (MAX_FRAME + 64, 320)];

/// The buffer that was freed last is used next, while it is still in the cache.
#[derive(Debug, Default)]
pub(crate) struct Pool {
    spare: [Vec<Box<[u8]>>; CLASSES.len()],
}

#[inline]
fn class(len: usize) -> usize {
    usize::from(len > CLASSES[0].0)
}

impl Pool {
    /// A buffer of at least `len` bytes, holding whatever it held before.
    #[inline]
    pub fn take(&mut self, len: usize) -> Box<[u8]> {
        let spare = self.spare[class(len)].pop();
        spare.unwrap_or_else(|| vec![0; CLASSES[class(len)].0].into())
    }

    #[inline]
    pub fn give(&mut self, buffer: Box<[u8]>) {
        let class = class(buffer.len());
        if self.spare[class].len() < CLASSES[class].1 {
            self.spare[class].push(buffer);
        }
    }
}
