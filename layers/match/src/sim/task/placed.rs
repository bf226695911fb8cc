//! Memory at a logical address that the protocol has chosen.

use std::rc::Rc;

use mbcf_shm::Block;
use mbcf_user::{Error, Result, Rights};

use super::{Exported, Region, Task};

impl Task {
    pub fn expose_block_at(&self, addr: u64, block: Block, rights: Rights) -> Result<Region> {
        assert!(self.is_direct(), "only a lane exports memory in place");
        let mut cluster = self.0.cluster.borrow_mut();
        let inserted = (cluster.space(self.0.index)).insert(addr, block.clone(), rights);
        inserted.map_err(|error| Error::Invalid(error.to_string()))?;
        let task = self.clone();
        Ok(Region(Rc::new(Exported { task, addr, block })))
    }
}
