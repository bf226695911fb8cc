//! One sender and one target. The target keeps an arena for that sender alone, so its contents
//! follow from the order of issue whatever other tasks do.

mod arena;

use mbcf_proto::layout::{Descriptor, Rights};
use mbcf_proto::{Fault, Flags, Op, Status};
use mbcf_shm::port::STAGING_ADDR;

use crate::model::{Action, Answer, status_word};
use crate::{Cluster, Ticket, generate};
use arena::Arena;

/// The sender's room for the data, results and status words of a round.
const HOME: usize = 512 * 1024;

struct Issued {
    action: Action,
    pieces: Vec<Ticket>,
    expected: Status,
}

pub struct Pair {
    pub sender: usize,
    pub arena: Arena,
    home: u64,
    /// What the used part of the home must hold once the round has ended.
    image: Vec<u8>,
    issued: Vec<Issued>,
    /// The successes so far that had TASK_WAKEUP.
    pub wakeups: u32,
}

impl Pair {
    pub fn new(cluster: &mut Cluster, sender: usize, target: usize) -> Self {
        let home =
            (0x1000_0000 << cluster.random.choice([0, 16]).unwrap()) + (target * HOME) as u64;
        cluster.export(sender, home, HOME, Rights::empty());
        let arena = Arena::new(cluster, sender, target);
        Self {
            sender,
            arena,
            home,
            image: Vec::new(),
            issued: Vec::new(),
            wakeups: 0,
        }
    }

    /// Submits a random operation, unless the home might not hold it.
    pub fn issue(&mut self, cluster: &mut Cluster) {
        let action = generate::action(&mut cluster.random, self.arena.base, &self.arena.model);
        if self.image.len() + 2 * action.len + 64 > HOME {
            return;
        }
        let target = &cluster.tasks[self.arena.task];
        let mut descriptor = target.target(action.op, action.flags, action.addr, action.len as u64);
        descriptor.command |= cluster.random.u32(..8) << 16;
        (descriptor.addr2, descriptor.addr3) = (action.addr2, action.addr3);
        descriptor.data = self.place_data(cluster, &action.data);
        let answer = match spoil(cluster, &action, &mut descriptor) {
            Some(fault) => Err(fault),
            None => self.arena.model.apply(&action),
        };
        let returns = [
            Op::Read,
            Op::StreamRead,
            Op::Swap,
            Op::CmpSwap,
            Op::CmpSwapAny,
        ]
        .contains(&action.op);
        if returns || (action.op == Op::FetchAdd && cluster.random.bool()) {
            let mut result = answer.clone().map_or(Vec::new(), |(_, data)| data);
            result.resize(action.len, 0);
            descriptor.result = self.expect(&result);
        }
        let divisible = action.len > 8 && !action.op.is_record() && action.op != Op::StreamRead;
        let pieces = if divisible && cluster.random.u8(..4) == 0 {
            self.submit_pieces(cluster, &descriptor)
        } else {
            descriptor.status = self.expect_status(&action, &answer);
            vec![cluster.submit(self.sender, &descriptor)]
        };
        self.wakeups += u32::from(answer.is_ok() && action.flags.contains(Flags::TASK_WAKEUP));
        let expected = answer.map(|(status, _)| status);
        self.issued.push(Issued {
            action,
            pieces,
            expected,
        });
    }

    fn expect(&mut self, bytes: &[u8]) -> u64 {
        self.image.extend(bytes);
        self.home + (self.image.len() - bytes.len()) as u64
    }

    fn expect_status(&mut self, action: &Action, answer: &Answer) -> u64 {
        let word = match answer {
            _ if !action.flags.contains(Flags::STAT) => 0,
            Ok(_) if action.flags.contains(Flags::REPLY_ON_FAILURE) => 0,
            Ok((status, _)) => status.cast_signed(),
            Err(fault) => status_word(action.op, *fault),
        };
        self.image.resize(self.image.len().next_multiple_of(4), 0);
        self.expect(&word.to_ne_bytes())
    }

    /// Puts data in the home, and sometimes has it sent from a copy in the port.
    fn place_data(&mut self, cluster: &mut Cluster, data: &[u8]) -> u64 {
        let staged = STAGING_ADDR + (self.arena.task * HOME + self.image.len()) as u64;
        let places = [self.expect(data), staged];
        places
            .iter()
            .for_each(|addr| cluster.tasks[self.sender].write(*addr, data));
        cluster.random.choice(places).unwrap()
    }

    fn submit_pieces(&self, cluster: &mut Cluster, whole: &Descriptor) -> Vec<Ticket> {
        let (track, step) = (
            cluster.random.u32(1..16),
            whole.len.div_ceil(cluster.random.u64(1..5)),
        );
        let step = step.next_multiple_of(8);
        let piece = |offset| Descriptor {
            data: whole.data + offset,
            result: if whole.result == 0 {
                0
            } else {
                whole.result + offset
            },
            offset,
            size: step.min(whole.len - offset) as u32,
            track,
            ..*whole
        };
        let offsets = (0..whole.len).step_by(step as usize);
        offsets
            .map(|offset| cluster.submit(self.sender, &piece(offset)))
            .collect()
    }

    /// Compares the sender's side of a finished round with the model, and clears it.
    pub fn check(&mut self, cluster: &Cluster) {
        for Issued {
            action,
            pieces,
            expected,
        } in self.issued.drain(..)
        {
            let Action {
                op,
                flags,
                addr,
                len,
                addr2,
                ..
            } = action;
            let mut outcomes = pieces.iter().map(|piece| cluster.outcome(*piece).unwrap());
            let mut found = outcomes.try_fold(0, |most, status| Ok(status?.max(most)));
            // The 2 of these commands reaches only a sender that asks for it.
            let is_told = flags.contains(Flags::STAT) && !flags.contains(Flags::REPLY_ON_FAILURE);
            if !is_told && matches!(op, Op::Signal | Op::ZbufPack | Op::ZbufPack24) {
                found = found.map(|status| expected.unwrap_or(status));
            }
            assert_eq!(
                found, expected,
                "{op} {flags:?} of {len} bytes at {addr:#x}, {addr2:#x}"
            );
        }
        let sender = &cluster.tasks[self.sender];
        self.image.resize((self.image.len() + 64).min(HOME), 0);
        assert_same(
            &sender.read(self.home, self.image.len()),
            &self.image,
            "results and status words",
        );
        self.image.fill(0);
        sender.write(self.home, &self.image);
        self.image.clear();
    }
}

/// Sometimes spoils a descriptor, and returns the fault that it must then get.
fn spoil(cluster: &mut Cluster, action: &Action, descriptor: &mut Descriptor) -> Option<Fault> {
    // An operation with two flaws may report either.
    if action.op.is_kernel() || action.len > 65_536 {
        return None;
    }
    match cluster.random.u8(..48) {
        0 => {
            descriptor.key ^= 1;
            Some(Fault::WrongKey)
        }
        1 => {
            descriptor.task ^= 0x80_0000;
            Some(Fault::NoSuchTask)
        }
        2 if !action.data.is_empty() => {
            descriptor.data = 0x1000;
            Some(Fault::BadLocalAddress)
        }
        _ => None,
    }
}

fn assert_same(found: &[u8], expected: &[u8], what: &str) {
    if found != expected {
        let at = found.iter().zip(expected).position(|(a, b)| a != b);
        panic!(
            "{what}: {} bytes differ from the model's {} at {at:?}",
            found.len(),
            expected.len()
        );
    }
}
