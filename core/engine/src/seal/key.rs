//! The key of one direction of one channel, and the cipher that it drives.

use aegis::aegis128l::Aegis128L;
use aegis::aegis128x2::Aegis128X2;
use zerocopy::{Immutable, IntoBytes};

use super::SecretId;

/// Up to this many bytes, the narrow cipher's shorter start counts for more than the wide one's
/// speed: it halves the cost of a small frame, and the wide one that of a jumbo frame.
const SHORT: usize = 512;

/// Keys that are kept. Any other takes about as long to derive as a small frame takes to send.
const KEPT: usize = 512;

pub(crate) type Nonce = [u8; 16];
pub(crate) type Tag = [u8; 16];

/// All that a key depends on. Each field is copied from the frame.
#[derive(Clone, Copy, Default, PartialEq, Eq, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Scope {
    pub epochs: [u8; 8],
    pub secret: SecretId,
    pub lives: [u8; 16],
}

impl Scope {
    /// Epochs count up and lives are random, so a sum spreads well. The factor keeps a channel's
    /// two directions apart.
    #[inline]
    fn slot(&self) -> usize {
        let word = |bytes: &[u8], at| usize::from(u16::from_le_bytes([bytes[at], bytes[at + 1]]));
        let epochs = 3 * word(&self.epochs, 0) + 2 * word(&self.epochs, 4);
        (epochs + word(&self.lives, 0)) % KEPT
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Key {
    narrow: [u8; 16],
    wide: [u8; 16],
}

impl From<[u8; 32]> for Key {
    fn from(material: [u8; 32]) -> Self {
        let [narrow, wide] = zerocopy::transmute!(material);
        Self { narrow, wide }
    }
}

impl Key {
    #[inline]
    pub fn encrypt(&self, nonce: &Nonce, clear: &[u8], text: &mut [u8]) -> Tag {
        match text.len() <= SHORT {
            true => Aegis128L::new(&self.narrow, nonce).encrypt_in_place(text, clear),
            false => Aegis128X2::new(&self.wide, nonce).encrypt_in_place(text, clear),
        }
    }

    /// Returns whether the tag is right. If not, `text` is rubbish.
    #[inline]
    pub fn decrypt(&self, nonce: &Nonce, clear: &[u8], text: &mut [u8], tag: &Tag) -> bool {
        let verdict = match text.len() <= SHORT {
            true => Aegis128L::new(&self.narrow, nonce).decrypt_in_place(text, tag, clear),
            false => Aegis128X2::new(&self.wide, nonce).decrypt_in_place(text, tag, clear),
        };
        verdict.is_ok()
    }
}

/// The keys that were used last. Its size is fixed, so a peer costs nothing here.
pub(crate) struct Cache(Box<[Option<(Scope, Key)>]>);

impl Cache {
    pub fn new() -> Self {
        Self(vec![None; KEPT].into())
    }

    #[inline]
    pub fn get(&self, scope: &Scope) -> Option<&Key> {
        let (known, key) = self.0[scope.slot()].as_ref()?;
        (known == scope).then_some(key)
    }

    pub fn keep(&mut self, scope: &Scope, key: Key) {
        self.0[scope.slot()] = Some((*scope, key));
    }

    pub fn clear(&mut self) {
        self.0.fill(None);
    }
}
