//! Atomic operations on the elements of a window.

use std::cmp::Ordering;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::fence;

use mbcf_shm::Span;
use zerocopy::{Immutable, IntoBytes, TryFromBytes};

use crate::Error;

/// The type of an element.
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
#[repr(u8)]
#[non_exhaustive]
#[expect(missing_docs, reason = "they are Rust's types")]
pub enum Datatype {
    I8,
    U8,
    I16,
    U16,
    I32,
    U32,
    I64,
    U64,
    F32,
    F64,
}

impl Datatype {
    /// The bytes of one element.
    pub fn size(self) -> usize {
        match self {
            Self::I8 | Self::U8 => 1,
            Self::I16 | Self::U16 => 2,
            Self::I32 | Self::U32 | Self::F32 => 4,
            Self::I64 | Self::U64 | Self::F64 => 8,
        }
    }

    /// Whether `operator` applies to it. Those on bits do not apply to floats.
    pub fn supports(self, operator: Operator) -> bool {
        use Operator::*;
        !(self.is_float() && matches!(operator, BitOr | BitAnd | BitXor | MaskedSwap))
    }

    pub(crate) fn is_float(self) -> bool {
        matches!(self, Self::F32 | Self::F64)
    }
}

/// What becomes of an element, given an operand and perhaps a comparand.
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable)]
#[repr(u8)]
#[non_exhaustive]
pub enum Operator {
    /// The lesser of the two.
    Min,
    /// The greater.
    Max,
    /// Their sum. Integers wrap.
    Sum,
    /// Their product. Integers wrap.
    Product,
    /// 1 if either is not zero, else 0.
    LogicalOr,
    /// 1 if neither is zero, else 0.
    LogicalAnd,
    /// Their bitwise or.
    BitOr,
    /// Their bitwise and.
    BitAnd,
    /// 1 if exactly one is zero, else 0.
    LogicalXor,
    /// Their bitwise exclusive or.
    BitXor,
    /// It stays as it is.
    Read,
    /// The operand.
    Write,
    /// The operand, if the comparand equals the element.
    SwapIfEqual,
    /// The operand, if the comparand differs from the element.
    SwapIfUnequal,
    /// The operand, if the comparand is at most the element.
    SwapIfAtMost,
    /// The operand, if the comparand is less than the element.
    SwapIfLess,
    /// The operand, if the comparand is at least the element.
    SwapIfAtLeast,
    /// The operand, if the comparand is greater than the element.
    SwapIfGreater,
    /// The operand's bits where the comparand's are set.
    MaskedSwap,
}

impl Operator {
    /// Whether it takes comparands.
    pub fn compares(self) -> bool {
        self as u8 >= Self::SwapIfEqual as u8
    }
}

/// An operation on consecutive elements, each of which changes atomically.
#[derive(Clone, Debug)]
pub struct Atomic {
    pub(crate) datatype: Datatype,
    pub(crate) operator: Operator,
    /// The operands, then any comparands.
    pub(crate) bytes: Vec<u8>,
}

impl Atomic {
    /// The most bytes that one operation covers.
    pub const MAX_BYTES: usize = 16 * 1024;

    /// Takes one operand for each element, and as many comparands if the operator compares.
    pub fn new(
        datatype: Datatype,
        operator: Operator,
        operands: &[u8],
        comparands: &[u8],
    ) -> Result<Self, Error> {
        let len = operands.len();
        let flaw = if !datatype.supports(operator) {
            "an operator on bits needs an integer type"
        } else if len > Self::MAX_BYTES || !len.is_multiple_of(datatype.size()) {
            "operands are whole elements, and 16 KiB at most"
        } else if comparands.len() != if operator.compares() { len } else { 0 } {
            "give a comparand for each operand if the operator compares, and otherwise none"
        } else {
            return Ok(Self {
                datatype,
                operator,
                bytes: [operands, comparands].concat(),
            });
        };
        Err(Error::Invalid(flaw))
    }

    pub(crate) fn len(&self) -> usize {
        self.bytes.len() >> u8::from(self.operator.compares())
    }

