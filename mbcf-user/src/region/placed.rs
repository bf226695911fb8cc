//! Memory that is exported where it lies, at a logical address that a layer has chosen.

use mbcf_proto::layout::Rights;
use mbcf_shm::Block;

use super::Region;
use crate::{Error, Result, Task};

impl Task {
    /// As [`Task::expose_block`], at `addr`.
    #[doc(hidden)]
    pub fn expose_block_at(&self, addr: u64, block: Block, rights: Rights) -> Result<Region> {
        if !self.is_direct() {
            return Err(Error::invalid("only a direct lane exports memory in place"));
        }
        self.add_region(Some(addr), block, None, rights)
    }
}
