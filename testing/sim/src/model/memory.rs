//! Regions, and the commands that act on their bytes.

use std::collections::BTreeMap;

use mbcf_proto::layout::Rights;
use mbcf_proto::{Fault, Op};

use super::Action;

#[derive(Default)]
pub struct Memory {
    pub regions: BTreeMap<u64, (Vec<u8>, Rights)>,
}

fn number(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .rev()
        .fold(0, |high, byte| high << 8 | u64::from(*byte))
}

fn store(bytes: &mut [u8], number: u64) {
    bytes.copy_from_slice(&number.to_le_bytes()[..bytes.len()]);
}

fn require(holds: bool, fault: Fault) -> Result<(), Fault> {
    holds.then_some(()).ok_or(fault)
}

impl Memory {
    pub fn at(&mut self, addr: u64, len: usize, needed: Rights) -> Result<&mut [u8], Fault> {
        let region = self.regions.range_mut(..=addr).next_back();
        let (start, (bytes, rights)) = region.ok_or(Fault::OutOfRange)?;
        let rest = bytes.get_mut((addr - start) as usize..);
        let bytes = rest
            .and_then(|rest| rest.get_mut(..len))
            .ok_or(Fault::OutOfRange)?;
        require(!rights.is_empty(), Fault::OutOfRange)?;
        require(rights.contains(needed), Fault::NoRights)?;
        Ok(bytes)
    }

    pub(super) fn write(&mut self, action: &Action) -> Result<(), Fault> {
        self.at(action.addr, action.len, Rights::WRITE)?
            .copy_from_slice(&action.data);
        Ok(())
    }

    pub(super) fn write_and_announce(&mut self, action: &Action) -> Result<(), Fault> {
        let adds = action.op == Op::WriteAdd;
        let (width, rights) = if adds {
            (8, Rights::ATOMIC)
        } else {
            (4, Rights::WRITE)
        };
        self.at(action.addr2, width, rights)?;
        require(action.addr2.is_multiple_of(width as u64), Fault::Misaligned)?;
        if action.len > 0 {
            self.write(action)?;
        }
        let word = self.at(action.addr2, width, rights)?;
        let before = if adds { number(word) } else { 0 };
        store(word, before.wrapping_add(action.addr3));
        Ok(())
    }

    /// The guide's table 21.
    pub(super) fn combine(&mut self, action: &Action) -> Result<(), Fault> {
        require(action.addr2 < 8, Fault::BadOpcode)?;
        let rights = if action.addr2 == 0 {
            Rights::READ
        } else {
            Rights::WRITE
        };
        for (byte, &b) in self
            .at(action.addr, action.len, rights)?
            .iter_mut()
            .zip(&action.data)
        {
            let a = *byte;
            *byte =
                [a, a & b, a | b, a ^ b, !a, !(a & b), !(a | b), !(a ^ b)][action.addr2 as usize];
        }
        Ok(())
    }

    /// The atomics. Returns the old bytes.
    pub(super) fn exchange(&mut self, action: &Action) -> Result<Vec<u8>, Fault> {
        let width = match (action.op, action.len) {
            (_, len @ (1 | 2 | 4 | 8)) => len,
            (Op::Swap, _) => 1,
            (Op::FetchAdd, len) if len % 4 == 0 => 4,
            _ => return Err(Fault::BadLength),
        };
        let target = self.at(action.addr, action.len, Rights::ATOMIC)?;
        require(action.addr.is_multiple_of(width as u64), Fault::Misaligned)?;
        let old = target.to_vec();
        for (word, data) in target.chunks_mut(width).zip(action.data.chunks(width)) {
            match action.op {
                Op::FetchAdd => store(word, number(word).wrapping_add(number(data))),
                Op::CmpSwap if number(word) != 0 => {}
                Op::CmpSwapAny if *word != action.addr3.to_le_bytes()[..width] => {}
                _ => word.copy_from_slice(data),
            }
        }
        Ok(old)
    }

    /// Returns 1 if every pixel won, and otherwise 2.
    pub(super) fn draw(&mut self, action: &Action) -> Result<u32, Fault> {
        let (pixel, colour) = if action.op == Op::ZbufPack24 {
            (8, 4)
        } else {
            (4, 1)
        };
        require(action.len.is_multiple_of(pixel), Fault::BadLength)?;
        self.at(action.addr, action.len / pixel * colour, Rights::WRITE)?;
        self.at(action.addr2, action.len / pixel * 4, Rights::WRITE)?;
        let mut status = 1;
        for (i, data) in action.data.chunks(pixel).enumerate() {
            let (z, shade) = data.split_at(pixel - colour);
            let depth = self.at(action.addr2 + i as u64 * 4, 4, Rights::WRITE)?;
            if number(z) >= number(depth) {
                store(depth, number(z));
                self.at(action.addr + (i * colour) as u64, colour, Rights::WRITE)?
                    .copy_from_slice(shade);
            } else {
                status = 2;
            }
        }
        Ok(status)
    }
}
