//! Every node writes a block of its own to every other, and reads it back.

use std::sync::atomic::Ordering::Acquire;

use anyhow::{Context, Result, ensure};
use mbcf_lab::Lab;
use mbcf_user::{PBox, Region};

use crate::daemon::attach_in;
use crate::payload::{check, pattern};

/// More than four frames at the usual MTU, so it may take a stream.
const BLOCK: usize = 16 * 1024;

/// A node's memory. The first three have a block for each node.
pub struct Rank {
    outgoing: Region,
    incoming: Region,
    echoed: Region,
    /// Counts the blocks that have come.
    counter: Region,
}

/// Attaches a task to each node.
pub fn join(lab: &Lab) -> Result<Vec<Rank>> {
    let count = usize::from(lab.nodes());
    let join = |node| -> Result<Rank> {
        let task = attach_in(lab, node)?;
        let outgoing = task.export(count * BLOCK)?;
        outgoing.write(0, &pattern(node.into(), count * BLOCK));
        Ok(Rank {
            outgoing,
            incoming: task.export(count * BLOCK)?,
            echoed: task.export(count * BLOCK)?,
            counter: task.export(8)?,
        })
    };
    (1..=lab.nodes()).map(join).collect()
}

fn block(index: usize) -> std::ops::Range<usize> {
    index * BLOCK..(index + 1) * BLOCK
}

/// All of it is under way at once, the opening of every channel included.
pub fn exchange(ranks: &[Rank]) -> Result<()> {
    for (from, ours) in ranks.iter().enumerate() {
        for (to, theirs) in ranks.iter().enumerate() {
            let place = theirs.incoming.handle().at(from * BLOCK);
            let data = ours.outgoing.slice(block(to));
            ours.counter.task().post_chain(&[
                PBox::write_add(place, data, theirs.counter.handle(), 1),
                PBox::read_into(place, ours.echoed.slice(block(to))),
            ])?;
        }
    }
    Ok(ranks
        .iter()
        .try_for_each(|rank| rank.counter.task().fence())?)
}

pub fn verify(ranks: &[Rank]) -> Result<()> {
    for (from, ours) in ranks.iter().enumerate() {
        let (node, sent) = (from + 1, pattern(from as u64 + 1, ranks.len() * BLOCK));
        let counted = ours.counter.atomic_u64(0).load(Acquire);
        ensure!(
            counted == ranks.len() as u64,
            "node {node} counted {counted} blocks"
        );
        check(&ours.echoed.to_vec(..), &sent).with_context(|| format!("read by node {node}"))?;
        for (to, theirs) in ranks.iter().enumerate() {
            check(&theirs.incoming.to_vec(block(from)), &sent[block(to)])
                .with_context(|| format!("from node {node} to node {}", to + 1))?;
        }
    }
    Ok(())
}
