//! SIGNAL (the guide's section 1.3.15).

use mbcf_proto::layout::signal::*;
use mbcf_proto::layout::{Invocation, Rights, SignalHeader};
use mbcf_proto::{Fault, Flags, Op};

use super::{Action, Model, record};

#[derive(Clone, Copy)]
pub struct Signal {
    /// As its owner set it up.
    pub header: SignalHeader,
    pub accepted: u32,
    /// Its handler has been called and has not returned.
    pub is_running: bool,
}

fn first_word(data: &[u8]) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|i| data.get(i).copied().unwrap_or(0)))
}

impl Model {
    pub(super) fn raise(&mut self, action: &Action) -> Result<u32, Fault> {
        if !action.addr.is_multiple_of(32) {
            return Err(Fault::Misaligned);
        }
        let mut signal = *self.signals.get(&action.addr).ok_or(Fault::BadSignal)?;
        let SignalHeader {
            kind,
            condition,
            dsp,
            uls,
            ..
        } = signal.header;
        let (invoke, all) = (kind & INVOKE_TYPE_MASK, &action.data[..]);
        let (handler, arg, data) = match (invoke, kind & DATAOP_TYPE_MASK) {
            (POLLING, NONW) | (ULS_INVOKE | DSP_BY_ULS, MEMW_OFFSET) => {
                return Err(Fault::BadSignal);
            }
            (POLLING | ULS_INVOKE | DSP_BY_ULS, _) => (uls, 0, all),
            (DSP_INVOKE, _) => (dsp, first_word(all), all),
            (SSP_INVOKE | MEMW_SSP, _) if all.len() >= 4 && first_word(all) < Self::HANDLERS => {
                (first_word(all).into(), first_word(&all[4..]), &all[4..])
            }
            _ => return Err(Fault::BadSignal),
        };
        if signal.is_running && matches!(condition, EVERY_TIME_BLK | FIRST_ONLY_BLK) {
            return Err(Fault::SignalBusy);
        }
        let stored_at = self.store(action, &signal.header, data)?;
        let runs = invoke != POLLING;
        if runs && (!signal.is_running || condition == EVERY_TIME_NONBLK) {
            self.invocations.push(Invocation {
                signal: action.addr,
                data: stored_at,
                handler,
                arg,
                kind: match action.flags.contains(Flags::ENROLL_ON_DEMAND) {
                    true => kind,
                    false => kind & !ENROLL_ON_DEMAND,
                },
                condition,
                len: data.len() as u32,
                node: self.sender.0,
                task: self.sender.1,
            });
        }
        (signal.accepted, signal.is_running) = (signal.accepted + 1, runs);
        self.signals.insert(action.addr, signal);
        Ok(if runs && self.blocks_signals { 2 } else { 1 })
    }

    /// The guide's table 19.
    fn store(&mut self, action: &Action, signal: &SignalHeader, data: &[u8]) -> Result<u64, Fault> {
        let record = record(
            self.sender,
            signal.kind & ENROLL_ON_DEMAND != 0,
            action.flags,
            data,
        );
        let (offset, bytes) = match (
            signal.kind & INVOKE_TYPE_MASK,
            signal.kind & DATAOP_TYPE_MASK,
        ) {
            (MEMW_SSP, _) => (action.addr2, data),
            (_, MEMW_OFFSET) => (action.addr2, &record[..]),
            (_, MEMW) => (0, &record[..]),
            (_, QUEW) => {
                return self
                    .queue(signal.address)?
                    .append(Op::Fifo, record)
                    .and(Ok(signal.address));
            }
            _ => return Ok(0),
        };
        if offset.saturating_add(bytes.len() as u64) > signal.size {
            return Err(Fault::TooLarge);
        }
        let buffer =
            self.memory
                .at(signal.address, offset as usize + bytes.len(), Rights::WRITE)?;
        buffer[offset as usize..].copy_from_slice(bytes);
        Ok(signal.address + offset)
    }
}
