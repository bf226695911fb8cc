//! Our own commands on a channel: putting them in frames, and closing them as the peer answers.

mod inject;
mod issue;
mod unacked;

pub(super) use unacked::{REPLY_CREDIT, Unacked};
