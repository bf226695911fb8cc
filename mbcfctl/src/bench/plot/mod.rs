//! `mbcfctl bench plot`: latency and bandwidth against size.

mod chart;

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::value_parser;
use mbcf_bench::figure::median;
use mbcf_bench::test::Test;
use mbcf_bench::timing;

use super::rig::{ETHERNET, Network, Path, Probe, Rig, Run};
use super::rounds;
use chart::Chart;

const LINES: [&str; 3] = ["MBCF, direct lane", "MBCF, daemon", "TCP"];
const LATENCY_SIZES: [usize; 8] = [8, 32, 128, 512, 2 << 10, 8 << 10, 32 << 10, 128 << 10];
const BANDWIDTH_SIZES: [usize; 8] = [
    64,
    256,
    1 << 10,
    4 << 10,
    16 << 10,
    64 << 10,
    256 << 10,
    1 << 20,
];

#[derive(clap::Args)]
pub struct Args {
    /// Where to write the picture
    #[arg(value_name = "FILE.svg")]
    file: PathBuf,

    /// The link's MTU
    #[arg(long, value_name = "BYTES", default_value_t = 9000)]
    mtu: u32,

    /// How many turns each point is the median of
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u8).range(1..=99))]
    rounds: u8,

    /// How long each turn measures
    #[arg(long, value_name = "S", default_value = "0.1", value_parser = timing::seconds)]
    seconds: Duration,
}

pub fn run(args: &Args) -> Result<()> {
    let unwritable = || {
        format!(
            "cannot write {:?}; name a file in a writable directory",
            args.file
        )
    };
    // Finds out before the sweep, and keeps the old picture until there is a new one.
    let trial = File::options().create(true).append(true).open(&args.file);
    trial.with_context(unwritable)?;

    let mut rig = Rig::new(args.seconds);
    let charts = [
        Chart {
            title: "One-way latency, µs (lower is better)",
            is_logarithmic: true,
            sizes: &LATENCY_SIZES,
            lines: sweep(&mut rig, args, Test::WriteLat, &LATENCY_SIZES)?,
        },
        Chart {
            title: "Bandwidth, MB/s (higher is better)",
            is_logarithmic: false,
            sizes: &BANDWIDTH_SIZES,
            lines: sweep(&mut rig, args, Test::WriteBw, &BANDWIDTH_SIZES)?,
        },
    ];
    let caption = format!(
        "veth pair, MTU {}, one core a node, TCP with Reno and offload",
        args.mtu
    );
    fs::write(&args.file, chart::draw(&charts, &LINES, &caption)?).with_context(unwritable)
}

/// For each of [`LINES`], its value at each size.
fn sweep(rig: &mut Rig, args: &Args, test: Test, sizes: &[usize]) -> Result<Vec<Vec<f64>>> {
    let network = Network {
        mtu: args.mtu,
        ..ETHERNET
    };
    let mut lines = vec![Vec::new(); LINES.len()];
    for &size in sizes {
        let [direct, daemon] = [Path::Direct, Path::Daemon].map(|path| Run {
            size,
            ..Run::new(network, path, test)
        });
        let probes = [Probe::Mbcf(direct), Probe::Mbcf(daemon), direct.over_tcp()];
        let (_, metric) = direct.work();
        let measure = |side: usize| rig.measure(probes[side])?.get(metric);
        let all = rounds::take_turns(args.rounds, probes.len(), measure)?;
        let mut shown = Vec::new();
        for ((line, name), series) in lines.iter_mut().zip(LINES).zip(all) {
            let value = median(series?);
            line.push(value);
            shown.push(format!("{name} {}", metric.show(value)));
        }
        eprintln!("{test}, {size} bytes: {}", shown.join("; "));
    }
    Ok(lines)
}
