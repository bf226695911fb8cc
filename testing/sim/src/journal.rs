//! The promises that hold when partitions, deaths and restarts leave outcomes unknown.
//!
//! Four roles send each other numbered entries, which the target keeps in a stream. A role that
//! dies is taken over by a new task. Through all of a role's lives each sender's numbers must
//! rise, every success must be there, and no refusal may be. Nothing from a daemon's earlier life
//! may follow anything from a later one. Each sender also writes long blocks with a flag, which
//! must never run ahead of its block.

use std::collections::BTreeSet;

use mbcf_engine::Nanos;
use mbcf_proto::layout::{Descriptor, Rights};
use mbcf_proto::{Effect, Flags, Lane, Op};
use mbcf_shm::queue;

use crate::{Cluster, Ticket};

const ROLES: usize = 4;
const ENTRIES: u64 = 0x1_0000;
const BLOCK: u64 = 3000;

// By offset in the region that a target keeps for one sending role.
const HEADER_AT: u64 = 0;
const FLAG_AT: u64 = 64;
const BLOCK_AT: u64 = 128;
const ENTRIES_AT: u64 = 0x1000;

/// Where a task keeps the data that it sends.
const OUTGOING: u64 = 0x1000_0000;

fn region(sender: usize) -> u64 {
    (sender as u64 + 1) << 20
}

struct Entry {
    sender: usize,
    /// The task that sent it.
    life: usize,
    /// How often its daemon had restarted, unless it had a lane.
    boot: Option<usize>,
    target: usize,
    ticket: Ticket,
}

struct Journal<'a> {
    cluster: &'a mut Cluster,
    /// The tasks that have had each role, the present one last.
    lives: [Vec<usize>; ROLES],
    /// By number.
    entries: Vec<Entry>,
    outgoing: u64,
    /// By host.
    restarts: Vec<usize>,
}

/// Runs `steps` steps of traffic and incidents on a cluster of four tasks, then heals it and
/// requires every role to reach every other.
pub fn run(cluster: &mut Cluster, steps: usize) {
    let mut journal = Journal {
        restarts: vec![0; cluster.hosts()],
        cluster,
        lives: Default::default(),
        entries: Vec::new(),
        outgoing: OUTGOING,
    };
    (0..ROLES).for_each(|role| journal.take_over(role, role));
    for _ in 0..steps {
        let [sender, target] = [(); 2].map(|()| journal.cluster.random.usize(..ROLES));
        (0..journal.cluster.random.usize(1..6)).for_each(|_| journal.send(sender, target));
        let pause = journal
            .cluster
            .random
            .choice([0, 4, 10, 30, 300, 5000, 200_000])
            .unwrap();
        journal.watch_flags(Nanos::micros(pause));
        journal.incident(sender, target);
    }
    // Nothing may hang even while the partitions last.
    journal.cluster.settle(Nanos::millis(120_000));
    journal.cluster.network.heal();
    journal.watch_flags(Nanos::millis(30_000));
    journal.require_progress();
    journal.check_entries();
}

