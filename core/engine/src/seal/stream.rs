//! Seals the frames of one stream.

use mbcf_proto::stream::{Header, Offer};
use mbcf_proto::{Life, Serial};

use super::key::{Key, Nonce, Tag};
use super::{Sealer, SecretId};

/// The cookie is fresh for the reader, and the life and number for the writer. So neither can be
/// made to use a key twice, and the count of frames will do as the nonce.
pub(crate) struct StreamKey {
    key: Key,
    count: u128,
}

impl StreamKey {
    /// `None` if the offer names a secret that the sealer does not have.
    pub fn new(sealer: &Sealer, offer: &Offer, writer: Life, number: Serial) -> Option<Self> {
        let (writer, number) = (writer.0.to_le_bytes(), number.0.to_le_bytes());
        let scope = [&offer.cookie[..], &writer, &number].concat();
        let key = sealer.derive(SecretId(offer.secret), "mbcf 2 stream", &scope)?;
        Some(Self { key, count: 0 })
    }

    /// Encrypts the next frame where it lies, and puts its tag in the header.
    pub fn seal(&mut self, frame: &mut [u8]) {
        let (header, text) = frame.split_at_mut(Header::SEALED);
        let nonce = self.next_nonce();
        let tag = self.key.encrypt(&nonce, &header[Header::COVERED..], text);
        header[..tag.len()].copy_from_slice(&tag);
        // The CRC is of the plain commands, and so would tell of them.
        header[tag.len()..Header::COVERED].fill(0);
    }

    /// Decrypts the next frame where it lies. Returns whether its tag is right.
    pub fn open(&mut self, frame: &mut [u8]) -> bool {
        let (header, text) = frame.split_at_mut(Header::SEALED);
        let tag: &Tag = header.first_chunk().expect("a header starts with its tag");
        let nonce = self.next_nonce();
        self.key
            .decrypt(&nonce, &header[Header::COVERED..], text, tag)
    }

    fn next_nonce(&mut self) -> Nonce {
        self.count += 1;
        self.count.to_le_bytes()
    }
}
