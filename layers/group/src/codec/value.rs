//! The program's own values: states, operations and the values of collective calls.
//!
//! Postcard is small and keeps every distinction of serde's, but it does not describe itself. So it
//! cannot carry a field that is left out, nor a type that must look at its input to know what it is,
//! as those with `tag`, `untagged` and `flatten` do. Such a value travels as [`DESCRIBED`] and then
//! MessagePack with field names. Nothing leaves before it has been decoded once here.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::skipping::skips_a_field;
use crate::{Error, Result};

/// No value is sent as postcard that starts with this.
const DESCRIBED: &[u8] = b"\xffmbcf-msgpack\xff";

/// What follows is the reason why a state could not be encoded.
const UNENCODABLE: &[u8] = b"\xffmbcf-msgpack\xff\xc1";

/// Bytes that [`decode_value`] is known to accept.
pub(crate) fn encode_value<T: Serialize + DeserializeOwned>(value: &T) -> Result<Vec<u8>> {
    if !skips_a_field(value)
        && let Ok(bytes) = super::encode(value)
        && !bytes.starts_with(DESCRIBED)
        && super::decode::<T>(&bytes).is_ok()
    {
        return Ok(bytes);
    }
    let mut bytes = DESCRIBED.to_vec();
    // Serde's buffer for tagged types says that it is for people, so the format must agree.
    let serializer = rmp_serde::Serializer::new(&mut bytes).with_struct_map();
    (value.serialize(&mut serializer.with_human_readable())).map_err(Error::encoding)?;
    decode_value::<T>(&bytes)?;
    Ok(bytes)
}

pub(crate) fn decode_value<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    if let Some(reason) = bytes.strip_prefix(UNENCODABLE) {
        Err(Error::encoding(String::from_utf8_lossy(reason)))
    } else if let Some(described) = bytes.strip_prefix(DESCRIBED) {
        let deserializer = rmp_serde::Deserializer::from_read_ref(described);
        T::deserialize(&mut deserializer.with_human_readable()).map_err(Error::encoding)
    } else {
        super::decode(bytes)
    }
}

/// Bytes that [`decode_value`] refuses with this reason. MessagePack never uses their next byte.
pub(crate) fn unencodable(reason: &str) -> Vec<u8> {
    [UNENCODABLE, reason.as_bytes()].concat()
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::fmt::Debug;
    use std::net::Ipv4Addr;

    use mbcf_user::{Handle, Key, NodeId, TaskId};
    use serde::Deserialize;

    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Sparse {
        #[serde(default, skip_serializing_if = "String::is_empty")]
        note: String,
        number: u32,
        bytes: Vec<u8>,
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Tagged {
        Unit,
        Peer { at: Ipv4Addr, inbox: Handle },
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Untagged {
        Number(u64),
        Text(String),
    }

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Flat {
        #[serde(flatten)]
        rest: HashMap<String, u8>,
    }

    fn handle() -> Handle {
        Handle::new(NodeId(1), TaskId(2), Key(3), 4, 5)
    }

    #[track_caller]
    fn carry<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T) -> Vec<u8> {
        let bytes = encode_value(&value).unwrap();
        assert_eq!(decode_value::<T>(&bytes).unwrap(), value);
        bytes
    }

    #[test]
    fn plain_values_stay_postcard() {
        assert_eq!(
            carry((300_u32, "a".to_owned(), Some(None::<u8>))),
            [0xac, 2, 1, b'a', 1, 0]
        );
        assert_eq!(carry(handle()), handle().to_bytes());
    }

    #[test]
    fn serdes_attributes_work() {
        // As postcard, this one would decode without an error, into another value.
        let (note, bytes) = (String::new(), vec![7, 1, 9]);
        carry(vec![(
            1,
            Some(Sparse {
                note,
                number: 1,
                bytes,
            }),
        )]);
        let (at, inbox) = (Ipv4Addr::LOCALHOST, handle());
        carry(HashMap::from([
            (1_u128, Tagged::Unit),
            (u128::MAX, Tagged::Peer { at, inbox }),
        ]));
        carry([Untagged::Number(7), Untagged::Text("7".into())]);
        carry(Flat {
            rest: [("a".into(), 1)].into(),
        });
    }

    #[test]
    fn a_value_that_looks_like_the_other_format_is_not_taken_for_it() {
        carry(<[u8; 15]>::try_from(UNENCODABLE).unwrap());
    }

    #[test]
    fn a_value_that_cannot_come_back_is_refused_before_it_leaves() {
        #[derive(Serialize, Deserialize)]
        struct OneWay {
            #[serde(skip_serializing)]
            _needed: u8,
        }
        let error = encode_value(&OneWay { _needed: 1 }).unwrap_err();
        assert!(
            error.to_string().contains("missing field `_needed`"),
            "{error}"
        );
    }
}
