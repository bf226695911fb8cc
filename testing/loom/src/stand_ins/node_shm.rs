//! A node memory of three lanes. The real one only says where these words and pipes lie.

use mbcf_proto::Lane;

use crate::Block;
use crate::pipe::{self, Pipe};
use crate::sync::atomic::{AtomicU32, AtomicU64};
use crate::wake::Resting;

const LANES: usize = 3;
const CELL_SIZE: usize = 24;

#[derive(Clone, Debug)]
pub struct NodeShm {
    cells: Block,
    pipes: Block,
}

pub struct Cell<'a> {
    pub pending: &'a AtomicU64,
    pub doorbell: &'a AtomicU64,
    pub resting: Resting<'a>,
    pub challenged: &'a AtomicU32,
}

impl NodeShm {
    pub fn new() -> Self {
        Self {
            cells: Block::zeroed(LANES * CELL_SIZE),
            pipes: Block::zeroed(LANES * LANES * pipe::SIZE),
        }
    }

    pub fn cell(&self, lane: Lane) -> Cell<'_> {
        let cell = self.cells.span().split(usize::from(lane.0) * CELL_SIZE).1;
        Cell {
            pending: cell.u64_at(0).unwrap(),
            doorbell: cell.u64_at(8).unwrap(),
            resting: Resting(cell.u32_at(16).unwrap()),
            challenged: cell.u32_at(20).unwrap(),
        }
    }

    pub fn pipe(&self, from: Lane, to: Lane) -> Pipe<'_> {
        let index = usize::from(from.0) * LANES + usize::from(to.0);
        Pipe::new(self.pipes.span().split(index * pipe::SIZE).1).unwrap()
    }
}
