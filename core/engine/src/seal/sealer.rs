//! From plain frames to sealed ones, and back.

use mbcf_proto::Life;
use mbcf_proto::frame::{BODY, Frame, Stamp, TRAILER, VERSION_OFFSET};
use mbcf_proto::link::{ETHERNET_HEADER, MAX_FRAME};
use mbcf_shm::Block;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::key::{Cache, Key, Nonce, Scope, Tag};
use super::store::Store;
use super::{Keyring, SecretId};

/// The version byte of a sealed frame.
pub const VERSION: u8 = 2;

/// The bytes that sealing adds to a frame.
pub const SEAL: usize = size_of::<Trailer>() - TRAILER;

/// The source's key and the target task lie here, and the target's key and the commands follow.
/// While the first two have changed places, all that is encrypted is in one piece.
const SOURCE_KEY: usize = 28;
const TEXT: usize = 32;

/// A plain frame's trailer with a secret's name in place of its CRC, and then the seal.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Trailer {
    epochs: [u8; 8],
    numbers: [u8; 20],
    secret: SecretId,
    lives: [[u8; 8]; 2],
    count: [u8; 8],
    tag: Tag,
}

/// Why a sealed frame was not opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// It is too short or too long to have a seal.
    Length,
    /// It names a secret that we do not have.
    Secret(SecretId),
    /// It was altered, or made without the secret.
    Tag,
}

/// One engine's means to seal and open frames.
pub struct Sealer {
    life: Life,
    /// The frames sealed so far. It is never reset, so no nonce comes twice in one life.
    count: u64,
    store: Store,
    /// Those of the stored secrets, in order.
    ids: Vec<SecretId>,
    cache: Cache,
}

impl Sealer {
    /// `None` if the keyring is empty. No other sealer may ever have been given the same `life`.
    pub fn new(keyring: &Keyring, life: Life) -> Option<Self> {
        keyring.secrets().first()?;
        let mut sealer = Self {
            life,
            count: 0,
            store: Store::new(),
            ids: Vec::with_capacity(Keyring::CAPACITY),
            cache: Cache::new(),
        };
        sealer.rekey(keyring);
        Some(sealer)
    }

    /// Changes the secrets. An empty keyring is ignored: a sealer never stops sealing.
    pub fn rekey(&mut self, keyring: &Keyring) {
        if keyring.secrets().is_empty() {
            return;
        }
        self.store.set(keyring);
        self.ids.clear();
        self.ids
            .extend(keyring.secrets().iter().map(|secret| secret.id()));
        self.cache.clear();
    }

    /// Keeps the secrets in `block` from now on. It must have room for a [`Keyring`].
    pub(crate) fn keep_secrets_in(&mut self, block: Block) {
        self.store.move_to(block);
    }

    /// Fills `sealed`, which is [`SEAL`] bytes longer than the frame `plain`, whose CRC is not
    /// read. `mac` is the address that it will be sent from, or zeros on a link without one.
    ///
    /// # Panics
    ///
    /// If `plain` is no frame, or `sealed` has another length.
    #[inline]
    pub fn seal(&mut self, plain: &[u8], mac: [u8; 6], target: Life, sealed: &mut [u8]) {
        sealed[..plain.len()].copy_from_slice(plain);
        sealed[VERSION_OFFSET] = VERSION;
        let (frame, trailer) = sealed.split_at_mut(plain.len() - TRAILER);
        let trailer = Trailer::mut_from_bytes(trailer).expect("there is room for the seal");
        self.count += 1;
        trailer.secret = self.ids[0];
        trailer.lives = [self.life, target].map(|life| life.0.to_le_bytes());
        trailer.count = self.count.to_le_bytes();

        let scope = trailer.scope();
        let key = self.cache.get(&scope).copied().unwrap_or_else(|| {
            let key = self.frame_key(&scope).expect("it has its own secret");
            self.cache.keep(&scope, key);
            key
        });
        exchange_fields(frame);
        let clear = trailer.clear_text(mac, frame);
        trailer.tag = key.encrypt(&trailer.nonce(), &clear, &mut frame[TEXT..]);
        exchange_fields(frame);
    }

