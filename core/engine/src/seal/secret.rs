//! A cluster's secrets, and how they are written.

use std::fmt;
use std::str::FromStr;

use hex::FromHex;
use hmac::{Hmac, Mac};
use sha2::Sha256;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

const LEN: usize = 32;

/// Random bytes that all nodes of a cluster share. Debug output hides them.
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Secret(pub [u8; LEN]);

/// Names a secret in frames and to operators, and gives nothing of it away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct SecretId(pub [u8; 4]);

/// Why a line is not a secret. It does not quote the line, which may be most of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BadSecret {
    /// The character at this place, counted from 1, is not a digit.
    #[error("character {0} is not a hexadecimal digit")]
    Digit(usize),
    /// It has this many digits.
    #[error("it has {0} digits, where a secret has 64")]
    Length(usize),
    /// Somebody has made it up.
    #[error("it is too regular to be random")]
    Regular,
}

impl Secret {
    /// Its name.
    pub fn id(&self) -> SecretId {
        let [a, b, c, d, ..] = self.derive("mbcf 2 id", &[]);
        SecretId([a, b, c, d])
    }

    /// Its line in a secret file.
    pub fn reveal(&self) -> String {
        hex::encode(self.0)
    }

    pub(crate) fn derive(&self, purpose: &str, context: &[u8]) -> [u8; 32] {
        let hmac = Hmac::<Sha256>::new_from_slice(&self.0).expect("HMAC takes any key");
        let hmac = hmac.chain_update(purpose).chain_update(context);
        hmac.finalize().into_bytes().into()
    }
}

impl FromStr for Secret {
    type Err = BadSecret;

    fn from_str(text: &str) -> Result<Self, BadSecret> {
        if let Some(place) = text.chars().position(|letter| !letter.is_ascii_hexdigit()) {
            return Err(BadSecret::Digit(place + 1));
        }
        let bytes = <[u8; LEN]>::from_hex(text).or(Err(BadSecret::Length(text.len())))?;
        // Random bytes have about 30 values. Fewer than one draw in 10¹² has 16 or less.
        let values = (0..=u8::MAX).filter(|value| bytes.contains(value));
        match values.count() > LEN / 2 {
            true => Ok(Self(bytes)),
            false => Err(BadSecret::Regular),
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Secret({})", self.id())
    }
}

impl fmt::Display for SecretId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", u32::from_be_bytes(self.0))
    }
}

/// A node's secrets, if it has any. The first seals its frames, and any of them opens a peer's.
///
/// It can cross shared memory, since any bytes are a valid value.
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Keyring {
    len: u8,
    secrets: [Secret; Self::CAPACITY],
}

impl Keyring {
    /// The most secrets in one.
    pub const CAPACITY: usize = 4;

    /// `None` if there are too many.
    pub fn new(secrets: &[Secret]) -> Option<Self> {
        let mut keyring = Self::default();
        let room = keyring.secrets.get_mut(..secrets.len())?;
        room.copy_from_slice(secrets);
        keyring.len = secrets.len() as u8;
        Some(keyring)
    }

    /// Overwrites the secrets with zeros, and keeps their number.
    pub(crate) fn blank(&mut self) {
        self.secrets.zero();
    }

    /// Its secrets, in order.
    pub fn secrets(&self) -> &[Secret] {
        &self.secrets[..usize::from(self.len).min(Self::CAPACITY)]
    }
}

impl Default for Keyring {
    fn default() -> Self {
        Self::new_zeroed()
    }
}

impl fmt::Debug for Keyring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.secrets().fmt(f)
    }
}
