//! `mbcf-sim traffic`: what the nodes of an idle cluster send and receive.

use std::process::ExitCode;

use mbcf_engine::Nanos;
use mbcf_sim::{Cluster, Link};

use crate::large;

/// The time between the starts of two hosts.
const GAP: Nanos = Nanos::millis(10);

#[derive(clap::Args)]
pub struct Args {
    /// The size of the cluster. The run's time and memory grow with its square
    #[arg(long, default_value_t = 4096, value_parser = clap::value_parser!(u16).range(2..=8192))]
    nodes: u16,
    /// How many of them keep a key in the directory
    #[arg(long, default_value_t = 4)]
    owners: u16,
    /// Use UDP with one seed, instead of Ethernet
    #[arg(long)]
    udp: bool,
}

/// Frames and bytes received, then frames and bytes sent.
fn totals(cluster: &mut Cluster) -> Vec<[u64; 4]> {
    let hosts = 0..cluster.hosts();
    let of = |host| {
        let counters = cluster.engine(host).counters();
        [
            counters.frames_received,
            counters.bytes_received,
            counters.frames_sent,
            counters.bytes_sent,
        ]
    };
    hosts.map(of).collect()
}

pub fn run(args: &Args) -> ExitCode {
    let (nodes, owners) = (args.nodes.into(), args.owners.min(args.nodes).into());
    let mut cluster = large::cluster(if args.udp { Link::Udp } else { Link::Ethernet });
    large::add_hosts(&mut cluster, nodes, GAP);
    cluster.run_for(Nanos::millis(1000));
    let is_informed = |host: &usize| cluster.engine(*host).nodes().len() == nodes - 1;
    let informed = (0..nodes).filter(is_informed).count();
    let received: u64 = totals(&mut cluster).iter().map(|total| total[0]).sum();
    println!(
        "a second after the last start, {informed} of {nodes} nodes know all the others, and each has received {:.1} frames for each of those",
        received as f64 / (nodes * (nodes - 1)) as f64
    );

    (0..owners).for_each(|host| large::publish(&mut cluster, host, host.to_string()));
    // The protocol's interval between announcements. The quick first ones are over within it.
    let interval = Nanos::millis(2000).max(Nanos::millis(50) * (nodes as u64 - 1));
    cluster.run_for(interval / 2);
    let before = totals(&mut cluster);
    cluster.run_for(interval);
    let after = totals(&mut cluster);

    let seconds = interval.0 as f64 / 1e9;
    println!("each second, over {seconds:.0} s:");
    println!(
        "{:<20}{:>12}{:>12}{:>12}{:>12}",
        "", "FRAMES IN", "BYTES IN", "FRAMES OUT", "BYTES OUT"
    );
    for (label, hosts) in [
        ("a node with a key", 0..owners),
        ("any other node", owners..nodes),
    ] {
        if !hosts.is_empty() {
            let rates = [0, 1, 2, 3].map(|kind| {
                let counts = hosts
                    .clone()
                    .map(|host| after[host][kind] - before[host][kind]);
                format!(
                    "{:>12.2}",
                    counts.sum::<u64>() as f64 / hosts.len() as f64 / seconds
                )
            });
            println!("{label:<20}{}", rates.concat());
        }
    }
    let known = large::weigh(&mut cluster, nodes - 1) / (nodes - 1);
    println!("the last node keeps {known} bytes for each of the others");
    ExitCode::from(u8::from(informed < nodes))
}
