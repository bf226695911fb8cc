//! The C interface: `libmbcf.so` and `libmbcf.a`.
//!
//! `include/mbcf.h` and `include/sssdir.h` document every call, and are the contract that each
//! `unsafe` function here relies on: a pointer is null or points to what the header says.
//! The process has one `Instance`, which holds its task and the `Heap` behind `mbcf_alloc`.

mod boundary;
mod calls;
mod directory;
mod failures;
mod fifo;
mod heap;
mod instance;
mod job;
mod memory;
mod pbox;
mod send;
mod signal;
mod status;
mod task;
mod unblocking;
mod wait;
