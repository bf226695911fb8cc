//! What Open MPI 4 leaves undone, and only the provider sees enough to do.

use mbcf_match::{Buffer, Envelope, Message};

use crate::state::{Endpoint, Token};

/// The bits of a tag by which Open MPI's `mtl/ofi` marks an `MPI_Ssend`, and the empty message that
/// acknowledges one. They lie above the 32 bits of MPI's tag when the source travels as CQ data.
const SYNCHRONOUS: u64 = 1 << 32;
const ACKNOWLEDGEMENT: u64 = 1 << 33;

/// Its `MPI_Mrecv` never acknowledges a synchronous send, which then waits for ever.
#[cold]
pub(super) fn acknowledge(endpoint: &mut Endpoint, claimed: Message) {
    if let Some(tag) = claimed.envelope.tag.filter(|tag| tag & SYNCHRONOUS != 0) {
        let envelope = Envelope::tag(tag & !SYNCHRONOUS | ACKNOWLEDGEMENT);
        (endpoint.inner).send(
            claimed.source,
            envelope,
            Buffer::default(),
            Token::default(),
        );
    }
}
