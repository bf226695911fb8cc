//! The C library's `memcpy`, between two page-aligned buffers as regions are.

use std::hint::black_box;

use anyhow::Result;

use super::Args;
use crate::figure::Figures;
use crate::layout::PAGE;
use crate::payload::pattern;
use crate::timing::{Flow, throughput};

pub fn measure(args: &Args) -> Result<Figures> {
    let size = args.size.get();
    let room = size.next_multiple_of(PAGE);
    let mut memory = pattern(0, PAGE + 2 * room);
    let start = memory.as_ptr().align_offset(PAGE);
    let (from, to) = memory[start..].split_at_mut(room);
    let (from, to) = (&from[..size], &mut to[..size]);
    throughput(args.seconds, size, Copies { from, to })
}

struct Copies<'a> {
    from: &'a [u8],
    to: &'a mut [u8],
}

impl Flow for Copies<'_> {
    fn issue(&mut self, _: u64) -> Result<()> {
        black_box(&mut *self.to).copy_from_slice(black_box(self.from));
        Ok(())
    }

    fn drain(&mut self, issued: u64) -> Result<u64> {
        Ok(issued)
    }
}
