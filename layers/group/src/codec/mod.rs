//! From values to bytes and back, in the postcard format.

mod skipping;
mod value;

use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Error, Result};
pub(crate) use value::{decode_value, encode_value, unencodable};

pub(crate) fn encode(value: &(impl Serialize + ?Sized)) -> Result<Vec<u8>> {
    postcard::to_extend(value, Vec::new()).map_err(Error::encoding)
}

/// The format does not describe itself, so bytes left over are the one sign of a wrong type.
pub(crate) fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Ok(value),
        Ok(_) => Err(Error::encoding("it is too long for its type")),
        Err(error) => Err(Error::encoding(error)),
    }
}

/// Bytes that are cheap to clone, and are encoded in one piece.
#[derive(Clone, Debug)]
pub(crate) struct Bytes(Arc<[u8]>);

impl<T: Into<Arc<[u8]>> + AsRef<[u8]>> From<T> for Bytes {
    fn from(bytes: T) -> Self {
        Self(bytes.into())
    }
}

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self)
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&[u8]>::deserialize(deserializer).map(Self::from)
    }
}
