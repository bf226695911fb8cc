//! Random operations on an arena, of which some are flawed.

use fastrand::Rng;
use mbcf_proto::layout::Descriptor;
use mbcf_proto::{Flags, Op};

use crate::model::{Action, Model};

// An arena by offset: a large region, a small one right behind it whose rights keep changing, and
// one for queues and signals.
pub const LARGE: usize = 0x2_8000;
pub const SMALL_AT: u64 = LARGE as u64;
pub const SMALL: usize = 0x1000;
pub const STRUCTURES_AT: u64 = 0x4_0000;
pub const FIFO_AT: u64 = STRUCTURES_AT;
pub const STREAM_AT: u64 = STRUCTURES_AT + 0x40;
pub const BLANK_AT: u64 = STRUCTURES_AT + 0x80;
pub const SIGNALS_AT: [u64; 3] = [
    STRUCTURES_AT + 0x100,
    STRUCTURES_AT + 0x140,
    STRUCTURES_AT + 0x180,
];

const OPS: &[Op] = {
    use Op::*;
    &[
        Nop,
        Write,
        BlkWrite,
        WriteFlag,
        WriteAdd,
        Read,
        Swap,
        CmpSwap,
        CmpSwapAny,
        FetchAdd,
        Logical,
        ZbufPack,
        ZbufPack24,
        Fifo,
        FifoEager,
        FifoRetry,
        Stream,
        StreamEager,
        StreamRetry,
        StreamRead,
        Signal,
        Signal,
        Signal,
    ]
};

fn rarely(random: &mut Rng) -> bool {
    random.u8(..12) == 0
}

/// Mostly short, and often near the size at which a frame or a record is full.
fn length(random: &mut Rng) -> usize {
    match random.u8(..64) {
        0 => random.usize(..80_000),
        1 => random.usize(65_530..65_540),
        2..8 => random.usize(..12_000),
        8..24 => random.choice([256, 512, 600, 1512, 9012]).unwrap() - random.usize(64..140),
        24..40 => 1 << random.u8(..4),
        _ => random.usize(..40),
    }
}

/// An offset for `len` bytes. Half lie close together, so that the order of operations shows.
fn place(random: &mut Rng, len: usize, align: u64) -> u64 {
    let offset = match random.u8(..16) {
        0 => SMALL_AT - random.u64(..=len as u64 + 8),
        1..4 => SMALL_AT + random.u64(..SMALL as u64 + 64),
        4..8 => random.u64(..(LARGE - len) as u64),
        _ => random.u64(..256),
    };
    if rarely(random) {
        offset
    } else {
        offset / align * align
    }
}

fn structure(random: &mut Rng, offset: u64) -> u64 {
    if rarely(random) {
        random.choice([offset + 4, BLANK_AT]).unwrap()
    } else {
        offset
    }
}

pub fn action(random: &mut Rng, base: u64, model: &Model) -> Action {
    let op = match random.u8(..64) {
        0 => random
            .choice([Op::Update, Op::Invalidate, Op::Migration, Op::WriteCtx])
            .unwrap(),
        _ => OPS[random.usize(..OPS.len())],
    };
    let len = match op {
        Op::Nop => 0,
        _ if rarely(random) => length(random),
        Op::CmpSwap | Op::CmpSwapAny => 1 << random.u8(..4),
        Op::FetchAdd if random.bool() => 1 << random.u8(..4),
        Op::FetchAdd | Op::ZbufPack => length(random) / 4 * 4,
        Op::ZbufPack24 => length(random) / 8 * 8,
        _ => length(random),
    };
    let offset = match op {
        Op::Signal => {
            let signal = random.choice(SIGNALS_AT).unwrap();
            structure(random, signal)
        }
        _ if op.is_fifo() => structure(random, FIFO_AT),
        _ if op.is_stream() || op == Op::StreamRead => structure(random, STREAM_AT),
        Op::Swap | Op::CmpSwap | Op::CmpSwapAny | Op::FetchAdd => place(random, len, 8),
        // Colours go below the depths, since the result of an overlap is not defined.
        Op::ZbufPack | Op::ZbufPack24 => random.u64(..256),
        _ => place(random, len, 1),
    };
    let addr2 = match op {
        Op::WriteFlag | Op::WriteAdd => base + place(random, 8, 8),
        Op::ZbufPack | Op::ZbufPack24 if rarely(random) => base + SMALL_AT,
        Op::ZbufPack | Op::ZbufPack24 => base + 0x1_0000 + random.u64(..256),
        Op::Logical => random.u64(..9),
        Op::Signal if rarely(random) => u64::MAX - random.u64(..64),
        Op::Signal => random.u64(..2000),
        _ => 0,
    };
    let mut data = vec![0; if op.sends_data() { len } else { 0 }];
    // Zeroes give CMP_SWAP something to match.
    if random.u8(..5) > 0 {
        random.fill(&mut data);
    }
    if let (Op::Signal, Some(handler)) = (op, data.first_chunk_mut()) {
        *handler = random.u32(..=Model::HANDLERS).to_le_bytes();
    }
    let present = model.memory.regions[&base]
        .0
        .get(offset as usize..)
        .and_then(<[u8]>::first_chunk);
    let addr3 = match present {
        Some(word) if random.bool() => u64::from_le_bytes(*word),
        _ => random.u32(..).into(),
    };
    let mut flags = Flags::from_bits_truncate(random.u32(..));
    // Without STAT it would give up the order that the model relies on.
    if !flags.contains(Flags::STAT) {
        flags.remove(Flags::NO_FLOW_CONTROL);
    }
    Action {
        op,
        flags,
        addr: base + offset,
        len,
        addr2,
        addr3,
        data,
    }
}

/// Passes each field of a descriptor through `vary`, with whether it has 64 bits.
pub fn vary_fields(mut it: Descriptor, mut vary: impl FnMut(u64, bool) -> u64) -> Descriptor {
    let Descriptor {
        command,
        node,
        task,
        key,
        addr,
        len,
        addr2,
        addr3,
        data,
        result,
        status,
        offset,
        size,
        track,
    } = &mut it;
    for field in [addr, len, addr2, addr3, data, result, status, offset] {
        *field = vary(*field, true);
    }
    for field in [command, node, task, key, size, track] {
        *field = vary((*field).into(), false) as u32;
    }
    it
}
