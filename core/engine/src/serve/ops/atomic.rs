//! SWAP, CMP_SWAP and FETCH_ADD, done with the CPU's own atomic instructions.

use std::sync::atomic::Ordering::SeqCst;

use mbcf_proto::Fault;
use mbcf_proto::layout::Rights;
use mbcf_shm::wake::Events;
use mbcf_shm::{Source, Span};

use super::{Call, Outcome};

/// A read-modify-write of one word.
#[derive(Clone, Copy)]
pub(super) enum Change {
    Swap,
    SwapIf(u64),
    Add,
    And,
    Or,
    Xor,
    Nand,
}

impl Change {
    /// Applies the change to `word`, whose length is its width, and returns the old value.
    #[inline]
    pub fn apply(self, word: Span<'_>, operand: u64) -> Result<u64, Fault> {
        macro_rules! on {
            ($atomic:ident, $int:ty) => {{
                let word = word.$atomic(0).ok_or(Fault::Misaligned)?;
                let operand = operand as $int;
                u64::from(match self {
                    Self::Swap => word.swap(operand, SeqCst),
                    Self::SwapIf(expected) => word
                        .compare_exchange(expected as $int, operand, SeqCst, SeqCst)
                        .unwrap_or_else(|found| found),
                    Self::Add => word.fetch_add(operand, SeqCst),
                    Self::And => word.fetch_and(operand, SeqCst),
                    Self::Or => word.fetch_or(operand, SeqCst),
                    Self::Xor => word.fetch_xor(operand, SeqCst),
                    Self::Nand => word.fetch_nand(operand, SeqCst),
                })
            }};
        }
        Ok(match word.len() {
            1 => on!(u8_at, u8),
            2 => on!(u16_at, u16),
            4 => on!(u32_at, u32),
            8 => on!(u64_at, u64),
            _ => return Err(Fault::BadLength),
        })
    }
}

pub(super) fn is_word(len: u64) -> bool {
    matches!(len, 1 | 2 | 4 | 8)
}

/// The first eight bytes or fewer, as a number.
#[inline]
pub(super) fn operand(data: Source<'_>) -> u64 {
    let mut bytes = [0; 8];
    data.read(&mut bytes);
    u64::from_le_bytes(bytes)
}

/// A swap of 1, 2, 4 or 8 bytes is one atomic. Any other goes by the widest words that its
/// address and length allow.
#[inline]
pub(super) fn swap<'a>(call: &Call<'a>, scratch: &'a mut [u8]) -> Result<Outcome<'a>, Fault> {
    let (addr, len) = (call.request.addr, call.request.len);
    let width = if is_word(len) {
        len
    } else {
        1 << (addr | len | 8).trailing_zeros()
    };
    each_word(call, width, Change::Swap, scratch)
}

#[inline]
pub(super) fn compare_swap<'a>(
    call: &Call<'a>,
    expected: u64,
    scratch: &'a mut [u8],
) -> Result<Outcome<'a>, Fault> {
    if !is_word(call.request.len) {
        return Err(Fault::BadLength);
    }
    each_word(call, call.request.len, Change::SwapIf(expected), scratch)
}

/// 1, 2, 4 or 8 bytes are one integer. Anything longer is a vector of 32-bit words.
#[inline]
pub(super) fn fetch_add<'a>(call: &Call<'a>, scratch: &'a mut [u8]) -> Result<Outcome<'a>, Fault> {
    let len = call.request.len;
    each_word(
        call,
        if is_word(len) { len } else { 4 },
        Change::Add,
        scratch,
    )
}

#[inline]
fn each_word<'a>(
    call: &Call<'a>,
    width: u64,
    change: Change,
    scratch: &'a mut [u8],
) -> Result<Outcome<'a>, Fault> {
    call.check_units(width)?;
    let mut words = call.part(Rights::ATOMIC)?;
    if !call.request.addr.is_multiple_of(width) {
        return Err(Fault::Misaligned);
    }
    let (old, mut data) = (&mut scratch[..words.len()], call.data);
    for old in old.chunks_exact_mut(width as usize) {
        let (word, input);
        (word, words) = words.split(old.len());
        (input, data) = data.split(old.len());
        let value = change.apply(word, operand(input))?.to_le_bytes();
        Source::from(&value[..]).read(old);
    }
    Ok(Outcome::new(1, Events::WRITE).returning(&*old))
}
