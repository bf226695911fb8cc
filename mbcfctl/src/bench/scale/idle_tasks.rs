//! A busy task among idle ones, beside one that has its daemon to itself.

use std::time::Duration;

use anyhow::Result;
use mbcf_bench::scale::work::gather;
use mbcf_bench::test::Test;
use mbcf_lab::Lab;

use super::lab;
use crate::bench::rig::{ETHERNET, Path, Run, Testbed};
use crate::bench::rounds::take_turns;
use crate::bench::verdict::{Goal, Verdict};

pub fn run(tasks: usize, rounds: u8, duration: Duration) -> Result<Vec<Verdict>> {
    let start = || anyhow::Ok(Lab::start(lab(2)?.pin(true))?);
    let labs = [start()?, start()?];
    let _idle = [gather(&labs[0], 1, tasks)?, gather(&labs[0], 2, tasks)?];
    let row = |test, goal| {
        let run = Run::new(ETHERNET, Path::Daemon, test);
        let (_, metric) = run.work();
        let series = take_turns(rounds, labs.len(), |side| {
            let testbed = Testbed {
                lab: &labs[side],
                duration,
                reno: false,
            };
            testbed.run(run)?.get(metric)
        })?;
        let name = format!("idle-tasks/{test}");
        let sides = [Ok(series[0].clone()?), Ok(series[1].clone()?)];
        anyhow::Ok(Verdict::of(
            &name,
            metric,
            Some(goal),
            Some("no idle tasks"),
            sides,
        ))
    };
    Ok(vec![
        row(Test::WriteLat, Goal::AtMost(1.1))?,
        row(Test::WriteRate, Goal::AtLeast(0.9))?,
    ])
}
