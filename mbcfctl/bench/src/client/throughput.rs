//! The tests with many operations under way. Each is checked against a model when it has drained.

use std::collections::VecDeque;

use anyhow::Result;
use mbcf_user::{Handle, Logic, PBox, Pending};

use super::Client;
use crate::figure::Figures;
use crate::layout::{INBOX, PAGE};
use crate::payload::{check, pattern, stamp};
use crate::test::{MIB, Test, WORD};
use crate::timing::{Flow, throughput};

impl Client<'_> {
    pub(super) fn write_rate(&self) -> Result<Figures> {
        let size = self.plan.size;
        let flow = Posts {
            client: self,
            inbox: self.server.memory().at(INBOX),
            slots: (PAGE / size.next_power_of_two()).max(1) as u64,
            message: Vec::new(),
        };
        throughput(self.plan.duration, size, flow)
    }

    pub(super) fn bandwidth(&self) -> Result<Figures> {
        let (end, size, server) = (&self.end, self.plan.size, self.server.memory());
        let (to, source) = (server.at(INBOX), end.memory.slice(end.outbox.clone()));
        let pbox = match self.plan.test {
            Test::ReadBw => {
                let into = end.memory.slice(end.inbox.clone());
                PBox::read_into(server.at(end.outbox.start), into)
            }
            Test::LogicalBw => PBox::logical(to, Logic::Xor, source),
            Test::ZbufBw => PBox::zbuf_pack24(to, to.at(size / 2), source),
            _ => PBox::write(to, source),
        };
        let depth = (4 * MIB / size).clamp(4, 512);
        let flow = Transfers {
            client: self,
            pbox,
            depth,
            in_flight: VecDeque::with_capacity(depth),
            runs: 0,
            expected: vec![0; size],
        };
        throughput(self.plan.duration, size, flow)
    }
}

/// Numbered messages, written round a ring of slots.
struct Posts<'a> {
    client: &'a Client<'a>,
    inbox: Handle,
    /// A power of two.
    slots: u64,
    message: Vec<u8>,
}

impl Posts<'_> {
    /// Makes the message of this number, and returns where it goes.
    #[inline]
    fn compose(&mut self, index: u64) -> Handle {
        stamp(&mut self.message, index);
        let slot = (index & (self.slots - 1)) as usize;
        self.inbox.at(slot * self.message.len())
    }
}

impl Flow for Posts<'_> {
    fn prepare(&mut self) -> Result<()> {
        self.message = pattern(fastrand::u64(..), self.client.plan.size);
        Ok(())
    }

    #[inline]
    fn issue(&mut self, index: u64) -> Result<()> {
        let to = self.compose(index);
        Ok(self.client.task.post(&PBox::write(to, &self.message))?)
    }

    fn drain(&mut self, issued: u64) -> Result<u64> {
        self.client.task.fence()?;
        Ok(issued)
    }

    fn verify(&mut self, issued: u64) -> Result<()> {
        let size = self.message.len();
        let ring = self.client.fetch(self.inbox, self.slots as usize * size)?;
        (issued.saturating_sub(self.slots)..issued).try_for_each(|index| {
            let offset = self.compose(index).addr() - self.inbox.addr();
            check(&ring[offset as usize..][..size], &self.message)
        })
    }
}

/// One operation between exported regions, sent again and again.
struct Transfers<'a> {
    client: &'a Client<'a>,
    pbox: PBox<'static>,
    depth: usize,
    in_flight: VecDeque<Pending>,
    runs: u32,
    /// What the receiving side's inbox holds after an odd number of them.
    expected: Vec<u8>,
}

impl Flow for Transfers<'_> {
    fn prepare(&mut self) -> Result<()> {
        let Client { plan, end, .. } = self.client;
        self.runs += 1;
        let mut source = pattern(fastrand::u64(..), plan.size);
        self.expected = match plan.test {
            Test::ReadBw => {
                end.memory.write(INBOX, &source);
                pattern(plan.seed, plan.size)
            }
            Test::LogicalBw => source
                .iter()
                .zip(&self.expected)
                .map(|(a, b)| a ^ b)
                .collect(),
            Test::ZbufBw => bring_forward(&mut source, self.runs),
            _ => source.clone(),
        };
        end.memory.write(end.outbox.start, &source);
        Ok(())
    }

    fn issue(&mut self, _: u64) -> Result<()> {
        if self.in_flight.len() == self.depth {
            self.in_flight.pop_front().map(Pending::wait).transpose()?;
        }
        let pending = self.client.task.start(&self.pbox)?;
        self.in_flight.push_back(pending);
        Ok(())
    }

    fn drain(&mut self, issued: u64) -> Result<u64> {
        for pending in self.in_flight.drain(..) {
            pending.wait()?;
        }
        Ok(issued)
    }

    fn verify(&mut self, _: u64) -> Result<()> {
        let Client {
            plan, end, server, ..
        } = self.client;
        let found = match plan.test {
            Test::ReadBw => end.memory.to_vec(end.inbox.clone()),
            _ => self.client.fetch(server.memory().at(INBOX), plan.size)?,
        };
        check(&found, &self.expected)
    }
}

/// Gives every pixel a depth that wins. Returns the colour buffer and then the depth buffer.
fn bring_forward(pixels: &mut [u8], depth: u32) -> Vec<u8> {
    let mut colours = Vec::with_capacity(pixels.len());
    for pixel in pixels.chunks_exact_mut(WORD) {
        pixel[..4].copy_from_slice(&depth.to_le_bytes());
        colours.extend_from_slice(&pixel[4..]);
    }
    colours.extend(depth.to_le_bytes().repeat(pixels.len() / WORD));
    colours
}
