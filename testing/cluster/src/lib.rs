//! The tests that run whole clusters are in `tests/`.
//!
//! Run them with `cargo test --workspace`, which builds the two programs that they start. Cargo
//! does not do that for `--package mbcf-tests`.

/// The path of `mbcfctl`.
pub const MBCFCTL: &str = concat!(env!("PROGRAMS"), "/mbcfctl");

/// The path of `mbcfd`.
pub const MBCFD: &str = concat!(env!("PROGRAMS"), "/mbcfd");

/// The path of the last release's `mbcfctl`, which `scripts/last-release` builds.
pub const LAST_RELEASE: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../../target/last-release/mbcfctl"
);