    /// Changes the elements of `target`, and appends their old values to `old`.
    pub(crate) fn apply(&self, target: Span<'_>, old: &mut Vec<u8>) {
        let size = self.datatype.size();
        let (operands, comparands) = self.bytes.split_at(self.len());
        for (offset, operand) in (0..).step_by(size).zip(operands.chunks(size)) {
            let comparand = word(comparands.get(offset..offset + size).unwrap_or_default());
            let change = |old| self.combine(old, word(operand), comparand);
            let before = update(target.split(offset).1.split(size).0, change);
            old.extend_from_slice(&before.to_le_bytes()[..size]);
        }
    }

    /// Works on elements as their bits, extended with zeros. Bits beyond the element's are dropped.
    fn combine(&self, old: u64, operand: u64, comparand: u64) -> u64 {
        use Operator::*;
        let kind = self.datatype;
        let is_set = |bits| order(kind, bits, 0) != Some(Ordering::Equal);
        let pick = |take: bool| if take { operand } else { old };
        let swap_if =
            |test: fn(Ordering) -> bool| pick(order(kind, comparand, old).is_some_and(test));
        let truth = |holds: bool| match kind {
            Datatype::F32 => f32::from(holds).to_bits().into(),
            Datatype::F64 => f64::from(holds).to_bits(),
            _ => holds.into(),
        };
        match (self.operator, kind) {
            (Min, _) => pick(order(kind, operand, old) == Some(Ordering::Less)),
            (Max, _) => pick(order(kind, operand, old) == Some(Ordering::Greater)),
            (Sum, Datatype::F32) => (single(old) + single(operand)).to_bits().into(),
            (Sum, Datatype::F64) => (f64::from_bits(old) + f64::from_bits(operand)).to_bits(),
            (Sum, _) => old.wrapping_add(operand),
            (Product, Datatype::F32) => (single(old) * single(operand)).to_bits().into(),
            (Product, Datatype::F64) => (f64::from_bits(old) * f64::from_bits(operand)).to_bits(),
            (Product, _) => old.wrapping_mul(operand),
            (LogicalOr, _) => truth(is_set(old) || is_set(operand)),
            (LogicalAnd, _) => truth(is_set(old) && is_set(operand)),
            (LogicalXor, _) => truth(is_set(old) != is_set(operand)),
            (BitOr, _) => old | operand,
            (BitAnd, _) => old & operand,
            (BitXor, _) => old ^ operand,
            (Read, _) => old,
            (Write, _) => operand,
            (SwapIfEqual, _) => swap_if(Ordering::is_eq),
            (SwapIfUnequal, _) => pick(order(kind, comparand, old) != Some(Ordering::Equal)),
            (SwapIfAtMost, _) => swap_if(Ordering::is_le),
            (SwapIfLess, _) => swap_if(Ordering::is_lt),
            (SwapIfAtLeast, _) => swap_if(Ordering::is_ge),
            (SwapIfGreater, _) => swap_if(Ordering::is_gt),
            (MaskedSwap, _) => operand & comparand | old & !comparand,
        }
    }
}

fn single(bits: u64) -> f32 {
    f32::from_bits(bits as u32)
}

fn order(kind: Datatype, left: u64, right: u64) -> Option<Ordering> {
    let signed = |bits: u64| (bits << (64 - 8 * kind.size())).cast_signed();
    match kind {
        Datatype::F32 => single(left).partial_cmp(&single(right)),
        Datatype::F64 => f64::from_bits(left).partial_cmp(&f64::from_bits(right)),
        Datatype::U8 | Datatype::U16 | Datatype::U32 | Datatype::U64 => Some(left.cmp(&right)),
        _ => Some(signed(left).cmp(&signed(right))),
    }
}

/// Up to eight bytes as a number.
pub(crate) fn word(bytes: &[u8]) -> u64 {
    let mut word = [0; 8];
    word[..bytes.len()].copy_from_slice(bytes);
    u64::from_le_bytes(word)
}

