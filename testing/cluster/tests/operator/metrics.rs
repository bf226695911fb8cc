//! `metrics`, checked by Prometheus's own `promtool`.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use mbcf_lab::Lab;
use nix::sys::signal::Signal;

use crate::support::*;

#[track_caller]
fn assert_valid(lab: &Lab, metrics: &str) {
    let file = lab.directory().join("checked.prom");
    fs::write(&file, metrics).unwrap();
    // scripts/test unpacks it there if it is not installed.
    let unpacked = Some(checkout().join("target/tools/promtool")).filter(|path| path.exists());
    let mut promtool = Command::new(unpacked.unwrap_or("promtool".into()));
    succeeds(
        promtool
            .args(["check", "metrics"])
            .stdin(File::open(file).unwrap()),
    );
}

#[test]
fn the_metrics_are_valid_and_include_lanes() {
    let lab = Lab::start(config(2).daemon_args(["--cluster", r#"a"b\c"#])).unwrap();
    let (region, task) = (
        attach(&lab, 2).export(8).unwrap(),
        attach_via(&lab, 1, true),
    );
    task.fetch_add(region.handle(), 1).unwrap();
    task.fetch_add(region.handle().at(8), 1).unwrap_err();
    let metrics = text(&lab, 1, "metrics");
    assert_valid(&lab, &metrics);
    for line in [
        "mbcf_up 1",
        "mbcf_operations_total 2",
        r#"mbcf_tasks{path="direct"} 1"#,
        r#"mbcf_failed_operations_total{reason="out_of_range"} 1"#,
        r#"mbcf_malformed_frames_total{reason="checksum"} 0"#,
        r#"mbcf_peer_up{peer="2"} 1"#,
    ] {
        assert!(metrics.lines().any(|it| it == line), "{line} in {metrics}");
    }
}

#[test]
fn a_server_and_a_file_say_when_the_daemon_has_gone() {
    let lab = lab(1);
    let mut command = Command::new(MBCFCTL);
    command
        .args(["metrics", "--listen", "127.0.0.1:0", "--socket"])
        .arg(lab.socket(1));
    let (_server, line) = Running::ready(&mut command);
    let address = line.split('/').nth(2).unwrap();
    let _idle = TcpStream::connect(address).unwrap();
    let ask = |request: &str| {
        let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
        write!(stream, "{request} HTTP/1.1\r\nHost: node\r\n\r\n").unwrap();
        stream.read_to_string(&mut answer).unwrap();
        answer
    };
    let answer = ask("GET /metrics");
    assert!(answer.starts_with("HTTP/1.1 200") && answer.contains("\nmbcf_up 1\n"));
    assert_valid(&lab, answer.split_once("\r\n\r\n").unwrap().1);
    assert!(
        ask("GET /").starts_with("HTTP/1.1 404") && ask("PUT /metrics").starts_with("HTTP/1.1 405")
    );

    let file = lab.directory().join("mbcf.prom");
    succeeds(ctl(&lab, 1, "metrics --output").arg(&file));
    lab.stop_daemon(1, Signal::SIGTERM).unwrap();
    assert!(ask("GET /metrics").ends_with("\nmbcf_up 0\n"));
    fails(
        ctl(&lab, 1, "metrics --output").arg(&file),
        3,
        &["start mbcfd"],
    );
    assert!(fs::read_to_string(file).unwrap().ends_with("\nmbcf_up 0\n"));
}
