//! The data that an operation sends.

use std::borrow::Cow;
use std::fmt;

use mbcf_shm::Source;

use crate::Slice;

/// The data that an operation sends.
///
/// Ordinary bytes are copied before the call returns. A [`Slice`] of a region is not: leave it
/// unchanged until the operation has completed.
#[derive(Clone)]
pub struct Data<'a>(pub(crate) Payload<'a>);

#[derive(Clone)]
pub(crate) enum Payload<'a> {
    Bytes(Cow<'a, [u8]>),
    Word([u8; 8], u8),
    Exported(Slice),
    /// Bytes that are copied like ordinary ones, but that others may be writing.
    Shared(Source<'a>),
}

impl<'a, T: AsRef<[u8]> + ?Sized> From<&'a T> for Data<'a> {
    #[inline]
    fn from(bytes: &'a T) -> Self {
        Self(Payload::Bytes(Cow::Borrowed(bytes.as_ref())))
    }
}

impl From<Vec<u8>> for Data<'_> {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Payload::Bytes(Cow::Owned(bytes)))
    }
}

impl From<Slice> for Data<'_> {
    #[inline]
    fn from(slice: Slice) -> Self {
        Self(Payload::Exported(slice))
    }
}

#[doc(hidden)]
impl<'a> Data<'a> {
    /// Bytes of which no slice may be made, as others can write them.
    #[inline]
    pub fn shared(source: Source<'a>) -> Self {
        Self(Payload::Shared(source))
    }
}

impl fmt::Debug for Data<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Data(..)")
    }
}

mod sealed {
    pub trait Widen: Copy {
        fn widen(self) -> u64;
    }
}

/// An integer that atomics work on: `u8`, `u16`, `u32` or `u64`. As data it is little-endian.
pub trait Word: sealed::Widen + Into<Data<'static>> {}

macro_rules! words {
    ($($int:ty),*) => {$(
        impl Word for $int {}
        impl From<$int> for Data<'_> {
            #[inline]
            fn from(word: $int) -> Self {
                Self(Payload::Word(u64::from(word).to_le_bytes(), size_of::<$int>() as u8))
            }
        }
        impl sealed::Widen for $int {
            #[inline]
            fn widen(self) -> u64 {
                self.into()
            }
        }
    )*};
}
words!(u8, u16, u32, u64);

impl Payload<'_> {
    #[inline]
    pub fn slice(&self) -> Option<Slice> {
        match self {
            Self::Exported(slice) => Some(*slice),
            Self::Bytes(_) | Self::Word(..) | Self::Shared(_) => None,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::Word(_, len) => usize::from(*len),
            Self::Exported(slice) => slice.len(),
            Self::Shared(source) => source.len(),
        }
    }

    /// What must be copied, unless the data lies in a region.
    #[inline]
    pub fn source(&self) -> Option<Source<'_>> {
        match self {
            Self::Bytes(bytes) => Some(Source::from(&**bytes)),
            Self::Word(bytes, len) => bytes.get(..usize::from(*len)).map(Source::from),
            Self::Shared(source) => Some(*source),
            Self::Exported(_) => None,
        }
    }
}
