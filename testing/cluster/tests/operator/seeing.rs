//! `status`, `peers`, `counters`, `top` and `ping`.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::process::Command;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use mbcf_lab::{Lab, Link};
use mbcf_user::{Fault, Handle, Key};
use nix::sys::signal::Signal;
use nix::sys::termios::tcgetattr;
use serde_json::{Value, json};

use crate::support::*;

#[test]
fn the_bare_command_shows_the_node_and_its_peers() {
    for (link, name, address) in [
        (Link::Ethernet, "ethernet", ":"),
        (Link::Udp, "udp", "10.66.0.2:6666"),
    ] {
        let lab = Lab::start(config(3).link(link)).unwrap();
        let _tasks = [false, true].map(|direct| attach_via(&lab, 2, direct));
        eventually(|| json(&lab, 2, "")["nodes_up"] == json!([1, 3]));
        let status: Value = text(&lab, 2, "--json status").parse().unwrap();
        assert_eq!(
            (&status["node"], &status["link"]),
            (&json!(2), &json!(name))
        );
        assert_eq!(
            (&status["tasks"], &status["direct_lanes"]),
            (&json!(2), &json!(1))
        );
        assert_eq!(status["pid"], lab.daemon_pid(2).unwrap());
        assert!(status["address"].as_str().unwrap().contains(address));
        assert!(text(&lab, 2, "").contains("2 up (1,3)"));
        assert_eq!(text(&lab, 2, "peers").lines().count(), 3);
    }
}

#[test]
fn with_no_daemon_the_status_is_3() {
    for command in [
        "status", "peers", "tasks", "counters", "top", "ping 1", "metrics", "read a", "evict 1",
    ] {
        let mut ctl = Command::new(MBCFCTL);
        ctl.args(command.split(' '))
            .args(["--socket", "/nonexistent/mbcfd.sock"]);
        fails(&mut ctl, 3, &["/nonexistent/mbcfd.sock", "start mbcfd"]);
    }
}

#[test]
fn a_lane_shows_in_peers_and_counters_and_its_counts_outlive_it() {
    let lab = lab(2);
    let region = attach_via(&lab, 2, true).export(8).unwrap();
    let (task, at) = (attach_via(&lab, 1, true), region.handle());
    (0..25).for_each(|_| _ = task.fetch_add(at, 1).unwrap());
    let wrong = Handle::new(at.node(), at.task(), Key(!at.key().0), at.addr(), 8);
    assert_eq!(fault(task.fetch_add(wrong, 1)), Fault::WrongKey);

    let channel = row(&json(&lab, 1, "peers"), "local_lane", 1).unwrap();
    assert_eq!(
        (&channel["node"], &channel["lane"], &channel["state"]),
        (&json!(2), &json!(1), &json!("up"))
    );
    assert_eq!(channel["max_frame_size"], 1512);
    assert_eq!(json(&lab, 1, "counters --lane 1")["operations"], 26);
    assert_eq!(json(&lab, 1, "counters --lane 0")["operations"], 0);
    assert_eq!(json(&lab, 2, "counters")["refused_wrong_key"], 1);
    assert!(text(&lab, 1, "counters --explain").contains("get a fresh handle"));

    task.fetch_add(at, 1).unwrap();
    task.close().unwrap();
    let counters = json(&lab, 1, "counters");
    assert_eq!(
        (&counters["operations"], &counters["failed_wrong_key"]),
        (&json!(27), &json!(1))
    );
    fails(
        &mut ctl(&lab, 1, "counters --lane 1"),
        1,
        &["nobody holds lane 1"],
    );
}

#[test]
fn a_killed_lane_keeps_the_counts_that_it_last_gave() {
    let lab = lab(2);
    let (owner, exported) = export(&lab, 2, "--direct");
    let (task, at) = (
        attach(&lab, 1),
        exported["handle"].as_str().unwrap().parse().unwrap(),
    );
    (0..9).for_each(|_| _ = task.fetch_add(at, 1).unwrap());
    eventually(|| json(&lab, 2, "counters")["commands_served"] == 9);
    drop(owner);
    eventually(|| json(&lab, 2, "tasks") == json!([]));
    assert_eq!(json(&lab, 2, "counters")["commands_served"], 9);
}

#[test]
fn a_channels_retransmits_add_up_to_the_counter() {
    let lab = Lab::start(config(2).loss(10.0)).unwrap();
    let region = attach(&lab, 2).export(1 << 20).unwrap();
    attach(&lab, 1)
        .write(region.handle(), vec![7; 1 << 20])
        .unwrap();
    eventually(|| {
        let retransmits = json(&lab, 1, "peers")[0]["retransmits"].clone();
        retransmits != 0 && retransmits == json(&lab, 1, "counters")["retransmits"]
    });
}

