//! Checks the rings and the sleep and wake handshakes under loom.
//!
//! The source files of `mbcf-shm` and `mbcf-lane` are compiled here as they are. This crate takes
//! the names of the crates that they use, `std` among them, and so gives them loom's atomics and
//! memory that reports a race. The product needs no switch for it.
//!
//! If one of those files starts to use another item of `std` or `mbcf_os`, add it below.

#![cfg(test)]
#![forbid(unsafe_code)]
// The models use only a part of each file.
#![allow(dead_code)]

extern crate self as mbcf_os;
extern crate self as mbcf_shm;
extern crate self as std;
extern crate std as real_std;

#[path = "../../../core/shm/src/pipe.rs"]
mod pipe;
#[path = "../../../core/shm/src/port.rs"]
mod port;
#[path = "../../../core/shm/src/queue.rs"]
mod queue;
#[path = "../../../core/shm/src/record_ring.rs"]
mod record_ring;
#[path = "../../../core/shm/src/ring.rs"]
mod ring;
#[path = "../../../core/shm/src/turn.rs"]
mod turn;
#[path = "../../../core/shm/src/wake.rs"]
mod wake;

#[path = "../../../core/lane/src/wake.rs"]
mod lane_wake;
#[path = "../../../core/lane/src/neighbours.rs"]
mod neighbours;

mod explore;
mod models;
mod stand_ins;

use real_std::{mem, os};
use stand_ins::kernel::{Doorbell, futex, socket};
use stand_ins::node_shm::NodeShm;
use stand_ins::span::{Block, Source, Span};

mod sync {
    pub(crate) use crate::stand_ins::atomic;
}
