//! Why an operation failed.

use std::sync::Arc;

use mbcf_user::Fault;

/// Why an operation failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The message was longer than the buffer, which holds its first bytes.
    #[error("the message was longer than the buffer; probe for its length, or receive into more")]
    Truncated,
    /// The receive was cancelled before a message matched it.
    #[error("the receive was cancelled")]
    Cancelled,
    /// The peer has closed, died or become unreachable. Everything to or from it fails from now on.
    #[error("the peer's endpoint is gone: {0}")]
    PeerGone(Fault),
    /// The peer does not keep to the protocol, and is treated as gone.
    #[error("the peer sent a record that makes no sense; check that both ends run one version")]
    Protocol,
    /// The peer's library has another version of the protocol.
    #[error(
        "the peer has another version of MBCF's library; install one version on all hosts, and rebuild the programs that contain it"
    )]
    Version,
    /// The target refused an access to a window, and changed nothing.
    #[error(transparent)]
    Refused(Refusal),
    /// The task has lost its daemon or was refused memory.
    #[error(transparent)]
    Task(Arc<mbcf_user::Error>),
    /// The message cannot leave just now.
    #[error("the peer has no room for the message yet; make progress and try again")]
    WouldBlock,
    /// The call's arguments make no sense. Nothing was done.
    #[error("{0}")]
    Invalid(&'static str),
}

/// Why a target refused an access to a window.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// No open window holds those bytes.
    #[error("the bytes are not inside a window with that key; check the key, offset and length")]
    OutOfRange = 1,
    /// The window's rights forbid it.
    #[error("the window's rights forbid this access; open it with the right that is needed")]
    NoRights = 2,
}

impl From<mbcf_user::Error> for Error {
    fn from(error: mbcf_user::Error) -> Self {
        match &error {
            mbcf_user::Error::Failed(failure) if failure.fault != Fault::DaemonGone => {
                Self::PeerGone(failure.fault)
            }
            _ => Self::Task(Arc::new(error)),
        }
    }
}
