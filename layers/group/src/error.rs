//! What can go wrong.

use mbcf_user::raw::Expired;

use crate::{MAX_MEMBERS, MAX_MESSAGE, Member};

/// The result of a call to this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The time ran out. What had been sent may still be delivered.
    #[error("the wait timed out; what it waited for may still happen")]
    TimedOut,
    /// The call would have waited for the group, which waits for this member to receive.
    #[error("the group is held up by this member's unread events; receive some, and call again")]
    Unread,
    /// This member cannot reach enough of the others to go on. Every later call fails too.
    #[error(
        "this member is cut off from most of its group, or was expelled; join again, which waits for the others, or with Founding::Always if the group has ended"
    )]
    CutOff,
    /// The member is this one, or the rest would be too few to go on without it.
    #[error(
        "{0} cannot be expelled, as it is this member or the rest are no majority; end its process, or leave"
    )]
    CannotExpel(Member),
    /// The root of a broadcast is not a member, or went before the broadcast ended.
    #[error("{0} is not in the group, so it cannot broadcast; choose another root")]
    NoRoot(Member),
    /// The group has [`MAX_MEMBERS`] members.
    #[error("the group has {MAX_MEMBERS} members already; join when one has left")]
    Full,
    /// The bytes given are more than [`MAX_MESSAGE`].
    #[error("a message has at most {MAX_MESSAGE} bytes, not {0}; send it in parts")]
    TooLarge(usize),
    /// The name is that of another kind of group, or of something else.
    #[error("{0:?} is in use by something of another kind or version; choose another name")]
    WrongKind(String),
    /// A value could not be encoded, or is not of the type that was expected.
    #[error("a value cannot be encoded or decoded ({0}); use the same types in every member")]
    Encoding(String),
    /// This member has stopped, and the others see it die. Every later call fails too.
    #[error("this member has stopped, as {0}; mend that, and join again")]
    Stopped(String),
    /// The task or the directory failed.
    #[error(transparent)]
    Task(#[from] mbcf_user::Error),
}

impl Error {
    pub(crate) fn encoding(reason: impl std::fmt::Display) -> Self {
        Self::Encoding(reason.to_string())
    }
}

#[doc(hidden)]
impl From<Expired> for Error {
    fn from(_: Expired) -> Self {
        Self::TimedOut
    }
}

pub(crate) fn check_len(len: usize) -> Result<()> {
    match len {
        ..=MAX_MESSAGE => Ok(()),
        _ => Err(Error::TooLarge(len)),
    }
}
