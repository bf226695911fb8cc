//! What a task's operations, and its peers', can reach.

use std::sync::atomic::AtomicU32;

use mbcf_proto::layout::IN_PORT;
use mbcf_shm::Span;
use mbcf_shm::port::Port;

use super::AddressSpace;
use super::gate::Gate;

/// All the memory that a task shares with its engine.
#[derive(Debug)]
pub(crate) struct Memory {
    pub port: Port,
    pub space: AddressSpace,
    pub gate: Gate,
}

impl Memory {
    /// The bytes at an address that the task itself gave.
    #[inline]
    pub fn local(&self, addr: u64, len: u64) -> Option<Span<'_>> {
        if addr & IN_PORT == 0 {
            self.space.own(addr, len)
        } else {
            self.port.data(addr, len)
        }
    }

    #[inline]
    pub fn status_word(&self, addr: u64) -> Option<&AtomicU32> {
        self.space.own(addr, 4)?.u32_at(0)
    }
}
