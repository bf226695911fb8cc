//! What can go wrong, each case worded as "cause; cure".

use std::fmt::Display;

use serde::{Deserialize, Serialize};

/// The result of anything done to a lab.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a lab could not be made or used.
///
/// Causes are text, because most arise in the supervisor process and are sent to the owner.
#[derive(Debug, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Error {
    /// A setting is out of range, or does not apply to this kind of lab.
    #[error("{0}")]
    Invalid(String),

    /// This machine does not let us build a network. [`Link::Loopback`](crate::Link) still works.
    #[error("{cause}; {cure}")]
    #[non_exhaustive]
    NamespacesForbidden {
        /// What was tried and refused.
        cause: String,
        /// What the user can do about it.
        cure: String,
    },

    /// A daemon did not start or stop as it should.
    #[error("the daemon of node {node} {problem}; it said: {}", if log.is_empty() { "nothing" } else { log })]
    #[non_exhaustive]
    Daemon {
        /// The daemon's node.
        node: u16,
        /// What it did instead.
        problem: String,
        /// What it wrote since it was last started.
        log: String,
    },

    /// The program to run on a node does not exist.
    #[error("{0}: command not found; check its name and PATH")]
    ProgramNotFound(String),

    /// The program to run on a node exists but cannot be executed.
    #[error("cannot run {program}: {cause}; check that it is an executable file")]
    #[non_exhaustive]
    ProgramNotExecutable {
        /// The program as it was named.
        program: String,
        /// What the kernel said.
        cause: String,
    },

    /// The process is not in a lab, or its lab has ended.
    #[error("not inside a running lab; start one with `mbcfctl lab` and try again from its shell")]
    NoLab,

    /// The system refused a step.
    #[error("cannot {action}: {cause}")]
    #[non_exhaustive]
    System {
        /// What was being done.
        action: String,
        /// What the system said.
        cause: String,
    },
}

/// Names the step that a failure belongs to.
pub(crate) trait Context<T> {
    /// `action` completes the sentence "cannot ...".
    fn trying_to(self, action: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for std::result::Result<T, E> {
    fn trying_to(self, action: impl Display) -> Result<T> {
        self.map_err(|cause| Error::System {
            action: action.to_string(),
            cause: cause.to_string(),
        })
    }
}
