//! The C interface: `libmbcf.so` and `libmbcf.a`.
//!
//! `include/mbcf.h` and `include/sssdir.h` document every call, and are the contract that each
//! `unsafe` function here relies on: a pointer is null or points to what the header says.
//! The process has one `Instance`, which holds its task and the `Heap` behind `mbcf_alloc`.
//! The calls lie above `instance`, in a module for each topic, and `error` and `boundary` below it.

mod blocking;
mod boundary;
mod directory;
mod error;
mod fifo;
mod instance;
mod job;
mod memory;
mod pbox;
mod send;
mod signal;
mod status;
mod task;
mod wait;