    /// Checks and decrypts a frame that came from `mac`. `header` is what [`Frame::read`] made of
    /// the bytes `sealed`, and `room` holds the largest frame.
    #[inline]
    pub fn open<'r>(
        &mut self,
        header: &Frame<'_>,
        sealed: &[u8],
        mac: [u8; 6],
        room: &'r mut [u8],
    ) -> Result<Frame<'r>, Refusal> {
        let end = BODY + header.body.len();
        let rest = sealed.get(end..sealed.len().min(MAX_FRAME));
        let trailer = rest.and_then(|rest| Trailer::read_from_prefix(rest).ok());
        let (trailer, _padding) = trailer.ok_or(Refusal::Length)?;
        let scope = trailer.scope();
        let (key, is_new) = match self.cache.get(&scope) {
            Some(key) => (*key, false),
            None => (self.frame_key(&scope)?, true),
        };

        let frame = &mut room[..end];
        frame.copy_from_slice(&sealed[..end]);
        exchange_fields(frame);
        let clear = trailer.clear_text(mac, frame);
        if !key.decrypt(&trailer.nonce(), &clear, &mut frame[TEXT..], &trailer.tag) {
            return Err(Refusal::Tag);
        }
        exchange_fields(frame);
        // Only now, so that forgeries cannot push out the keys that are in use.
        if is_new {
            self.cache.keep(&scope, key);
        }
        let [source, target] = trailer.lives.map(|life| Life(u64::from_le_bytes(life)));
        let stamp = Stamp {
            source,
            target,
            count: u64::from_le_bytes(trailer.count),
        };
        Ok(header.opened(frame, stamp))
    }

    #[cold]
    fn frame_key(&self, scope: &Scope) -> Result<Key, Refusal> {
        let key = self.derive(scope.secret, "mbcf 2 key", scope.as_bytes());
        key.ok_or(Refusal::Secret(scope.secret))
    }

    /// The name of the secret that it seals with.
    pub(crate) fn own_secret(&self) -> SecretId {
        self.ids[0]
    }

    /// A key from the secret with this name, if it has that.
    pub(super) fn derive(&self, id: SecretId, purpose: &str, context: &[u8]) -> Option<Key> {
        let index = self.ids.iter().position(|name| *name == id)?;
        Some(self.store.derive(index, purpose, context).into())
    }
}

impl SecretId {
    /// The secret that a frame names, if it is sealed. `header` was read from `bytes`.
    pub fn of(header: &Frame<'_>, bytes: &[u8]) -> Option<Self> {
        let at = BODY + header.body.len() + std::mem::offset_of!(Trailer, secret);
        let id = Self(*bytes.get(at..)?.first_chunk()?);
        (bytes[VERSION_OFFSET] == VERSION).then_some(id)
    }
}

impl Trailer {
    #[inline]
    fn scope(&self) -> Scope {
        Scope {
            epochs: self.epochs,
            secret: self.secret,
            lives: zerocopy::transmute!(self.lives),
        }
    }

    #[inline]
    fn nonce(&self) -> Nonce {
        zerocopy::transmute!([self.lives[0], self.count])
    }

    /// What stays readable and is bound by neither the key nor the nonce. The fields of `frame`
    /// have changed places.
    #[inline]
    fn clear_text(&self, mac: [u8; 6], frame: &[u8]) -> [u8; 44] {
        let mut clear = [0; 44];
        clear[..6].copy_from_slice(&mac);
        clear[6..24].copy_from_slice(&frame[ETHERNET_HEADER..TEXT]);
        clear[24..].copy_from_slice(&self.numbers);
        clear
    }
}

#[inline]
fn exchange_fields(frame: &mut [u8]) {
    let (key, task) = frame[SOURCE_KEY..TEXT + 4].split_at_mut(4);
    key.swap_with_slice(task);
}
