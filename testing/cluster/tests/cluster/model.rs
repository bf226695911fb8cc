//! Every command on plain memory, in each of its forms, against a model written from the guide.

use std::sync::atomic::Ordering::Acquire;

use fastrand::Rng;
use mbcf_lab::Link;
use mbcf_user::{Handle, Logic, PBox};

use crate::support::{Cluster, HANG, Pair, Path, assert_same, config, noise, on_every_path};

/// Data goes to the first half of the memory; flags, counters and depths to the second.
const HALF: usize = 16 * 1024;
const COMMANDS: usize = 20;
type Combine = fn(u8, u8) -> u8;
const LOGICS: [(Logic, Combine); 8] = [
    (Logic::Nop, |a, _| a),
    (Logic::And, |a, b| a & b),
    (Logic::Or, |a, b| a | b),
    (Logic::Xor, |a, b| a ^ b),
    (Logic::Not, |a, _| !a),
    (Logic::Nand, |a, b| !(a & b)),
    (Logic::Nor, |a, b| !(a | b)),
    (Logic::Xnor, |a, b| !(a ^ b)),
];

/// An operation, and the STAT value and data that must come back from it.
struct Step(PBox<'static>, usize, Vec<u8>);

struct Model {
    memory: Vec<u8>,
    remote: Handle,
    random: Rng,
}

impl Model {
    /// Makes up an operation of the given kind, and applies it to the model.
    fn step(&mut self, command: usize) -> Step {
        match command {
            0 => Step(PBox::nop(self.remote), 1, Vec::new()),
            1..=4 => self.write(command),
            5 => {
                let (at, data) = self.bytes(1);
                let old = self.memory[at..][..data.len()].to_vec();
                Step(PBox::read(self.remote.at(at), data.len()), 1, old)
            }
            6..=9 => self.atomic(command),
            10 => self.zbuf(8),
            11 => self.zbuf(4),
            _ => {
                let ((at, data), (logic, combine)) = (self.operand(), LOGICS[command - 12]);
                for (old, with) in self.memory[at..].iter_mut().zip(&data) {
                    *old = combine(*old, *with);
                }
                let len = data.len();
                Step(PBox::logical(self.remote.at(at), logic, data), len, vec![])
            }
        }
    }

    fn write(&mut self, command: usize) -> Step {
        let ((at, data), value) = (self.bytes(1), self.random.u64(..));
        let word = HALF + 8 * self.random.usize(..HALF / 8);
        let (to, second, len) = (self.remote.at(at), self.remote.at(word), data.len());
        self.memory[at..][..len].copy_from_slice(&data);
        let pbox = match command {
            1 => PBox::write(to, data),
            2 => PBox::block_write(to, data),
            3 => {
                self.store(word, 4, value);
                PBox::write_flag(to, data, second, value as u32)
            }
            _ => {
                self.store(word, 8, self.load(word, 8).wrapping_add(value));
                PBox::write_add(to, data, second, value)
            }
        };
        Step(pbox, len, Vec::new())
    }

    fn atomic(&mut self, command: usize) -> Step {
        let (at, data) = match command {
            6 | 7 => self.operand(),
            8 => self.word(),
            _ => (8 * self.random.usize(..4), noise(self.random.u64(..), 8)),
        };
        let (to, len) = (self.remote.at(at), data.len());
        let old = self.memory[at..][..len].to_vec();
        let (pbox, swaps) = match command {
            6 => (PBox::swap(to, data.clone()), true),
            7 => {
                let width = if len <= 8 { len } else { 4 };
                for (at, amount) in (at..).step_by(width).zip(data.chunks(width)) {
                    self.store(at, width, self.load(at, width).wrapping_add(number(amount)));
                }
                (PBox::fetch_add(to, data.clone()), false)
            }
            8 => (PBox::swap_if_zero(to, data.clone()), number(&old) == 0),
            _ => {
                let expected = number(&old) ^ self.random.u64(..2) << 40;
                let pbox = PBox::compare_swap(to, expected, number(&data));
                (pbox, expected == number(&old))
            }
        };
        if swaps {
            self.memory[at..][..len].copy_from_slice(&data);
        }
        Step(pbox, 1, old)
    }

    fn zbuf(&mut self, pixel: usize) -> Step {
        let (at, data) = self.bytes(pixel);
        let (mut status, colour_width) = (1, if pixel == 8 { 4 } else { 1 });
        for (index, bytes) in data.chunks(pixel).enumerate() {
            let (depth, colour) = bytes.split_at(pixel - colour_width);
            if number(depth) >= self.load(HALF + at + 4 * index, 4) {
                self.store(HALF + at + 4 * index, 4, number(depth));
                self.store(at + colour_width * index, colour_width, number(colour));
            } else {
                status = 2;
            }
        }
        let (colours, depths) = (self.remote.at(at), self.remote.at(HALF + at));
        let pbox = match pixel {
            8 => PBox::zbuf_pack24(colours, depths, data),
            _ => PBox::zbuf_pack(colours, depths, data),
        };
        Step(pbox, status, Vec::new())
    }

    /// A place and some data, both in whole `unit`s. Half of these take several frames.
    fn bytes(&mut self, unit: usize) -> (usize, Vec<u8>) {
        let most = if self.random.bool() { 40 } else { 6000 };
        let len = unit * self.random.usize(1..most / unit);
        let at = unit * self.random.usize(..(HALF - len) / unit);
        (at, noise(self.random.u64(..), len))
    }

    fn word(&mut self) -> (usize, Vec<u8>) {
        let len = 1 << self.random.usize(..4);
        let at = len * self.random.usize(..HALF / len);
        (at, noise(self.random.u64(..), len))
    }

    /// One word, or a vector of 32-bit words.
    fn operand(&mut self) -> (usize, Vec<u8>) {
        let vector = self.bytes(4);
        if vector.1.len() > 8 && self.random.bool() {
            vector
        } else {
            self.word()
        }
    }

    fn load(&self, at: usize, width: usize) -> u64 {
        number(&self.memory[at..][..width])
    }

    fn store(&mut self, at: usize, width: usize, value: u64) {
        self.memory[at..][..width].copy_from_slice(&value.to_le_bytes()[..width]);
    }
}

fn number(bytes: &[u8]) -> u64 {
    let digits = bytes.iter().rev();
    digits.fold(0, |number, byte| number << 8 | u64::from(*byte))
}

fn model(remote: Handle, seed: u64) -> Model {
    Model {
        memory: vec![0; 2 * HALF],
        remote,
        random: Rng::with_seed(seed),
    }
}

/// Each command called, started in its plain form, and posted in its STAT form.
fn one_at_a_time(Pair { sender, target, .. }: &Pair<'_>) {
    let own = sender.export(HALF).unwrap();
    for seed in 0..3 {
        let region = target.export(2 * HALF).unwrap();
        let mut model = model(region.handle(), seed);
        for (command, form) in (0..COMMANDS * 3).map(|n| ((n + 8) % COMMANDS, n / COMMANDS)) {
            let Step(pbox, status, data) = model.step(command);
            let what = (seed, form, pbox.to_string());
            let (found_status, found) = match form {
                0 => {
                    let reply = sender.call(&pbox).unwrap();
                    (reply.status() as usize, reply.data().to_vec())
                }
                1 => {
                    let reply = sender.start(&pbox).unwrap().wait_timeout(HANG).unwrap();
                    (status, reply.data().to_vec())
                }
                _ => {
                    let mut pbox = pbox.status_into(own.slice(..4));
                    if !data.is_empty() {
                        pbox = pbox.result_into(own.slice(8..));
                    }
                    sender.post(&pbox).unwrap();
                    let word = || own.atomic_u32(0).load(Acquire);
                    sender.wait_until(HANG, || word() != 0).unwrap();
                    (word() as usize, own.to_vec(8..8 + data.len()))
                }
            };
            assert_eq!(found_status, status, "{what:?}");
            assert_same(&found, &data, &what);
            assert_same(&region.to_vec(..), &model.memory, &what);
        }
    }
}

/// The results are right only if the operations take effect once each, and in order.
pub fn all_at_once(Pair { sender, target, .. }: &Pair<'_>) {
    let region = target.export(2 * HALF).unwrap();
    let mut model = model(region.handle(), 7);
    let mut started = Vec::new();
    for _ in 0..400 {
        let command = model.random.usize(..COMMANDS);
        let Step(pbox, _, data) = model.step(command);
        started.push((sender.start(&pbox).unwrap(), pbox, data));
    }
    for (mut pending, pbox, data) in started {
        assert_same(pending.wait_timeout(HANG).unwrap().data(), &data, pbox);
    }
    assert_same(&region.to_vec(..), &model.memory, "the memory");
}

#[test]
fn every_command_in_every_form_matches_the_model() {
    on_every_path(one_at_a_time);
}

#[test]
fn overlapping_operations_take_effect_in_order() {
    on_every_path(all_at_once);
}

#[test]
fn overlapping_operations_take_effect_in_order_under_loss() {
    for link in [Link::Ethernet, Link::Udp] {
        let cluster = Cluster::start(config(link).loss(5.0).offload(false));
        for path in Path::NETWORK {
            all_at_once(&cluster.pair(path));
        }
    }
}

#[test]
fn ipv6_and_loopback_match_the_model() {
    for link in [Link::Udp6, Link::Loopback] {
        // A loopback lab has no user namespace in which we would be root.
        let own_group = nix::unistd::getegid().to_string();
        let cluster = Cluster::start(config(link).daemon_args(["--direct-group", &own_group]));
        for path in Path::NETWORK {
            all_at_once(&cluster.pair(path));
        }
    }
}

#[test]
fn a_task_can_be_its_own_target() {
    let cluster = Cluster::start(config(Link::Ethernet));
    for path in &Path::ONE_NODE[..2] {
        let mut pair = cluster.pair(*path);
        pair.target = pair.sender.clone();
        one_at_a_time(&pair);
        all_at_once(&pair);
    }
}
