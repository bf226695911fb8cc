//! Exported memory, and its logical addresses.

use std::ffi::c_int;
use std::ptr;

use crate::instance::{call, call_or};

#[unsafe(no_mangle)]
extern "C" fn mbcf_alloc(len: usize) -> *mut u8 {
    call_or(ptr::null_mut(), |instance| instance.heap.allocate(len))
}

#[unsafe(no_mangle)]
extern "C" fn mbcf_free(block: *mut u8) -> c_int {
    if block.is_null() {
        return 0;
    }
    call(-1, |instance| {
        instance
            .heap
            .free(block.addr(), |range| instance.unblocking.forget(range))
            .map(|()| 0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn mbcf_addr(pointer: *const u8) -> u64 {
    call_or(0, |instance| {
        instance.heap.locate("the pointer", pointer, 1)
    })
}

#[unsafe(no_mangle)]
extern "C" fn mbcf_ptr(addr: u64) -> *mut u8 {
    call_or(ptr::null_mut(), |instance| Ok(instance.heap.pointer(addr)))
}
