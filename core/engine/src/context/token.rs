//! Numbers that only their receiver can know, and so quote.
//!
//! A question carries a token in one of its epochs, and the answer carries it back. That shows the
//! answer to be new and the address to be real, while the asker remembers nothing.

use std::hash::{Hash, Hasher};

use mbcf_proto::Epoch;
use mbcf_proto::link::Address;
use siphasher::sip::SipHasher24;

use crate::context::Context;

impl Context {
    /// The token for a question to `address`. It is good for as long as `token_scope` is the same.
    pub fn token(&self, address: Address, token_scope: impl Hash) -> Epoch {
        let [first, second] = self.config.entropy.token_key;
        let mut hasher = SipHasher24::new_with_keys(first, second);
        (address, token_scope).hash(&mut hasher);
        Epoch((hasher.finish() as u32).max(1))
    }

    /// The same for a question that is broadcast on Ethernet, where any station may answer it.
    pub fn open_token(&self, address: Address, token_scope: impl Hash) -> Epoch {
        match address {
            Address::Mac(..) => self.token(Address::BROADCAST, token_scope),
            _ => self.token(address, token_scope),
        }
    }
}
