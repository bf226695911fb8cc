//! Values as bytes: little-endian fields in order, and a leading byte for an enum's variant.

use mbcf_proto::{Key, NodeId, TaskId};

/// A value that travels between a task and its daemon, or between daemons.
pub trait Codec: Sized {
    /// Appends it.
    fn put(&self, out: &mut Vec<u8>);

    /// Reads one off the front of untrusted bytes.
    fn take(input: &mut &[u8]) -> Option<Self>;

    /// Its bytes.
    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.put(&mut out);
        out
    }

    /// Reads one that fills `bytes`.
    fn decode(mut bytes: &[u8]) -> Option<Self> {
        Self::take(&mut bytes).filter(|_| bytes.is_empty())
    }
}

macro_rules! integers {
    ($($int:ty),*) => {$(
        impl Codec for $int {
            fn put(&self, out: &mut Vec<u8>) {
                out.extend(self.to_le_bytes());
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                let (bytes, rest) = input.split_first_chunk()?;
                *input = rest;
                Some(Self::from_le_bytes(*bytes))
            }
        }
    )*};
}
integers!(u8, u16, u32, u64);

/// Implements [`Codec`] for a struct, given its fields and any check that a value must pass.
macro_rules! structure {
    ($name:ident: $($field:tt),* $(; $is_valid:expr)?) => {
        impl $crate::Codec for $name {
            fn put(&self, out: &mut Vec<u8>) {
                $($crate::Codec::put(&self.$field, out);)*
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: $crate::Codec::take(input)?),* })$(.filter($is_valid))?
            }
        }
    };
}

/// Implements [`Codec`] for an enum, given each variant's code and fields.
macro_rules! variants {
    ($name:ident: $($code:literal => $variant:ident $(($one:ident))? $({$($field:ident),*})?,)*) => {
        impl $crate::Codec for $name {
            fn put(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$variant $(($one))? $({$($field),*})? => {
                        out.push($code);
                        $($crate::Codec::put($one, out);)?
                        $($($crate::Codec::put($field, out);)*)?
                    })*
                }
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                match <u8 as $crate::Codec>::take(input)? {
                    $($code => {
                        $(let $one = $crate::Codec::take(input)?;)?
                        $($(let $field = $crate::Codec::take(input)?;)*)?
                        Some(Self::$variant $(($one))? $({$($field),*})?)
                    })*
                    _ => None,
                }
            }
        }
    };
}
pub(crate) use {structure, variants};

structure!(TaskId: 0);
structure!(Key: 0);

impl Codec for NodeId {
    fn put(&self, out: &mut Vec<u8>) {
        (self.0 as u16).put(out);
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        u16::take(input).map(|node| Self(node.into()))
    }
}

impl Codec for bool {
    fn put(&self, out: &mut Vec<u8>) {
        out.push((*self).into());
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        u8::take(input)
            .filter(|byte| *byte < 2)
            .map(|byte| byte == 1)
    }
}

impl<T: Codec> Codec for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        match bool::take(input)? {
            true => T::take(input).map(Some),
            false => Some(None),
        }
    }
}

/// A list has no count: it comes last, and runs to the end of the message.
impl<T: Codec> Codec for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.iter().for_each(|value| value.put(out));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        std::iter::from_fn(|| (!input.is_empty()).then(|| T::take(input))).collect()
    }
}