/// Uses the CPU's atomics, because the engine and the owner may be changing the same element.
/// Neither can do that atomically to a misaligned one, so there a plain copy serves.
///
/// An element that keeps its value is only loaded, and may lie in read-only memory.
fn update(element: Span<'_>, change: impl Fn(u64) -> u64) -> u64 {
    macro_rules! with {
        ($atomic:ident, $int:ty) => {
            element.$atomic(0).map(|atomic| {
                let changed =
                    |old: $int| Some(change(old.into()) as $int).filter(|new| *new != old);
                // Only a relaxed load is sure not to write.
                let (Ok(old) | Err(old)) = atomic.fetch_update(SeqCst, Relaxed, changed);
                fence(SeqCst);
                u64::from(old)
            })
        };
    }
    let aligned = match element.len() {
        1 => with!(u8_at, u8),
        2 => with!(u16_at, u16),
        4 => with!(u32_at, u32),
        _ => with!(u64_at, u64),
    };
    aligned.unwrap_or_else(|| {
        let old = word(&element.source().to_vec());
        let new = &change(old).to_le_bytes()[..element.len()];
        if word(new) != old {
            element.write(new);
        }
        old
    })
}

#[cfg(test)]
mod tests {
    use mbcf_shm::Block;
    use zerocopy::FromBytes;

    use super::Operator::*;
    use super::*;

    /// The new value, which must be the same whether or not the element is aligned.
    fn after<V>(datatype: Datatype, operator: Operator, [old, operand, comparand]: [V; 3]) -> V
    where
        V: FromBytes + IntoBytes + Immutable,
    {
        let comparand = if operator.compares() {
            comparand.as_bytes()
        } else {
            &[]
        };
        let atomic = Atomic::new(datatype, operator, operand.as_bytes(), comparand).unwrap();
        let [aligned, misaligned] = [0, 1].map(|offset| {
            let (block, mut fetched) = (Block::zeroed(16), Vec::new());
            let element = block.span().get(offset, size_of::<V>()).unwrap();
            element.write(old.as_bytes());
            atomic.apply(element, &mut fetched);
            assert_eq!(fetched, old.as_bytes());
            element.source().to_vec()
        });
        assert_eq!(aligned, misaligned);
        V::read_from_bytes(&aligned).unwrap()
    }

    #[test]
    fn operators_follow_the_element_type() {
        assert_eq!(after(Datatype::I8, Min, [1_i8, -1, 0]), -1);
        assert_eq!(after(Datatype::U8, Min, [1_u8, 255, 0]), 1);
        assert_eq!(after(Datatype::I16, Sum, [i16::MAX, 1, 0]), i16::MIN);
        assert_eq!(after(Datatype::I32, Product, [-3_i32, 5, 0]), -15);
        assert_eq!(after(Datatype::F32, Max, [-2.0_f32, -1.0, 0.0]), -1.0);
        assert_eq!(after(Datatype::F64, Sum, [0.5_f64, 0.25, 0.0]), 0.75);
        assert_eq!(after(Datatype::F64, LogicalOr, [-0.0_f64, 0.0, 0.0]), 0.0);
        assert_eq!(after(Datatype::F32, LogicalXor, [0.0_f32, 7.0, 0.0]), 1.0);
        assert_eq!(after(Datatype::I64, SwapIfLess, [0_i64, 9, -1]), 9);
        assert_eq!(after(Datatype::U64, SwapIfLess, [0, 9, u64::MAX]), 0);
        assert_eq!(
            after(Datatype::U16, MaskedSwap, [0x1234_u16, 0xabcd, 0x0ff0]),
            0x1bc4
        );
    }

    #[test]
    fn malformed_operations_are_refused() {
        assert!(Atomic::new(Datatype::F32, BitOr, &[0; 4], &[]).is_err());
        assert!(Atomic::new(Datatype::U32, Sum, &[0; 6], &[]).is_err());
        assert!(Atomic::new(Datatype::U32, SwapIfEqual, &[0; 4], &[]).is_err());
        assert!(Atomic::new(Datatype::U8, Sum, &[0; Atomic::MAX_BYTES + 1], &[]).is_err());
    }
}
