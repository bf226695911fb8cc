//! Some checked work beside a tenth of it, each time on fresh daemons.

use std::sync::atomic::Ordering::Acquire;
use std::time::Instant;

use anyhow::{Result, ensure};
use mbcf_lab::Lab;
use mbcf_user::{PBox, Region, Task};

use super::{attach, idle_tasks, lab, peak_memory, take_turns};
use crate::bench::figure::Metric;
use crate::bench::verdict::{Goal, Verdict};

/// About ten.
const GOAL: Goal = Goal::AtMost(12.0);

/// Does so much work, given a task on node 1 and a word of a task on node 2.
pub type Work = fn(&Lab, &Task, &Region, usize) -> Result<()>;

pub fn run(name: &str, size: usize, rounds: u8, work: Work) -> Result<Vec<Verdict>> {
    let [large, small] = take_turns(rounds, |side| measure(work, [size, size / 10][side]))?;
    let row = |(index, metric): (usize, _)| {
        let values = |series: &[[f64; 2]]| Ok(series.iter().map(|both| both[index]).collect());
        let kind = (metric, Some("a tenth as many"), Some(GOAL));
        Verdict::of(
            &format!("{name}/{size}"),
            kind,
            values(&large),
            values(&small),
        )
    };
    let metrics = [Metric::Milliseconds, Metric::MemoryMib];
    Ok(metrics.into_iter().enumerate().map(row).collect())
}

/// The time, and how far the two daemons' memory grew.
fn measure(work: Work, size: usize) -> Result<[f64; 2]> {
    let lab = Lab::start(lab(2)?)?;
    let (sender, word) = (attach(&lab, 1)?, attach(&lab, 2)?.export(8)?);
    sender.call(&PBox::nop(word.handle()))?;
    let memory = || anyhow::Ok(peak_memory(&lab, 1)? + peak_memory(&lab, 2)?);
    let (before, start) = (memory()?, Instant::now());
    work(&lab, &sender, &word, size)?;
    let millis = start.elapsed().as_secs_f64() * 1e3;
    // The kernel's count can be behind by about this much.
    Ok([millis, (memory()? - before).max(0.25)])
}

/// Adds to one word.
pub fn operations(_: &Lab, sender: &Task, word: &Region, count: usize) -> Result<()> {
    let add = PBox::add(word.handle(), 1_u64);
    (0..count).try_for_each(|_| sender.post(&add))?;
    sender.fence()?;
    require(word, count)
}

/// Exports regions, has a peer write to each, and revokes them, oldest first.
pub fn regions(_: &Lab, sender: &Task, word: &Region, count: usize) -> Result<()> {
    let regions = (0..count).map(|_| word.task().export(8));
    let regions = regions.collect::<Result<Vec<_>, _>>()?;
    for (number, region) in (1_u64..).zip(&regions) {
        sender.post(&PBox::write(region.handle(), number))?;
    }
    sender.fence()?;
    let mut numbered = (1..).zip(regions);
    numbered.try_for_each(|(number, region)| require(&region, number))
}

/// Attaches tasks, has each add to one word of a peer, and detaches them.
pub fn tasks(lab: &Lab, _: &Task, word: &Region, count: usize) -> Result<()> {
    let members = idle_tasks::gather(lab, 1, count)?;
    let add = PBox::add(word.handle(), 1_u64);
    members.iter().try_for_each(|own| own.task().post(&add))?;
    members.iter().try_for_each(|own| own.task().fence())?;
    require(word, count)
}

fn require(word: &Region, expected: usize) -> Result<()> {
    let found = word.atomic_u64(0).load(Acquire);
    ensure!(
        found == expected as u64,
        "wrong data: a word is {found}, not {expected}"
    );
    Ok(())
}