impl Journal<'_> {
    fn present(&self, role: usize) -> usize {
        *self.lives[role].last().unwrap()
    }

    fn take_over(&mut self, role: usize, task: usize) {
        self.lives[role].push(task);
        self.cluster
            .export(task, OUTGOING, 4 << 20, Rights::empty());
        for base in (0..ROLES).map(region) {
            self.cluster
                .export(task, base, (ENTRIES_AT + ENTRIES) as usize, Rights::WRITE);
            let header = self.cluster.tasks[task].memory(base + HEADER_AT, 32);
            queue::initialise(header, base + ENTRIES_AT, ENTRIES).unwrap();
        }
    }

    fn replace(&mut self, role: usize) {
        let task = self.cluster.succeed(self.present(role));
        self.take_over(role, task);
    }

    fn send(&mut self, sender: usize, target: usize) {
        let (life, number) = (self.present(sender), self.entries.len() as u32);
        let (tasks, base, data) = (&self.cluster.tasks, region(sender), self.outgoing);
        tasks[life].write(data, &number.to_ne_bytes().repeat(BLOCK as usize / 4));
        self.outgoing += BLOCK;
        let flags = Flags::from_bits_truncate(self.cluster.random.u32(..)) & Flags::STAT;
        let to = &tasks[self.present(target)];
        let entry = Descriptor {
            data,
            ..to.target(Op::Stream, flags, base + HEADER_AT, 4)
        };
        let block = Descriptor {
            data,
            addr2: base + FLAG_AT,
            addr3: number.into(),
            ..to.target(Op::WriteFlag, flags, base + BLOCK_AT, BLOCK)
        };
        let is_on_daemon = tasks[life].id.lane() == Lane::DAEMON;
        let boot = is_on_daemon.then(|| self.restarts[tasks[life].host]);
        let ticket = self.cluster.submit(life, &entry);
        self.entries.push(Entry {
            sender,
            life,
            boot,
            target,
            ticket,
        });
        // Two lives of a sender have no order between them, so only the first writes blocks.
        if self.lives[sender].len() == 1 && self.cluster.random.bool() {
            self.cluster.submit(life, &block);
        }
    }

    fn incident(&mut self, role: usize, other: usize) {
        let (task, other) = (self.present(role), self.present(other));
        let (host, far_host) = (
            self.cluster.tasks[task].host,
            self.cluster.tasks[other].host,
        );
        match self.cluster.random.u8(..60) {
            0 | 1 => {
                self.cluster.restart(host, None);
                self.restarts[host] += 1;
                for role in 0..ROLES {
                    if !self.cluster.tasks[self.present(role)].is_alive {
                        self.replace(role);
                    }
                }
            }
            2 | 3 => {
                self.cluster.kill(task);
                self.replace(role);
            }
            4 | 5 => _ = self.cluster.network.cuts.insert((host, far_host)),
            6..10 => self.cluster.network.cuts.clear(),
            10 => {
                let time = Nanos::millis(self.cluster.random.u64(..25_000));
                self.cluster.stall(task, time);
            }
            11 => self.watch_flags(Nanos::millis(11_000)),
            _ => {}
        }
    }

    /// Lets time pass. Parts land in order, so a block's last word is the last to change.
    fn watch_flags(&mut self, time: Nanos) {
        let end = self.cluster.now + time;
        while self.cluster.step(end) {
            for task in (0..ROLES).map(|role| &self.cluster.tasks[self.present(role)]) {
                for base in (0..ROLES).map(region) {
                    let (flag, last) = (
                        task.word(base + FLAG_AT),
                        task.word(base + BLOCK_AT + BLOCK - 4),
                    );
                    assert_eq!(flag, last, "a flag and its block disagree");
                }
            }
        }
    }

    /// The first try may find out that the channel is dead. The second must succeed.
    fn require_progress(&mut self) {
        for (sender, target) in (0..ROLES * ROLES).map(|pair| (pair / ROLES, pair % ROLES)) {
            for _ in 0..2 {
                self.send(sender, target);
                self.cluster.settle(Nanos::millis(1000));
            }
            let outcome = self.cluster.outcome(self.entries.last().unwrap().ticket);
            assert_eq!(outcome, Some(Ok(4)), "from role {sender} to role {target}");
        }
    }

    fn check_entries(&self) {
        let mut landed = BTreeSet::new();
        for (sender, target) in (0..ROLES * ROLES).map(|pair| (pair / ROLES, pair % ROLES)) {
            let (base, mut latest) = (region(sender), vec![None; self.cluster.tasks.len()]);
            let mut boot = None;
            for task in self.lives[target]
                .iter()
                .map(|life| &self.cluster.tasks[*life])
            {
                let tail: u64 = task
                    .memory(base + HEADER_AT, 32)
                    .source()
                    .value(24)
                    .unwrap();
                for number in (base + ENTRIES_AT..tail)
                    .step_by(4)
                    .map(|addr| task.word(addr) as usize)
                {
                    let entry = &self.entries[number];
                    assert_eq!((entry.sender, entry.target), (sender, target));
                    assert!(landed.insert(number), "entry {number} landed twice");
                    assert!(
                        latest[entry.life].replace(number) < Some(number),
                        "entry {number} is out of order"
                    );
                    assert!(boot <= entry.boot, "entry {number} outlived its daemon");
                    boot = entry.boot;
                }
            }
        }
        for (number, entry) in self.entries.iter().enumerate() {
            match self.cluster.outcome(entry.ticket) {
                Some(Ok(_)) => assert!(landed.contains(&number), "entry {number} vanished"),
                Some(Err(fault)) if fault.effect() == Effect::None => {
                    assert!(
                        !landed.contains(&number),
                        "entry {number} landed despite {fault:?}"
                    );
                }
                _ => {}
            }
        }
    }
}
