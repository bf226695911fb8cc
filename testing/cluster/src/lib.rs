//! The tests that run whole clusters are in `tests/`.
//!
//! Run them with `cargo test --workspace`, which builds the two programs that they start. Cargo
//! does not do that for `--package mbcf-tests`.

/// The path of `mbcfctl`.
pub const MBCFCTL: &str = concat!(env!("PROGRAMS"), "/mbcfctl");

/// The path of `mbcfd`.
pub const MBCFD: &str = concat!(env!("PROGRAMS"), "/mbcfd");
