//! The engine's time.

use mbcf_engine::Nanos;

/// The monotonic clock.
#[inline]
pub fn now() -> Nanos {
    Nanos(mbcf_os::process::monotonic_nanos())
}