#[test]
fn a_node_that_dies_goes_unanswered_and_then_silent() {
    let lab = lab(2);
    for args in ["ping 2", "ping 1", "ping 2 --direct"] {
        let summary = json(&lab, 1, &format!("{args} -c 3 -i 1ms -W 30s"));
        assert_eq!(
            (&summary["sent"], &summary["answered"]),
            (&json!(3), &json!(3))
        );
        assert!(summary["min_us"].as_f64() <= summary["max_us"].as_f64());
    }
    assert_eq!(json(&lab, 2, "status")["refused"], 0);
    fails(&mut ctl(&lab, 1, "ping 65536"), 2, &["from 0 to 65535"]);

    lab.stop_daemon(2, Signal::SIGKILL).unwrap();
    let output = ctl(&lab, 1, "ping 2 -c 2 -i 1ms -W 50ms").output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(output.stdout.ends_with(b"0 of 2 answered\n"));
    eventually(|| {
        std::thread::sleep(std::time::Duration::from_millis(300));
        json(&lab, 1, "status")["nodes_silent"] == json!([2])
    });
}

#[test]
fn top_gives_each_lanes_rate() {
    let lab = lab(2);
    let region = attach(&lab, 2).export(8).unwrap();
    let (task, done) = (attach_via(&lab, 1, true), AtomicBool::new(false));
    let samples = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                task.fetch_add(region.handle(), 1).unwrap();
                std::thread::yield_now();
            }
        });
        let samples = ctl(&lab, 1, "top -c 3 -i 200ms --json").output();
        done.store(true, Relaxed);
        stdout(samples.unwrap())
    });
    let samples: Vec<Value> = samples.lines().map(|line| line.parse().unwrap()).collect();
    let operations = |lane| -> f64 {
        let of = |sample: &Value| {
            let rate = &row(&sample["lanes"], "lane", lane).unwrap()["per_second"]["operations"];
            rate.as_f64().unwrap() * sample["seconds"].as_f64().unwrap()
        };
        samples.iter().map(of).sum()
    };
    assert_eq!((samples.len(), operations(0)), (3, 0.0));
    assert!((1.0..=region.atomic_u64(0).load(Relaxed) as f64).contains(&operations(1).round()));
}

#[test]
fn top_gives_each_task_of_the_daemon_its_own_traffic() {
    let lab = lab(2);
    let region = attach(&lab, 2).export(1000).unwrap();
    let (writer, idler) = (attach(&lab, 1), attach(&lab, 1));
    let top = ctl(&lab, 1, "top -c 100 -i 50ms --json")
        .stdout(Stdio::piped())
        .spawn();
    let mut top = top.unwrap();
    let mut lines = BufReader::new(top.stdout.take().unwrap()).lines();
    lines.next();
    writer.write(region.handle(), &[1; 1000]).unwrap();
    writer.flush().unwrap();
    let mut samples = lines.map(|line| line.unwrap().parse::<Value>().unwrap());
    let sent = |sample: &Value, task: &mbcf_user::Task| {
        let row = row(&sample["tasks"], "task", task.id().to_string()).unwrap();
        let rate = row["per_second"]["bytes_sent"].as_f64().unwrap();
        (rate * sample["seconds"].as_f64().unwrap()).round()
    };
    let sample = samples.find(|it| sent(it, &writer) > 0.0).unwrap();
    assert_eq!(
        (sent(&sample, &writer), sent(&sample, &idler)),
        (1000.0, 0.0)
    );
    top.kill().unwrap();
    top.wait().unwrap();
    let served = &row(&json(&lab, 2, "tasks"), "regions", 1).unwrap()["counters"];
    assert_eq!(served["bytes_received"], 1000);
}

#[test]
fn top_gives_the_terminal_back() {
    let lab = lab(1);
    let pty = nix::pty::openpty(None, None).unwrap();
    let (mut terminal, end) = (File::from(pty.master), || pty.slave.try_clone().unwrap());
    let before = tcgetattr(&pty.slave).unwrap();
    let top = Running::spawn(ctl(&lab, 1, "top").stdin(end()).stdout(end()));
    let mut await_text = |text: &[u8], then: &[u8]| {
        let (mut seen, mut byte) = (Vec::new(), [0]);
        while !seen.ends_with(text) {
            assert_ne!(
                mbcf_os::poll::wait(&[std::os::fd::AsFd::as_fd(&terminal)], Some(HANG)),
                0
            );
            terminal.read_exact(&mut byte).unwrap();
            seen.extend(byte);
        }
        terminal.write_all(then).unwrap();
    };
    await_text(b"SERVED/s", b"q");
    await_text(b"\x1b[?1049l", b"");
    assert!(top.end().success());
    assert_eq!(
        tcgetattr(&pty.slave).unwrap().local_flags,
        before.local_flags
    );
}
