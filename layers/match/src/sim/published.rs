//! Memory that simulated tasks of one node share. Every third cannot be opened, as in a container.

use std::cell::RefCell;
use std::io;

use mbcf_shm::Block;

pub type Locator = u64;

pub struct Published {
    pub locator: Locator,
}

thread_local! {
    static MEMORY: RefCell<Vec<Option<Block>>> = RefCell::default();
}

/// Makes a run the same whatever ran before it.
pub fn reset() {
    MEMORY.take();
}

pub fn publish(len: usize) -> io::Result<(Block, Published)> {
    let block = Block::zeroed(len);
    MEMORY.with_borrow_mut(|all| {
        all.push((all.len() % 3 != 2).then(|| block.clone()));
        let locator = all.len() as u64 - 1;
        Ok((block, Published { locator }))
    })
}

pub fn open(locator: Locator, _len: usize) -> io::Result<Block> {
    let block = MEMORY.with_borrow_mut(|all| all[locator as usize].take());
    block.ok_or(io::ErrorKind::NotFound.into())
}
