//! Why the daemon cannot start or go on.

use std::io;

use mbcf_os::link::LinkError;
use mbcf_os::socket::BindError;
use mbcf_proto::NodeId;
use mbcf_proto::link::Address;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    Config(#[from] crate::text::FileError),
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error(transparent)]
    Socket(#[from] BindError),
    #[error(
        "duplicate node number: the daemon at {1} is already node {0}; give this one another with --node"
    )]
    Duplicate(NodeId, Address),
    #[error("cannot start: {0}")]
    Io(#[from] io::Error),
}
