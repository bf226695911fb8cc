//! What a daemon gives up, and a lab that is given nothing.

use std::fs;
use std::process::Command;

use mbcf_lab::Link;

use crate::model::all_at_once;
use crate::strangers::{OUTSIDER, stranger};
use crate::support::child::exporter;
use crate::support::*;

/// Every thread has exactly these capabilities, and can gain none.
#[track_caller]
fn assert_confined(pid: u32, capabilities: u64) {
    for status in process::of_threads(pid, "status") {
        for set in ["Prm", "Eff"] {
            assert!(status.contains(&format!("Cap{set}:\t{capabilities:016x}")));
        }
        assert!(status.contains("NoNewPrivs:\t1"), "{status}");
    }
}

#[test]
fn a_daemon_that_root_starts_keeps_only_what_lanes_need() {
    let cluster = Cluster::start(config(Link::Ethernet).nodes(1).daemons(false));
    for (link, capabilities) in [
        ("--interface e0", 1 << 13),
        ("--link udp", 0),
        ("--link udp --lane-ports 900", 1 << 10),
    ] {
        let daemon = cluster.mbcfd(1, &format!("--node 1 {link}"));
        cluster.await_daemon(1);
        assert_confined(daemon.pid(), capabilities);
        let (_lane, remote) = cluster.exporter(1, Via::Lane);
        assert_eq!(cluster.attach(1, Via::Daemon).swap(remote, 1).unwrap(), 0);

        // The same user, with all that the daemon has, could look into any other process.
        let mut equal = cluster.command(1, "setpriv");
        equal.args(["--bounding-set=-all,+net_raw,+net_bind_service", "readlink"]);
        let looked = equal.arg(format!("/proc/{}/exe", daemon.pid())).output();
        assert_eq!(looked.unwrap().status.code(), Some(1));
    }
}

#[test]
#[ignore = "needs root"]
fn needs_root_to_show_that_a_daemon_can_become_another_user() {
    let cluster = Cluster::start(config(Link::Ethernet).daemon_args(["--user", "nobody"]));
    let pid = cluster.daemon_pid(2).unwrap();
    assert_confined(pid, 1 << 13);
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    assert!(status.contains("Uid:\t65534\t65534\t65534"), "{status}");
    cluster.recreate_link(2).unwrap();
    let child = stranger(&cluster, "0", OUTSIDER, exporter);
    let (lane, remote) = (cluster.attach(1, Via::Lane), child.line.hear_handle());
    assert_eq!(lane.swap(remote, 1).unwrap(), 0);
    all_at_once(&cluster.pair(Path::NETWORK[1]));
}

/// Ubuntu's AppArmor lets a user namespace be made, and then denies what its root tries.
#[test]
fn a_lab_whose_user_namespace_grants_nothing_says_what_to_do() {
    let scratch = tempfile::tempdir().unwrap();
    let powerless = "
        int unshare(int flags) {
            return flags == CLONE_NEWUSER ? syscall(SYS_unshare, flags) : (errno = EPERM, -1);
        }";
    let mut lab = Command::new(mbcf_tests::MBCFCTL);
    lab.env("LD_PRELOAD", preload::preload(scratch.path(), powerless));
    let output = lab.args(["lab", "--", "true"]).output().unwrap();
    let text = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1), "{text}");
    assert!(text.contains("grant no privileges"), "{text}");
    let cures = ["sysctl -w", "--security-opt", "run as root"];
    assert!(cures.iter().any(|cure| text.contains(cure)), "{text}");
}
