//! Command codes and status words against the guide's tables.

use mbcf_proto::{Command, Fault, Flags, Logic, Op};

/// Tables 3 and 4.
const CODES: &str = "NOP 01 CLOSE 02 TASK_END 82 MIGRATION 83 WTASKQ 81 BLKWRITE 04 BLKWRITE_CTX 84
    WRITE 05 WRITE_CTX 85 READ 06 WRITE_F 07 FIFO 08 FIFOe_NORMAL 48 FIFOe_RETRY 49 STREAM_READ 46
    STREAM 47 STREAMe_NORMAL 4a STREAMe_RETRY 4b LOGICALop 4f SIGNAL 09 SWAP 0a CMP_SWAP 0b
    K_CMP_SWAP 8b FETCH_ADD 0c ZBUF_PACK24 0d ZBUF_PACK 0e USER_RESUME 41 KERNEL_RESUME c1
    USER_STOP 42 KERNEL_STOP c2 UPDATE 43 INVALIDATE 44";

/// Table 5.
const STAT_CODES: &str = "WTASKQ 91 BLKWRITE 14 BLKWRITE_CTX 94 WRITE 15 WRITE_CTX 95 READ 16
    WRITE_F 17 FIFO 18 FIFOe_NORMAL 58 FIFOe_RETRY 59 STREAM_READ 56 STREAM 57 STREAMe_NORMAL 5a
    STREAMe_RETRY 5b LOGICALop 5f SIGNAL 19 SWAP 1a CMP_SWAP 1b K_CMP_SWAP 9b FETCH_ADD 1c
    ZBUF_PACK24 1d ZBUF_PACK 1e USER_RESUME 51 KERNEL_RESUME d1 USER_STOP 52 KERNEL_STOP d2";

#[test]
fn codes_follow_tables_3_to_5() {
    for (table, suffix) in [(CODES, ""), (STAT_CODES, "_STAT")] {
        let words: Vec<_> = table.split_whitespace().collect();
        for [name, code] in words.as_chunks().0 {
            let code = u32::from_str_radix(code, 16).unwrap();
            let command = Command::from_word(code).unwrap();
            assert_eq!(
                (command.to_string(), command.word()),
                (format!("{name}{suffix}"), code)
            );
        }
    }
}

#[test]
fn options_have_the_bits_of_section_1_3_1() {
    for (flags, bit) in [
        (Flags::STAT, 4),
        (Flags::REPLY_ON_FAILURE, 5),
        (Flags::DEBUG_DISP, 12),
        (Flags::ENROLL_ON_DEMAND, 13),
        (Flags::TASK_WAKEUP, 14),
        (Flags::NO_FLOW_CONTROL, 15),
    ] {
        assert_eq!(
            Command {
                op: Op::Nop,
                flags,
                level: 7
            }
            .word(),
            0x0007_0001 | 1 << bit
        );
    }
}

#[test]
fn opcodes_follow_table_21() {
    use Logic::*;
    let known: Vec<_> = (0..100).map_while(Logic::from_code).collect();
    assert_eq!(known, [Nop, And, Or, Xor, Not, Nand, Nor, Xnor]);
}

#[test]
fn failures_have_the_guides_status_words() {
    use Fault::*;
    use Op::*;
    let queues = &[
        Fifo,
        FifoEager,
        FifoRetry,
        Stream,
        StreamEager,
        StreamRetry,
        Signal,
    ];
    let table: &[(&[Op], &[Fault], i32)] = &[
        (&[Write, BlkWrite, WriteFlag], &[OutOfRange, NoRights], -1),
        (&[CmpSwap, KernelCmpSwap], &[BadLength], -1),
        (&[KernelCmpSwap, TaskQueue], &[NoSuchTask], -2),
        (&[StreamRead], &[Empty], -1),
        (
            &[StreamRead, Stream, StreamEager],
            &[NotInitialised, BadLength],
            -2,
        ),
        (queues, &[Full], -1),
        (queues, &[Misaligned, NotInitialised, NoSuchTask], -2),
        (&[FifoEager, StreamEager], &[Cancelled], -3),
        (&[Signal], &[SignalQueueFull, SignalBusy], -1),
        (&[Signal], &[BadSignal], -2),
        (&[Logical], &[BadOpcode], -1),
        (&[Logical], &[OutOfRange], -2),
        (&[WriteCtx], &[Privileged], -13),
    ];
    for (ops, faults, word) in table {
        for op in *ops {
            faults
                .iter()
                .for_each(|fault| assert_eq!(fault.status_word(*op), *word, "{op} {fault:?}"));
        }
    }
}

#[test]
fn successes_count_bytes_or_are_one_and_never_zero() {
    for op in [
        Op::Write,
        Op::BlkWrite,
        Op::WriteFlag,
        Op::Fifo,
        Op::Stream,
        Op::Logical,
    ] {
        assert_eq!(
            [0, 40, 1 << 40].map(|len| op.success(len)),
            [1, 40, 0x7fff_ffff]
        );
    }
    for op in [
        Op::Read,
        Op::Swap,
        Op::CmpSwap,
        Op::FetchAdd,
        Op::Signal,
        Op::ZbufPack,
    ] {
        assert_eq!(op.success(8), 1);
    }
}

#[test]
fn every_fault_survives_the_wire() {
    for &fault in Fault::ALL {
        assert_eq!(Fault::decode(Fault::encode(Err(fault))), Err(fault));
    }
    assert_eq!(Fault::decode(-1000), Err(Fault::BadReply));
}
