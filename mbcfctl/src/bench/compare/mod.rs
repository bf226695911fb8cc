//! `mbcfctl bench compare`: MBCF beside its peers.
//!
//! A machine's speed drifts, so a case and its peers take turns in short rounds, and a ratio is
//! taken between the nearest turns in which the two cores were equally far apart.

mod cases;

use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use clap::value_parser;
use mbcf_bench::distance::{self, Sample, values};
use mbcf_bench::figure::Figures;
use mbcf_bench::timing;

use super::filter::Filter;
use super::rig::Rig;
use super::rounds::{self, Series};
use super::verdict::{self, Verdict};
use cases::{Case, Row};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    filter: Filter,

    /// How often each case and its peers take turns
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u8).range(1..=99))]
    rounds: u8,

    /// How long each turn measures
    #[arg(long, value_name = "S", default_value = "0.15", value_parser = timing::seconds)]
    seconds: Duration,
}

pub fn run(args: &Args) -> Result<()> {
    let (filter, mut out) = (&args.filter, io::stdout());
    let cases = filter.select(cases::all(), |case| &case.name, "compare")?;
    if filter.list {
        let mut names = cases.iter().map(|case| &case.name);
        return Ok(names.try_for_each(|name| writeln!(out, "{name}"))?);
    }
    let mut rig = Rig::new(args.seconds);
    let judged = cases.iter().map(|case| judge(&mut rig, case, args.rounds));
    let rows = verdict::tabulate(filter.json, judged)?;
    if filter.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&rows)?)?;
    } else {
        let judged = rows.iter().filter_map(|verdict| verdict.met);
        let (met, all) = (judged.clone().filter(|met| *met).count(), judged.count());
        writeln!(
            out,
            "\nTargets met: {met} of {all}. The link is a veth pair, whose offload never really cuts a packet up."
        )?;
    }
    verdict::ensure_measured(&rows)
}

fn judge(rig: &mut Rig, case: &Case, rounds: u8) -> Result<Vec<Verdict>> {
    // Rows that have the same peer share its turns.
    let mut probes = vec![case.probe];
    for (_, peer) in case.rows.iter().filter_map(|row| row.peer) {
        if !probes.contains(&peer) {
            probes.push(peer);
        }
    }
    let series = rounds::take_turns(rounds, probes.len(), |side| {
        let before = distance::measure();
        Ok((rig.measure(probes[side])?, [before, distance::measure()]))
    })?;
    rig.clear();

    let verdict = |&Row { metric, peer, goal }| {
        let samples = |probe| -> Series<Sample> {
            let side = probes.iter().position(|it| *it == probe).unwrap_or(0);
            let sample = |(figures, distances): (Figures, _)| {
                let value = figures.get(metric)?;
                Ok(Sample { value, distances })
            };
            series[side].clone()?.into_iter().map(sample).collect()
        };
        let (name, ours) = (&case.name, samples(case.probe));
        let Some((label, peer)) = peer else {
            return Verdict::alone(name, metric, goal, ours.map(values));
        };
        let sides = rounds::pair(name, ours, samples(peer));
        Verdict::of(name, metric, goal, Some(label), sides)
    };
    Ok(case.rows.iter().map(verdict).collect())
}
