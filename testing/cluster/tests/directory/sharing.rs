//! A node that users share: what one of them takes leaves room for the others and for root.

use std::fs;
use std::process::{Child, Stdio};

use mbcf_lab::{Lab, Link};
use mbcf_tests::MBCFD;
use mbcf_user::dir::{Contents, Flags, Name, Refusal};
use mbcf_user::{Error, Options, Task};
use serde_json::Value;

use crate::support::*;

/// A daemon that may open 1,024 descriptors, and so takes 128 connections.
struct SmallDaemon(Child);

impl SmallDaemon {
    fn start(lab: &Lab) -> Self {
        let mut command = lab.command(1, "prlimit");
        command.args([
            "--nofile=1024",
            MBCFD,
            "--no-config",
            "--node",
            "1",
            "--interface",
            "e0",
        ]);
        let daemon = Self(command.stderr(Stdio::piped()).spawn().unwrap());
        eventually(|| mbcf_user::admin::report(&lab.socket(1)).is_ok());
        daemon
    }

    fn log(mut self) -> String {
        signal(&self.0, nix::sys::signal::Signal::SIGTERM);
        std::io::read_to_string(self.0.stderr.take().unwrap()).unwrap()
    }
}

impl Drop for SmallDaemon {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// Attaches until that is refused, and returns the tasks and the reason.
fn leak_tasks(options: Options) -> (Vec<Task>, String) {
    let mut tasks = Vec::new();
    loop {
        match options.attach() {
            Ok(task) => tasks.push(task),
            Err(Error::Limit(reason)) => return (tasks, reason),
            Err(error) => panic!("{error}"),
        }
    }
}

/// The verdict and the detail of each of doctor's findings for one check.
fn doctor(lab: &Lab, node: u16, check: &str) -> String {
    let mut command = lab.command(node, MBCFCTL);
    let output = command
        .args(["doctor", "--json", "--launcher", "/nonexistent"])
        .output();
    let findings: Vec<Value> = serde_json::from_slice(&output.unwrap().stdout).unwrap();
    let chosen = findings.iter().filter(|finding| finding["check"] == check);
    Vec::from_iter(chosen.map(|it| format!("{} {}", it["verdict"], it["detail"]))).join("\n")
}

#[test]
fn root_can_look_and_evict_after_its_own_programs_have_leaked_every_task() {
    let lab = Lab::start(config(1).daemons(false)).unwrap();
    let daemon = SmallDaemon::start(&lab);
    assert!(doctor(&lab, 1, "room").starts_with("\"ok\""));
    let (tasks, reason) = leak_tasks(options(&lab, 1));
    assert_eq!(tasks.len(), 112, "{reason}");

    let named = "112 of the node's 128 tasks are in use, and user 0 has 112";
    assert!(doctor(&lab, 1, "room").contains(named));
    let mut evict = lab.command(1, MBCFCTL);
    stdout(
        evict
            .args(["evict", &tasks[0].id().to_string()])
            .output()
            .unwrap(),
    );
    let log = daemon.log();
    assert!(
        log.contains("user 0 was refused") && log.contains("128 tasks"),
        "{log}"
    );
}

#[test]
#[ignore = "needs root"]
fn needs_root_to_show_that_a_user_who_leaks_tasks_leaves_room_for_another() {
    let lab = Lab::start(config(1).daemons(false)).unwrap();
    let daemon = SmallDaemon::start(&lab);
    let (tasks, reason) = as_ordinary_user(&lab, 1, leak_tasks);
    assert_eq!(tasks.len(), 112, "{reason}");
    attach(&lab, 1).export(8).unwrap();
    assert!(doctor(&lab, 1, "room").contains("user 65534 has 112"));
    assert!(daemon.log().contains("user 65534 was refused"));
}

#[test]
fn lookups_and_waits_work_past_the_limit_of_the_cache() {
    let lab = Lab::start(config(2).daemon_args(["--max-directory-cache", "1M"])).unwrap();
    let (owner, reader) = (attach(&lab, 1).directory(), attach(&lab, 2).directory());
    let key = |number| format!("{number:0255}");
    // Each takes 511 bytes of the cache, so the last two find no room.
    for number in 0..(1 << 20) / 511 + 2 {
        owner.set(key(number), Contents::NONE, Flags::OPEN).unwrap();
    }
    assert_eq!(reader.list().unwrap().len(), (1 << 20) / 511);
    assert!(doctor(&lab, 2, "room").contains("node 1's directory entries have overflowed"));
    assert!(lab.daemon_log(2).contains("max-directory-cache"));

    owner.insert(key(9998), "early").unwrap();
    assert_eq!(reader.get(key(9998)).unwrap(), b"early");
    assert_eq!(reader.wait(key(9998), HANG).unwrap(), b"early");
    assert_eq!(refusal(reader.get(key(9999))), Refusal::NotFound);
    assert_eq!(refusal(reader.insert(key(9998), "")), Refusal::Exists);
    std::thread::scope(|scope| {
        let waiter = scope.spawn(|| reader.wait(key(9999), HANG).unwrap());
        owner.insert(key(9999), "late").unwrap();
        assert_eq!(waiter.join().unwrap(), b"late");
    });
    owner.remove_all().unwrap();
    assert_eq!(refusal(reader.get(key(9998))), Refusal::NotFound);
    owner.insert("small", "").unwrap();
    assert_eq!(reader.list().unwrap()[0].name, Name::from("small"));
}

/// Only a daemon with CAP_SYS_RESOURCE can protect itself, which those of other labs lack.
#[test]
fn the_daemon_is_the_oom_killers_last_choice_wherever_it_may_be() {
    let lab = Lab::start(config(1).link(Link::Loopback)).unwrap();
    let mut probe = std::process::Command::new("sh");
    let may = probe
        .args(["-c", "echo -999 2>&- >/proc/self/oom_score_adj"])
        .status()
        .unwrap();
    let score =
        |process: &str| fs::read_to_string(format!("/proc/{process}/oom_score_adj")).unwrap();
    let expected = match (may.success(), score("self").as_str()) {
        (true, "0\n") => "-999\n".into(),
        (_, inherited) => inherited.to_owned(),
    };
    assert_eq!(score(&lab.daemon_pid(1).unwrap().to_string()), expected);
}
