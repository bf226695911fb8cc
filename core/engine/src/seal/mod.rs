//! Encrypts and authenticates MBCF frames under a cluster's secret.
//!
//! A [`Sealer`] turns the frames that an engine makes into sealed ones, and back. It proves that a
//! frame was made by a holder of the secret. Whether the frame is new is for the engine to judge,
//! by its [`Stamp`](mbcf_proto::frame::Stamp). `docs/protocol.md` gives the format.

mod key;
mod sealer;
mod secret;
mod store;
mod stream;

pub use sealer::{Refusal, SEAL, Sealer, VERSION};
pub use secret::{BadSecret, Keyring, Secret, SecretId};
pub use store::erasing_stack;
pub(crate) use stream::StreamKey;

#[cfg(test)]
mod tests;
