//! The protocol's only way to memory, the network and the clock.
//!
//! The crate's own tests put a task of the simulator's here, so every other module runs in them as
//! it does in a program.

#[cfg(not(test))]
pub(crate) use {
    mbcf_os::published,
    mbcf_user::{Region, Task},
};

#[cfg(test)]
pub(crate) use crate::sim::{
    published,
    task::{Region, Task},
};
