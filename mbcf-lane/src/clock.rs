//! The one clock of a process.

use std::sync::LazyLock;
use std::time::Instant;

use mbcf_engine::Nanos;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

/// The monotonic time since this was first called.
#[inline]
pub fn now() -> Nanos {
    START.elapsed().into()
}
