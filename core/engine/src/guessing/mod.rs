//! Bounds the rate at which a task's key can be guessed.
//!
//! A throttle that only slowed refusals would bound nothing: a guesser sends thousands at once,
//! or asks for no answer. So a guess that is over the limit is never compared with the key.
//!
//! The sender's engine knows the user, and [`Tries`] rations each one's keys for each target. That
//! is tight, and touches no other user. The target cannot tell users apart, so its [`Watch`] is
//! loose enough that they do not reach it. It is there for senders that make their own frames.

mod tries;
mod watch;

pub(crate) use tries::Tries;
pub(crate) use watch::Watch;
