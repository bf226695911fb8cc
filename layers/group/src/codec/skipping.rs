//! Finds out whether `skip_serializing_if` leaves a field out of a value.
//!
//! Postcard would write such a value without complaint, and might read it back as another.

use std::fmt::Error;

use serde::ser::{self, Serialize, Serializer};

/// Also true if the value refuses to be serialised at all.
pub(super) fn skips_a_field(value: &impl Serialize) -> bool {
    value.serialize(Walk).is_err()
}

/// Visits all of a value, writes nothing, and fails at a field that is skipped.
struct Walk;

type Visited<T = ()> = Result<T, Error>;

/// Methods that ignore their arguments, and return `$result`.
macro_rules! ignore {
    ($result:expr => $type:ty: $($method:ident($($argument:ty),*))*) => {
        $(fn $method(self, $(_: $argument),*) -> Visited<$type> {
            Ok($result)
        })*
    };
}

/// Methods that visit their last argument.
macro_rules! visit {
    ($this:ty: $($method:ident($($argument:ty),*))*) => {
        $(fn $method<T: Serialize + ?Sized>(self: $this, $(_: $argument,)* value: &T) -> Visited {
            value.serialize(Walk)
        })*
    };
}

/// The traits for a value's parts.
macro_rules! parts {
    ($($trait:ident { $($items:tt)* })*) => {
        $(impl ser::$trait for Walk {
            type Ok = ();
            type Error = Error;
            $($items)*
            ignore!(() => (): end());
        })*
    };
}

type Name = &'static str;

impl Serializer for Walk {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    ignore! { () => ():
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
        serialize_bool(bool) serialize_f32(f32) serialize_f64(f64) serialize_char(char)
        serialize_str(&str) serialize_bytes(&[u8]) serialize_none() serialize_unit()
        serialize_unit_struct(Name) serialize_unit_variant(Name, u32, Name)
    }
    ignore! { Self => Self:
        serialize_seq(Option<usize>) serialize_map(Option<usize>) serialize_tuple(usize)
        serialize_tuple_struct(Name, usize) serialize_tuple_variant(Name, u32, Name, usize)
        serialize_struct(Name, usize) serialize_struct_variant(Name, u32, Name, usize)
    }
    visit! { Self:
        serialize_some() serialize_newtype_struct(Name) serialize_newtype_variant(Name, u32, Name)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

parts! {
    SerializeSeq { visit!(&mut Self: serialize_element()); }
    SerializeTuple { visit!(&mut Self: serialize_element()); }
    SerializeTupleStruct { visit!(&mut Self: serialize_field()); }
    SerializeTupleVariant { visit!(&mut Self: serialize_field()); }
    SerializeMap { visit!(&mut Self: serialize_key() serialize_value()); }
    SerializeStruct {
        visit!(&mut Self: serialize_field(Name));
        fn skip_field(&mut self, _: Name) -> Visited { Err(Error) }
    }
    SerializeStructVariant {
        visit!(&mut Self: serialize_field(Name));
        fn skip_field(&mut self, _: Name) -> Visited { Err(Error) }
    }
}
