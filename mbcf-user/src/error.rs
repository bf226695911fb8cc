//! What can go wrong.

use std::path::PathBuf;
use std::{fmt, io};

use mbcf_proto::Fault;

use crate::dir::Refusal;
use crate::{LogicalTask, PBox};

/// The result of a call to this library.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An operation was refused or lost.
    #[error(transparent)]
    Failed(Box<Failure>),
    /// No daemon could be reached.
    #[error(
        "cannot reach a daemon at {socket:?} ({cause}); start mbcfd, set MBCF_SOCKET to its socket, or try `mbcfctl lab`"
    )]
    #[non_exhaustive]
    NoDaemon {
        /// The socket that was tried.
        socket: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// The daemon does not allow this task what it asked for.
    #[error("{0}")]
    Forbidden(String),
    /// A limit has been reached.
    #[error("{0}")]
    Limit(String),
    /// The call's arguments make no sense. Nothing was done.
    #[error("{0}")]
    Invalid(String),
    /// A FIFO or stream of this task is not in a usable state.
    #[error(transparent)]
    Queue(Fault),
    /// The directory refused.
    #[error(transparent)]
    Directory(#[from] Refusal),
    /// No task has this number in the logical task table.
    #[error("no task has the logical number {0}; enter it in the table first")]
    NoLogicalTask(LogicalTask),
    /// A job cannot go on without this rank.
    #[error(
        "rank {0} of the job has ended or cannot be reached; see its output, and start the job again"
    )]
    RankLost(usize),
    /// A rank did not join its job in time.
    #[error(
        "rank {0} has not joined the job; check that it runs in this cluster, or raise MBCF_JOIN_TIMEOUT"
    )]
    RankMissing(usize),
    /// The time ran out. What was being waited for may still happen.
    #[error("the wait timed out; what it waited for may still happen")]
    TimedOut,
    /// The task has as many operations under way as it can, in all or to that target.
    #[error("too many operations are under way; try again when some have completed")]
    WouldBlock,
    /// The daemon has gone, or has dropped this task.
    #[error("the daemon has gone or has dropped this task; start mbcfd and attach again")]
    DaemonGone,
    /// The task has been closed.
    #[error("the task has been closed; attach again")]
    Closed,
    /// The task belongs to the process that this one was forked from.
    #[error("a task does not survive fork; attach again in the child")]
    Forked,
    /// The system refused a resource.
    #[error("the system refused a resource ({0}); {cure}", cure = mbcf_os::process::limit_cure(.0))]
    Io(#[from] io::Error),
}

impl Error {
    /// The cause, if an operation failed.
    pub fn fault(&self) -> Option<Fault> {
        match self {
            Self::Failed(failure) => Some(failure.fault),
            Self::Queue(fault) => Some(*fault),
            Self::DaemonGone => Some(Fault::DaemonGone),
            _ => None,
        }
    }

    pub(crate) fn invalid(reason: impl fmt::Display) -> Self {
        Self::Invalid(reason.to_string())
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error {
            Error::TimedOut => io::ErrorKind::TimedOut,
            Error::WouldBlock => io::ErrorKind::WouldBlock,
            Error::Invalid(_) => io::ErrorKind::InvalidInput,
            Error::Forbidden(_) => io::ErrorKind::PermissionDenied,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

/// An operation that failed.
#[derive(Debug)]
#[non_exhaustive]
pub struct Failure {
    /// Why. [`Fault::effect`] says whether the target may have been changed.
    pub fault: Fault,
    /// The operation, ready to be sent again. Borrowed data of more than 64 KiB is not kept:
    /// give it again with [`PBox::data`].
    pub request: PBox<'static>,
    /// From a fence: the later operations that failed too.
    pub others: Vec<Failure>,
    /// From a fence: how many more failed than the task had room to remember.
    pub unlisted: u64,
}

impl Failure {
    pub(crate) fn new(fault: Fault, request: PBox<'static>) -> Self {
        Self {
            fault,
            request,
            others: Vec::new(),
            unlisted: 0,
        }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::Failed(Box::new(failure))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} failed: {}", self.request, self.fault)?;
        match self.others.len() as u64 + self.unlisted {
            0 => Ok(()),
            more => write!(f, " ({more} more failed)"),
        }
    }
}

impl std::error::Error for Failure {}
