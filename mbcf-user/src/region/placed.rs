//! Memory that is exported where it lies, which only a direct lane can do.

use mbcf_proto::layout::Rights;
use mbcf_shm::Block;

use super::Region;
use crate::{Error, Result, Task};

#[doc(hidden)]
impl Task {
    /// Exports memory in place. No other region gets an address within its length rounded up to a
    /// power of two.
    pub fn expose_block(&self, block: Block, rights: Rights) -> Result<Region> {
        self.check_direct()?;
        let reach = block.span().len().next_power_of_two();
        let addr = self.regions()?.reserve(reach as u64);
        self.add_region(Some(addr), block, None, rights)
    }

    /// As [`Task::expose_block`], at a logical address that a layer has chosen.
    pub fn expose_block_at(&self, addr: u64, block: Block, rights: Rights) -> Result<Region> {
        self.check_direct()?;
        self.add_region(Some(addr), block, None, rights)
    }

    fn check_direct(&self) -> Result<()> {
        match self.is_direct() {
            true => Ok(()),
            false => Err(Error::invalid("only a direct lane exports memory in place")),
        }
    }
}
