//! LOGICALop.
//!
//! On one aligned word it is atomic against the target's own atomics. Longer ranges are combined
//! a block at a time in vector registers, as the target's own plain loop would.

use mbcf_proto::layout::Rights;
use mbcf_proto::{Fault, Logic};
use mbcf_shm::wake::Events;
use mbcf_shm::{Source, Span};

use super::atomic::{Change, is_word, operand};
use super::{Call, Outcome};

/// The bytes combined at a time: four vectors of AVX2, which stay in registers.
const BLOCK: usize = 128;

pub(super) fn combine<'a>(call: &Call<'a>) -> Result<Outcome<'a>, Fault> {
    let request = call.request;
    let logic = Logic::from_code(request.addr2).ok_or(Fault::BadOpcode)?;
    if logic == Logic::Nop {
        call.part(Rights::READ)?;
        return Ok(call.success(Events::empty()));
    }
    let (target, data) = (call.part(Rights::WRITE)?, call.data);
    if is_word(request.len) && request.is_whole() && request.addr.is_multiple_of(request.len) {
        on_word(logic, target, operand(data))?;
    } else {
        match logic {
            Logic::Nop => {}
            Logic::And => on_bytes(target, data, |a, b| a & b),
            Logic::Or => on_bytes(target, data, |a, b| a | b),
            Logic::Xor => on_bytes(target, data, |a, b| a ^ b),
            Logic::Not => on_bytes(target, data, |a, _| !a),
            Logic::Nand => on_bytes(target, data, |a, b| !(a & b)),
            Logic::Nor => on_bytes(target, data, |a, b| !(a | b)),
            Logic::Xnor => on_bytes(target, data, |a, b| !(a ^ b)),
        }
    }
    Ok(call.success(Events::WRITE))
}

fn on_word(logic: Logic, word: Span<'_>, data: u64) -> Result<u64, Fault> {
    match logic {
        Logic::Nop => Change::Or.apply(word, 0),
        Logic::And => Change::And.apply(word, data),
        Logic::Or => Change::Or.apply(word, data),
        Logic::Xor => Change::Xor.apply(word, data),
        Logic::Not => Change::Xor.apply(word, !0),
        Logic::Nand => Change::Nand.apply(word, data),
        Logic::Xnor => Change::Xor.apply(word, !data),
        // No instruction does NOR. A retry means that the owner changed the word meanwhile.
        Logic::Nor => loop {
            let old = operand(word.source());
            if Change::SwapIf(old).apply(word, !(old | data))? == old {
                return Ok(old);
            }
        },
    }
}

#[inline]
fn on_bytes(target: Span<'_>, data: Source<'_>, combine: impl Fn(u8, u8) -> u8) {
    let mut at = 0;
    while let (Some(old), Some(with)) = (
        target.source().value::<[u8; BLOCK]>(at),
        data.value::<[u8; BLOCK]>(at),
    ) {
        let new: [u8; BLOCK] = std::array::from_fn(|i| combine(old[i], with[i]));
        target.put(at, &new);
        at += BLOCK;
    }
    while let (Some(old), Some(with)) = (target.source().value(at), data.value(at)) {
        target.put(at, &combine(old, with));
        at += 1;
    }
}
