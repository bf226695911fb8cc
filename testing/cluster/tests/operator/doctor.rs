//! `doctor`, on labs that have been made ill.

use std::fs;
use std::process::{Command, Stdio};

use mbcf_lab::{Lab, Link};
use serde_json::{Value, json};

use crate::support::*;

/// Returns the findings, having checked that the exit status goes with them.
pub fn examine(command: &mut Command) -> Value {
    let output = command.args(["doctor", "--json"]).output().unwrap();
    let findings: Value = serde_json::from_slice(&output.stdout).unwrap();
    let has_failed = row(&findings, "verdict", "fail").is_some();
    assert_eq!(output.status.code(), Some(has_failed.into()), "{findings}");
    findings
}

#[track_caller]
pub fn assert_finds(findings: &Value, check: &str, verdict: &str, words: &[&str]) {
    let finding = row(findings, "check", check).unwrap_or_default();
    let text = format!("{} {}", finding["detail"], finding["cure"]);
    let has_words = words.iter().all(|word| text.contains(word));
    assert!(finding["verdict"] == verdict && has_words, "{findings:#}");
}

#[test]
fn mpi_must_be_able_to_load_the_provider() {
    let lab = lab(1);
    let with =
        |directory: &std::path::Path| examine(ctl(&lab, 1, "").env("MBCF_PROVIDER_DIR", directory));
    assert_finds(
        &with(&artefacts().join("deps")),
        "mpi",
        "ok",
        &["Open MPI", "loads"],
    );
    assert_finds(&with(lab.directory()), "mpi", "warn", &["no libmbcf_fi.so"]);
    fs::write(lab.directory().join("libmbcf_fi.so"), "not a library").unwrap();
    assert_finds(&with(lab.directory()), "mpi", "fail", &["does not load"]);
}

fn once_acquainted(lab: &Lab, nodes: Value) -> Value {
    eventually(|| json(lab, 1, "status")["nodes_up"] == nodes);
    examine(&mut ctl(lab, 1, ""))
}

#[test]
fn a_sound_cluster_passes_and_a_link_that_is_down_does_not() {
    let lab = lab(3);
    let findings = once_acquainted(&lab, json!([2, 3]));
    for check in [
        "daemon",
        "privilege",
        "interface",
        "peers",
        "path-mtu",
        "version",
        "cluster",
    ] {
        assert_finds(&findings, check, "ok", &[]);
    }
    assert_finds(&findings, "coalescing", "skip", &["e0"]);

    lab.set_link_up(1, false).unwrap();
    let findings = examine(&mut ctl(&lab, 1, ""));
    assert_finds(&findings, "interface", "fail", &["ip link set e0 up"]);
    assert_finds(&findings, "peers", "fail", &["2-3"]);
}

#[test]
fn a_narrow_switch_is_told_from_a_peer_with_another_mtu() {
    let lab = Lab::start(config(2).switch(true).mtu(9000)).unwrap();
    lab.set_switch_mtu(1500).unwrap();
    assert_finds(
        &once_acquainted(&lab, json!([2])),
        "path-mtu",
        "warn",
        &["reach node 2", "switches"],
    );

    let lab = Lab::start(config(2).switch(true).mtu(9000).daemons(false)).unwrap();
    lab.set_mtu(2, 1500).unwrap();
    (1..=2).for_each(|node| lab.start_daemon(node).unwrap());
    assert_finds(
        &once_acquainted(&lab, json!([2])),
        "path-mtu",
        "warn",
        &["node 2 has another MTU", "1512"],
    );
}

#[test]
fn a_node_of_another_cluster_is_named() {
    let lab = Lab::start(config(2).daemons(false)).unwrap();
    lab.start_daemon(1).unwrap();
    let _other = mbcfd(
        &lab,
        2,
        "--no-config --node 7 --interface e0 --cluster blue",
    );
    eventually(|| json(&lab, 1, "counters")["dropped_foreign_cluster"] != 0);
    let findings = examine(&mut ctl(&lab, 1, ""));
    assert_finds(&findings, "cluster", "warn", &["node 7", "set cluster"]);
    assert_finds(&findings, "peers", "warn", &["no other node"]);
}

