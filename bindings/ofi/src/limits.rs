//! What a transfer may ask for. `fi_getinfo` offers this, and the calls hold programs to it.

use crate::abi::*;

/// A page. An injected message that cannot leave is copied.
pub(crate) const INJECT_SIZE: usize = 4096;

/// How many copies of injected data may wait at one endpoint. They then take at most 4 MiB.
pub(crate) const MAX_COPIES: usize = 1024;

/// A buffer's list of segments grows as needed, so this is only a generous figure to offer.
pub(crate) const IOV_LIMIT: usize = 64;

pub(crate) const TX_FLAGS: u64 =
    FI_COMPLETION | FI_INJECT | FI_INJECT_COMPLETE | FI_TRANSMIT_COMPLETE | FI_DELIVERY_COMPLETE;
pub(crate) const RX_FLAGS: u64 = FI_COMPLETION | FI_MULTI_RECV;
