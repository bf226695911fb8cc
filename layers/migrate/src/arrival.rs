//! A task that has come, and the way back to its regions and queues.

use std::fmt;
use std::ops::Range;

use mbcf_user::dir::Name;
use mbcf_user::{Error, Fifo, Handle, Region, Result, Stream, Task};

/// A task that has been moved or restored. Peers can already reach it.
///
/// Each of its regions stays exported until this and whatever was made from it have been dropped.
#[non_exhaustive]
pub struct Arrival {
    /// The task, with the key that it had and a new task number.
    pub task: Task,
    /// What its program sent along.
    pub state: Vec<u8>,
    /// Its regions, in order of address.
    pub regions: Vec<Region>,
    /// The names that it could not keep. It keeps all, unless its old node failed during the move.
    pub lost: Vec<Name>,
}

impl Arrival {
    /// The region that a handle leads into. The handle may be from before the move or after.
    pub fn region(&self, handle: Handle) -> Result<Region> {
        self.find(handle).map(|(region, _)| region.clone())
    }

    /// The FIFO that has this handle, with the records that had not been received.
    pub fn fifo(&self, handle: Handle) -> Result<Fifo> {
        let (region, range) = self.find(handle)?;
        region.existing_fifo(range)
    }

    /// The stream that has this handle, with the bytes that had not been read.
    pub fn stream(&self, handle: Handle) -> Result<Stream> {
        let (region, range) = self.find(handle)?;
        region.existing_stream(range)
    }

    fn find(&self, handle: Handle) -> Result<(&Region, Range<usize>)> {
        let found = self.regions.iter().find_map(|region| {
            let start = usize::try_from(handle.addr().checked_sub(region.addr())?).ok()?;
            let end = start.checked_add(handle.size().try_into().ok()?)?;
            (start < region.len() && end <= region.len()).then_some((region, start..end))
        });
        let cure = "the handle is not inside one region of this task; give one that it made";
        found.ok_or_else(|| Error::Invalid(cure.into()))
    }
}

impl fmt::Debug for Arrival {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Arrival({:?}, {:?})", self.task, self.regions)
    }
}
