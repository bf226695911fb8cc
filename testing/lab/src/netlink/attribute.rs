//! Netlink attributes as a tree, so that a request reads like its layout.

use netlink_packet_core::{EmitWriter, Emitable, EncodeError, NLA_F_NESTED, Nla};

/// A type, then bytes, then further attributes. Most have only one or the other.
pub(super) struct Attribute {
    kind: u16,
    bytes: Vec<u8>,
    children: Vec<Attribute>,
}

impl Attribute {
    pub fn bytes(kind: u16, bytes: impl Into<Vec<u8>>) -> Self {
        let (bytes, children) = (bytes.into(), Vec::new());
        Self {
            kind,
            bytes,
            children,
        }
    }

    pub fn u32(kind: u16, value: u32) -> Self {
        Self::bytes(kind, value.to_ne_bytes())
    }

    pub fn text(kind: u16, text: &str) -> Self {
        Self::bytes(kind, [text.as_bytes(), b"\0"].concat())
    }

    pub fn nested(kind: u16, children: impl IntoIterator<Item = Self>) -> Self {
        Self::bytes(kind | NLA_F_NESTED, []).followed_by(children)
    }

    pub fn followed_by(mut self, children: impl IntoIterator<Item = Self>) -> Self {
        self.children.extend(children);
        self
    }
}

impl Nla for Attribute {
    fn kind(&self) -> u16 {
        self.kind
    }

    fn emit_value(&self, out: &mut EmitWriter<'_>) -> Result<(), EncodeError> {
        out.append(&self.bytes);
        self.children.emit_value(out)
    }
}
