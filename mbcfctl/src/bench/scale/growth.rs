//! Some checked work beside a tenth of it, each time on fresh daemons.

use std::time::Instant;

use anyhow::Result;
use mbcf_bench::daemon::attach_in;
use mbcf_bench::figure::Metric;
use mbcf_bench::scale::work::Work;
use mbcf_lab::Lab;
use mbcf_user::PBox;

use super::{lab, peak_memory};
use crate::bench::rounds::take_turns;
use crate::bench::verdict::{Goal, Verdict};

/// About ten.
const GOAL: Goal = Goal::AtMost(12.0);

pub fn run(name: &str, size: usize, rounds: u8, work: Work) -> Result<Vec<Verdict>> {
    let series = take_turns(rounds, 2, |side| measure(work, [size, size / 10][side]))?;
    let (name, sides) = (
        format!("{name}/{size}"),
        [series[0].clone()?, series[1].clone()?],
    );
    let row = |index: usize, metric| {
        let values = |side: &Vec<[f64; 2]>| Ok(side.iter().map(|both| both[index]).collect());
        let sides = sides.each_ref().map(values);
        Verdict::of(&name, metric, Some(GOAL), Some("a tenth as many"), sides)
    };
    Ok(vec![
        row(0, Metric::Milliseconds),
        row(1, Metric::MemoryMib),
    ])
}

/// The time, and how far the two daemons' memory grew.
fn measure(work: Work, size: usize) -> Result<[f64; 2]> {
    let lab = Lab::start(lab(2)?)?;
    let (sender, word) = (attach_in(&lab, 1)?, attach_in(&lab, 2)?.export(8)?);
    sender.call(&PBox::nop(word.handle()))?;
    let memory = || anyhow::Ok(peak_memory(&lab, 1)? + peak_memory(&lab, 2)?);
    let (before, start) = (memory()?, Instant::now());
    work(&lab, &sender, &word, size)?;
    let millis = start.elapsed().as_secs_f64() * 1e3;
    // The kernel's count can be behind by about this much.
    Ok([millis, (memory()? - before).max(0.25)])
}
