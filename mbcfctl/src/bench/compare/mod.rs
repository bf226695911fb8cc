//! `mbcfctl bench compare`: MBCF beside its peers.
//!
//! A machine's speed drifts, so a case and its peers take turns in short rounds, and a ratio is
//! taken between the nearest turns in which the two cores were equally far apart.

mod cases;

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::value_parser;
use mbcf_bench::distance::{self, Sample, like_with_like, values};
use mbcf_bench::figure::{Figures, Metric};
use mbcf_bench::timing;

use super::rig::{Probe, Rig};
use super::verdict::{Table, Verdict};
use super::{filter, rounds};
use cases::Case;

#[derive(clap::Args)]
pub struct Args {
    /// Run only the case of this name, or else those whose names contain it; may be repeated
    #[arg(long, value_name = "FILTER", value_delimiter = ',')]
    only: Vec<String>,

    /// How often each case and its peers take turns
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u8).range(1..=99))]
    rounds: u8,

    /// How long each turn measures
    #[arg(long, value_name = "S", default_value = "0.15", value_parser = timing::seconds)]
    seconds: Duration,

    /// Print the names of the cases, and run nothing
    #[arg(long, conflicts_with = "json")]
    list: bool,

    /// Print the rows as a JSON array
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let cases = filter::select(cases::all(), |case| &case.name, &args.only, "compare")?;
    let mut out = io::stdout();
    if args.list {
        return Ok(cases
            .iter()
            .try_for_each(|case| writeln!(out, "{}", case.name))?);
    }
    let (mut rig, mut failures) = (Rig::new(args.seconds), 0);
    let mut table = Table::new(args.json);
    for case in &cases {
        let series = take_turns(&mut rig, case, args.rounds)?;
        failures += series.iter().filter(|series| series.failed).count();
        table.add(judge(case, &series))?;
    }
    table.finish()?;
    if !args.json {
        let judged = table.rows.iter().filter_map(|verdict| verdict.met);
        let (met, all) = (judged.clone().filter(|met| *met).count(), judged.count());
        writeln!(
            out,
            "\nTargets met: {met} of {all}. The link is a veth pair, whose offload never really cuts a packet up."
        )?;
    }
    ensure!(
        failures == 0,
        "not everything could be measured; the rows say why"
    );
    Ok(())
}

/// One probe's results, round by round.
struct Series {
    probe: Probe,
    metric: Metric,
    /// Each with the cores' distance before and after it, or why there are none.
    rounds: Result<Vec<(Figures, [f64; 2])>, String>,
    /// A tool that is not installed has no results, but has not failed.
    failed: bool,
}

impl Series {
    fn new(probe: Probe, metric: Metric) -> Self {
        let absence = match probe {
            Probe::Tool(_, tool, _) => tool.absence(),
            _ => None,
        };
        Self {
            probe,
            metric,
            rounds: absence.map_or(Ok(Vec::new()), Err),
            failed: false,
        }
    }

    /// Only a lab that cannot be made stops the whole run.
    fn measure(&mut self, rig: &mut Rig) -> Result<()> {
        let Ok(rounds) = &mut self.rounds else {
            return Ok(());
        };
        let before = distance::measure();
        match rig.measure(self.probe, self.metric) {
            Ok(figures) => rounds.push((figures, [before, distance::measure()])),
            Err(error) if error.is::<mbcf_lab::Error>() => return Err(error),
            Err(error) => (self.rounds, self.failed) = (Err(format!("{error:#}")), true),
        }
        Ok(())
    }

    fn samples(&self, metric: Metric) -> Result<Vec<Sample>, String> {
        let sample = |(figures, distances): (Figures, _)| {
            let value = figures.get(metric).map_err(|error| error.to_string())?;
            Ok(Sample { value, distances })
        };
        self.rounds.clone()?.into_iter().map(sample).collect()
    }
}

/// The case's own series comes first.
fn take_turns(rig: &mut Rig, case: &Case, rounds: u8) -> Result<Vec<Series>> {
    let mut all = vec![Series::new(case.probe, case.rows[0].metric)];
    for row in &case.rows {
        if let Some((_, peer)) = row.peer
            && all.iter().all(|series| series.probe != peer)
        {
            all.push(Series::new(peer, row.metric));
        }
    }
    for side in rounds::turns(rounds, all.len()) {
        all[side].measure(rig)?;
    }
    rig.clear();
    Ok(all)
}

fn judge(case: &Case, all: &[Series]) -> Vec<Verdict> {
    let verdict = |row: &cases::Row| {
        let peer = row
            .peer
            .and_then(|(_, peer)| all.iter().find(|series| series.probe == peer));
        let ours = all[0].samples(row.metric);
        let theirs = peer.map_or(Ok(Vec::new()), |series| series.samples(row.metric));
        let mut alike = ours
            .iter()
            .zip(&theirs)
            .map(|(ours, theirs)| like_with_like(ours, theirs));
        // If the cores never were at the same distance for both, the rounds are all there is.
        let (ours, theirs) = match alike.next().filter(|(ours, _)| !ours.is_empty()) {
            Some((ours, theirs)) => (Ok(ours), Ok(theirs)),
            None => (ours.map(values), theirs.map(values)),
        };
        let label = row.peer.map(|(label, _)| label);
        Verdict::of(&case.name, (row.metric, label, row.goal), ours, theirs)
    };
    case.rows.iter().map(verdict).collect()
}
