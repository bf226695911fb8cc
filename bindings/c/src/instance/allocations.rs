//! Memory from `MDIR_ALLOC_MEM` that no entry has taken over.

use std::collections::HashMap;
use std::sync::Mutex;

use mbcf_user::dir::Memory;
use mbcf_user::raw::lock;

use crate::error::{Error, Result};

/// By pointer.
#[derive(Default)]
pub(crate) struct Allocations(Mutex<HashMap<usize, Memory>>);

impl Allocations {
    pub fn add(&self, memory: Memory) -> *mut u8 {
        let start = memory.as_ptr();
        lock(&self.0).insert(start.addr(), memory);
        start
    }

    pub fn get(&self, start: *mut u8) -> Option<Memory> {
        lock(&self.0).get(&start.addr()).cloned()
    }

    /// An entry has it now, and frees it when it goes.
    pub fn pass_on(&self, start: *mut u8) {
        lock(&self.0).remove(&start.addr());
    }

    pub fn free(&self, start: *mut u8) -> Result<()> {
        let memory = lock(&self.0).remove(&start.addr());
        memory.map(drop).ok_or_else(|| {
            Error::new("the memory is not from MDIR_ALLOC_MEM, or is an entry's; delete the entry to free that")
        })
    }
}
