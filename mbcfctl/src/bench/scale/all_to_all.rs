//! Every node writes a block of its own to every other, and reads it back.

use std::sync::atomic::Ordering::Acquire;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use mbcf_lab::Lab;
use mbcf_user::{PBox, Region};

use super::{attach, lab, peak_memory};
use crate::bench::figure::Metric;
use crate::bench::payload::{check, pattern};
use crate::bench::verdict::Verdict;

const BLOCK: usize = 16 * 1024;

/// A node's memory. The first three have a block for each node.
struct Rank {
    outgoing: Region,
    incoming: Region,
    echoed: Region,
    /// Counts the blocks that have come.
    counter: Region,
}

pub fn run(nodes: u16) -> Result<Vec<Verdict>> {
    let (lab, count) = (Lab::start(lab(nodes)?)?, usize::from(nodes));
    let join = |node| -> Result<Rank> {
        let task = attach(&lab, node)?;
        let outgoing = task.export(count * BLOCK)?;
        outgoing.write(0, &pattern(node.into(), count * BLOCK));
        Ok(Rank {
            outgoing,
            incoming: task.export(count * BLOCK)?,
            echoed: task.export(count * BLOCK)?,
            counter: task.export(8)?,
        })
    };
    let ranks = (1..=nodes).map(join).collect::<Result<Vec<_>>>()?;

    let start = Instant::now();
    exchange(&ranks)?;
    let seconds = start.elapsed().as_secs_f64();
    verify(&ranks)?;

    let memory = (1..=nodes).try_fold(0.0, |most, node| {
        peak_memory(&lab, node).map(|it| it.max(most))
    })?;
    let name = format!("all-to-all/{nodes}");
    let rows = [(Metric::Seconds, seconds), (Metric::MemoryMib, memory)];
    Ok(rows
        .map(|(metric, value)| Verdict::alone(&name, metric, None, Ok(value)))
        .into())
}

fn block(index: usize) -> std::ops::Range<usize> {
    index * BLOCK..(index + 1) * BLOCK
}

/// All of it is under way at once, the opening of every channel included.
fn exchange(ranks: &[Rank]) -> Result<()> {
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

fn verify(ranks: &[Rank]) -> Result<()> {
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
