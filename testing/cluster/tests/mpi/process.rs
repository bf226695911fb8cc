//! What a rank's process has to spare for MBCF, and what it gets when it has too little.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use mbcf_engine::seal::Secret;
use mbcf_lab::Link;
use mbcf_user::Options;

use crate::job::{Job, Mpi};
use crate::support::{Cluster, Via, config, eventually};

fn lab(nodes: u16) -> Cluster {
    Cluster::start(config(Link::Ethernet).nodes(nodes))
}

/// The number after `name`, in KiB.
fn kib(text: &str, name: &str) -> u64 {
    let rest = text.split_once(name).unwrap().1;
    rest.split_whitespace().next().unwrap().parse().unwrap()
}

/// Open MPI would take the closed descriptors before the provider starts, and MPICH does so after.
#[test]
fn a_rank_keeps_its_address_space_its_core_file_and_its_closed_descriptors() {
    let (mpi, cluster) = (Mpi::mpich(), lab(2));
    let program = mpi.build("mpicc", "footprint.c");
    let run = |command: &mut Command| {
        Job::start(command.args(["-n", "2"]).arg(&program))
            .succeed()
            .0
    };
    let over_tcp = run(&mut mpi.over_tcp(&cluster));
    for via in Via::BOTH {
        let printed = run(&mut mpi.mpirun(&cluster, via));
        let is_not_ours = |target: &str| target.is_empty() || target.starts_with("/dev/shm/mpich");
        let (targets, _) = printed.split_once("Name:").unwrap();
        assert!(
            targets
                .lines()
                .filter(|line| !line.starts_with("mbcf: "))
                .all(is_not_ours),
            "{targets}"
        );
        let (ours, theirs) = (kib(&printed, "VmSize:"), kib(&over_tcp, "VmSize:"));
        // That leaves room within 128 MiB for the pipes to 63 lanes and back, and for 52 rings.
        assert!(ours <= theirs + (30 << 10), "{ours} KiB against {theirs}");

        let others = match via {
            Via::Lane => &["mbcf-node-shm", "mbcf-lane-status", "socket:["][..],
            Via::Daemon => &["mbcf-port"],
        };
        for name in others {
            let flags = |mapping: &str| {
                mapping
                    .split_once("VmFlags:")
                    .unwrap()
                    .1
                    .lines()
                    .next()
                    .unwrap()
                    .to_owned()
            };
            let all: Vec<_> = printed.split(name).skip(1).map(flags).collect();
            assert!(
                !all.is_empty() && all.iter().all(|flags| flags.contains(" dd")),
                "{name}: {all:?}"
            );
        }
    }
}

/// Reads all that a core file would hold: each writable mapping that is not marked to be left out.
#[test]
fn a_lanes_core_file_would_not_hold_the_secret() {
    let (mpi, cluster) = (
        Mpi::mpich(),
        Cluster::start(config(Link::Ethernet).secret(true)),
    );
    let program = mpi.build("mpicc", "footprint.c");
    let job = Job::start(
        mpi.mpirun(&cluster, Via::Lane)
            .args(["-n", "2"])
            .arg(program)
            .arg("wait"),
    );
    let pid = || {
        Some(
            job.printed()
                .0
                .split_once("waiting ")?
                .1
                .split_once('.')?
                .0
                .to_owned(),
        )
    };
    eventually("rank 0 waits", || pid().is_some());
    let process = Path::new("/proc").join(pid().unwrap());

    let file = fs::read_to_string(cluster.secret_file(1)).unwrap();
    let Secret(secret) = file
        .split_whitespace()
        .find_map(|word| word.parse().ok())
        .unwrap();
    // HMAC works on the key as it is, and with each of two pads.
    let forms = [0, 0x36, 0x5c].map(|pad| secret.map(|byte| byte ^ pad));
    let (memory, mut holders) = (File::open(process.join("mem")).unwrap(), Vec::new());
    let (maps, mut heading) = (fs::read_to_string(process.join("smaps")).unwrap(), "");
    for line in maps.lines() {
        match line.strip_prefix("VmFlags:") {
            None if !line.split(' ').next().unwrap().ends_with(':') => heading = line,
            Some(flags) if flags.contains(" wr") => {
                let mut bounds = heading
                    .split(['-', ' '])
                    .map(|hex| u64::from_str_radix(hex, 16).unwrap());
                let (start, end) = (bounds.next().unwrap(), bounds.next().unwrap());
                let mut bytes = vec![0; (end - start) as usize];
                let is_read = memory.read_exact_at(&mut bytes, start).is_ok();
                if is_read
                    && bytes.windows(32).any(|bytes| {
                        forms
                            .iter()
                            .any(|form| form[0] == bytes[0] && form == bytes)
                    })
                {
                    holders.push((heading, flags.contains(" dd")));
                }
            }
            _ => {}
        }
    }
    assert!(
        !holders.is_empty() && holders.iter().all(|(_, is_left_out)| *is_left_out),
        "{holders:#?}"
    );
}

#[test]
fn a_limit_that_is_too_low_is_named() {
    let cluster = lab(1);
    for direct in ["0", "1"] {
        for (limit, value) in [("-n", "4"), ("-n", "6"), ("-f", "0")] {
            let script = format!("ulimit {limit} {value}; exec mbcfctl bench serve");
            let mut command = cluster.command(1, "sh");
            let output = command
                .args(["-c", &script])
                .env("MBCF_DIRECT", direct)
                .output()
                .unwrap();
            let said = String::from_utf8_lossy(&output.stderr);
            assert!(
                output.status.code() == Some(1) && said.contains(&format!("`ulimit {limit}`")),
                "{script}: {}: {said}",
                output.status
            );
        }
    }
}

#[test]
fn ranks_with_no_lane_left_use_the_daemon_and_the_job_says_so_once() {
    let (mpi, cluster) = (Mpi::mpich(), lab(2));
    let program = mpi.build("mpicc", "mended.c");
    let hold = Options::new().socket(cluster.socket(2)).direct(true);
    let _lanes: Vec<_> = std::iter::from_fn(|| hold.attach().ok()).collect();
    let run = |option| {
        Job::start(
            mpi.launcher(&cluster, option)
                .args(["-n", "4"])
                .arg(&program),
        )
        .end()
    };

    let (status, printed) = run("--counters");
    assert!(status.success(), "{}", printed.0);
    assert_eq!(
        printed.0.matches("using the daemon").count(),
        1,
        "{}",
        printed.0
    );
    let lane_frames = |node| printed.total(Some(node), "lane_frames");
    assert!(lane_frames(1) > 0 && lane_frames(2) == 0 && printed.total(Some(2), "messages") > 0);
    assert!(!run("--direct").0.success());
}
