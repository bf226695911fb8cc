//! Enums of reasons, which operators see listed in counters and reports.

/// Declares an error enum from a table, and `ALL`, which lists its variants in order. Each one's text
/// is both its message and the start of its documentation. A middle column becomes a method.
macro_rules! reasons {
    (
        $(#[$doc:meta])* pub enum $name:ident;
        $($(#[$note:meta])* $variant:ident = $code:literal, $text:literal;)*
    ) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
        #[non_exhaustive]
        pub enum $name {
            $(#[doc = $text] #[doc = ""] $(#[$note])* #[error($text)] $variant = $code,)*
        }

        impl $name {
            /// Every one.
            pub const ALL: &[Self] = &[$(Self::$variant),*];
        }
    };
    (
        $(#[$doc:meta])* pub enum $name:ident;
        $(#[$method_doc:meta])* pub fn $method:ident(self) -> $type:ty;
        $($variant:ident = $code:literal, $value:expr, $text:literal;)*
    ) => {
        reasons! { $(#[$doc])* pub enum $name; $($variant = $code, $text;)* }

        impl $name {
            $(#[$method_doc])*
            pub fn $method(self) -> $type {
                match self {
                    $(Self::$variant => $value,)*
                }
            }
        }
    };
}

pub(crate) use reasons;
