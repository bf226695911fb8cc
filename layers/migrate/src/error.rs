//! What can go wrong.

use std::io;
use std::path::PathBuf;

use mbcf_user::dir::Name;

use crate::{Departure, MAX_IMAGE};

/// The result of a call to this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. After any but [`Error::InDoubt`], the task runs where it was.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No host of this name was free in time.
    #[error("no host named {0} is free; start one, and have it call Host::accept")]
    NoHost(Name),
    /// The name is that of something else, or of a host of another version.
    #[error("{0} is not a host of this version; check the name, and run the same version there")]
    NotAHost(Name),
    /// The host gave this reason for not taking the task.
    #[error("the host did not take the task: {0}")]
    Refused(String),
    /// The host died or could not be reached before the move was committed.
    #[error("the host was lost before it took the task ({0}); try again, or choose another")]
    HostLost(mbcf_user::Error),
    /// The task that was coming gave up, or fell silent for longer than the host waits.
    #[error("the task that was coming did not finish its move; accept again")]
    Abandoned,
    /// No task came, or the host did not answer, in the time given.
    #[error("the time ran out and nothing has moved; try again, or wait for longer")]
    TimedOut,
    /// The host may or may not have taken the task, so it stays stopped here.
    #[error(
        "the host was lost at the moment of the move, so the task may be running there and stays stopped here; commit again once the host can be reached"
    )]
    InDoubt(Box<Departure>),
    /// The task is being moved or saved by another call.
    #[error("the task is already being moved or saved; finish that first")]
    Moving,
    /// The task has a [`Signal`](mbcf_user::Signal), whose handlers no image can carry.
    #[error(
        "the task has a signal, which cannot be moved or saved; drop it, and make it again afterwards"
    )]
    HasSignal,
    /// The image would have, or has, so many bytes.
    #[error("an image has at most {MAX_IMAGE} bytes, not {0}; export less")]
    TooLarge(u64),
    /// The bytes are not a whole and unchanged image.
    #[error("the image is refused, as {0}; use another copy")]
    Damaged(&'static str),
    /// The image is sound, and of this later version.
    #[error("the image is of version {0}, which this release cannot read; use a later one")]
    Version(u32),
    /// A file could not be read or written.
    #[error("cannot use {path:?} ({cause}); check the path, its permissions and the free space")]
    #[non_exhaustive]
    File {
        /// The file.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// The task or the directory failed.
    #[error(transparent)]
    Task(#[from] mbcf_user::Error),
}