#[test]
fn frames_of_another_version_are_named_and_not_logged() {
    let lab = Lab::start(config(1).link(Link::Loopback)).unwrap();
    let mut frame = [0; 96];
    frame[12..14].copy_from_slice(&[0x66, 0x66]);
    frame[20] = 9;
    let (sender, log) = (
        std::net::UdpSocket::bind("127.0.0.1:0").unwrap(),
        lab.daemon_log(1),
    );
    eventually(|| {
        (0..200).for_each(|_| _ = sender.send_to(&frame, lab.endpoint(1)).unwrap());
        json(&lab, 1, "counters")["malformed_version"].as_u64() > Some(500)
    });
    let named = format!("{} speaks version 9", sender.local_addr().unwrap());
    assert_finds(
        &examine(&mut ctl(&lab, 1, "")),
        "version",
        "warn",
        &[&named],
    );
    assert!(lab.daemon_log(1).lines().count() <= log.lines().count() + 1);
}

#[test]
fn with_no_daemon_the_config_and_the_privilege_are_checked() {
    let lab = Lab::start(config(1).daemons(false)).unwrap();
    let file = lab.directory().join("mbcfd.toml");
    let examine_with = |config: &str| -> Value {
        fs::write(&file, config).unwrap();
        let mut command = lab.command(1, "setpriv");
        command.args([
            "--inh-caps=-all",
            "--bounding-set=-all",
            MBCFCTL,
            "doctor",
            "--json",
            "--config",
        ]);
        serde_json::from_slice(&command.arg(&file).output().unwrap().stdout).unwrap()
    };
    let findings = examine_with("node = 1\ninterface = 'e0'");
    assert_finds(&findings, "daemon", "fail", &["mbcfd"]);
    assert_finds(&findings, "privilege", "fail", &["CAP_NET_RAW", "udp"]);
    assert_finds(&findings, "interface", "ok", &["1500"]);
    assert_finds(
        &examine_with("node = 1\ninterface = 'e7'"),
        "config",
        "fail",
        &["e7", "e0"],
    );
}

#[test]
fn loss_is_reported() {
    let lab = lab(2);
    let (task, region) = (attach(&lab, 1), attach(&lab, 2).export(8).unwrap());
    let add = || (0..1500).for_each(|_| _ = task.fetch_add(region.handle(), 1).unwrap());
    add();
    assert_finds(&examine(&mut ctl(&lab, 1, "")), "loss", "ok", &[]);
    lab.set_loss(5.0).unwrap();
    add();
    lab.set_loss(0.0).unwrap();
    assert_finds(
        &examine(&mut ctl(&lab, 1, "")),
        "loss",
        "warn",
        &["ip -s link"],
    );
}

#[test]
fn a_rank_that_has_no_lane_and_no_core_of_its_own_is_reported() {
    let lab = lab(1);
    let lanes: Vec<_> = (0..63).map(|_| attach_via(&lab, 1, true)).collect();
    let mut program = lab.command(1, artefacts().join("mbcfctl"));
    program
        .args(["export"])
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    let _rank = Running::spawn(program.env("MBCF_PREFER_DIRECT", "1").env("PMI_RANK", "7"));
    eventually(|| row(&json(&lab, 1, "tasks"), "regions", 1).is_some());
    drop(lanes);
    let findings = examine(&mut ctl(&lab, 1, ""));
    assert_finds(&findings, "fallback", "warn", &["1 rank"]);
    assert!(row(&json(&lab, 1, "top -c 1 -i 10ms")["tasks"], "rank", 7).is_some());

    let ranks = json(&lab, 1, "tasks");
    let rank = &row(&ranks, "regions", 1).unwrap()["pid"];
    let cpu = mbcf_os::process::allowed_cpus()[0].to_string();
    for pid in [rank.to_string(), lab.daemon_pid(1).unwrap().to_string()] {
        stdout(
            Command::new("taskset")
                .args(["-pc", &cpu, &pid])
                .output()
                .unwrap(),
        );
    }
    assert_finds(
        &examine(&mut ctl(&lab, 1, "")),
        "cores",
        "warn",
        &["1 core"],
    );
}
