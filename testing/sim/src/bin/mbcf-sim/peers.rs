//! `mbcf-sim peers`: what one node spends on each of its peers.
//!
//! Only host 0 hears the others, so the run grows with the peers and not with their square.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use mbcf_engine::Nanos;
use mbcf_proto::layout::{Descriptor, Rights};
use mbcf_proto::{Flags, Op};
use mbcf_sim::{Cluster, Link};

use crate::large;

/// An idle peer must cost fewer bytes than this.
const IDLE_LIMIT: usize = 1024;

/// Longer than a channel keeps its spare room.
const REST: Nanos = Nanos::millis(5000);

/// A run that is timed is repeated this often, and the fastest counts.
const ROUNDS: usize = 3;

const ADDR: u64 = 0x1_0000;
const LEN: usize = 8192;

#[derive(clap::Args)]
pub struct Args {
    /// The size of the cluster. One a tenth as large is run for comparison
    #[arg(long, default_value_t = 4096, value_parser = clap::value_parser!(u16).range(500..=8192))]
    nodes: u16,
}

#[derive(Clone, Copy, PartialEq)]
enum Use {
    /// It has announced itself.
    Known,
    /// It has been written to and read.
    Channel,
    /// It has voted on keys.
    Directory,
}

pub fn run(args: &Args) -> ExitCode {
    let sizes = [args.nodes / 10, args.nodes].map(usize::from);
    let mut code = ExitCode::SUCCESS;
    println!(
        "{:<28}{:>6}{:>14}{:>14}",
        "PEER", "NODES", "IDLE BYTES", "µs TO SET UP"
    );
    for (label, used) in [
        ("known", Use::Known),
        ("with a channel", Use::Channel),
        ("with a directory session", Use::Directory),
    ] {
        for nodes in sizes {
            let (bytes, time) = (0..ROUNDS).map(|_| measure(nodes, used)).min().unwrap();
            let (bytes, micros) = (bytes / (nodes - 1), time.as_secs_f64() * 1e6 / nodes as f64);
            println!("{label:<28}{nodes:>6}{bytes:>14}{micros:>14.1}");
            if nodes == sizes[1] && used != Use::Directory && bytes >= IDLE_LIMIT {
                eprintln!("an idle peer {label} must cost less than {IDLE_LIMIT} bytes");
                code = ExitCode::FAILURE;
            }
        }
    }
    code
}

/// Returns the bytes that host 0 keeps, and the time that the last step took on all hosts.
fn measure(nodes: usize, used: Use) -> (usize, Duration) {
    let mut cluster = large::cluster(Link::Ethernet);
    cluster.network.is_star = true;
    let mut start = Instant::now();
    large::add_hosts(&mut cluster, nodes, Nanos::micros(20));
    assert_eq!(cluster.engine(0).nodes().len(), nodes - 1);
    if used != Use::Known {
        for task in 0..nodes {
            cluster.export(task, ADDR, 2 * LEN, Rights::all());
        }
        cluster.run_for(REST);
        start = Instant::now();
    }
    match used {
        Use::Known => {}
        Use::Channel => (1..nodes).for_each(|peer| exchange(&mut cluster, peer)),
        Use::Directory => (0..4).for_each(|key| large::publish(&mut cluster, 0, key.to_string())),
    }
    let time = start.elapsed();
    cluster.run_for(REST);
    let channels = if used == Use::Known { 0 } else { nodes - 1 };
    assert_eq!(cluster.engine(0).peers().count(), channels);
    (large::weigh(&mut cluster, 0), time)
}

/// Writes several frames to a peer, and reads them back.
fn exchange(cluster: &mut Cluster, peer: usize) {
    let (sent, result) = (
        (peer as u32).to_le_bytes().repeat(LEN / 4),
        ADDR + LEN as u64,
    );
    cluster.tasks[0].write(ADDR, &sent);
    for (op, status) in [(Op::Write, LEN as u32), (Op::Read, 1)] {
        let descriptor = Descriptor {
            data: ADDR,
            result,
            ..cluster.tasks[peer].target(op, Flags::empty(), ADDR, LEN as u64)
        };
        assert_eq!(cluster.call(0, &descriptor), Ok(status));
    }
    assert!(cluster.tasks[0].read(result, LEN) == sent);
}
