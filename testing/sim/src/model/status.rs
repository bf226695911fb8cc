//! The STAT values of the guide's sections 1.3.4 to 1.3.16, command by command.

use mbcf_proto::{Fault, Op};

pub fn status_word(op: Op, fault: Fault) -> i32 {
    use Fault::*;
    let queues = op.is_fifo() || op.is_stream() || op == Op::StreamRead;
    match (op, fault) {
        (
            Op::Write | Op::BlkWrite | Op::Migration | Op::WriteFlag | Op::WriteAdd,
            OutOfRange | NoRights,
        ) => -1,
        (Op::CmpSwap | Op::CmpSwapAny, BadLength) => -1,
        (Op::CmpSwap | Op::CmpSwapAny, NoSuchTask) => -2,
        (Op::Logical, BadOpcode) => -1,
        (Op::Logical, OutOfRange | NoRights) => -2,
        (Op::Signal, Full | SignalBusy | SignalQueueFull) => -1,
        (Op::Signal, BadSignal | NoSuchTask | Misaligned | NotInitialised) => -2,
        (_, Full | Empty) if queues => -1,
        (_, Misaligned | NotInitialised | NoSuchTask) if queues => -2,
        (_, BadLength) if queues && !op.is_fifo() => -2,
        (_, Cancelled) if queues => -3,
        (_, Privileged) => -13,
        _ => fault as i32,
    }
}
