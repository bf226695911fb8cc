//! The tasks of `mbcfctl demo`.

pub mod guest;
pub mod host;
pub mod steps;
