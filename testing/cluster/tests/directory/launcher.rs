//! `mbcfctl run`: arguments, input, output, signals and statuses, in a lab and through ssh.

use std::ffi::OsStr;
use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command, Stdio};

use mbcf_lab::Lab;
use nix::sys::signal::Signal;

use crate::rank::{lines, playing};
use crate::support::*;

/// As ssh does, it gives its last argument to a shell on the host, with none of our variables.
const SSH: &str = r#"#!/bin/sh
while [ "$1" != -- ]; do shift; done
lab=$(dirname "$0")
case $2 in node[12]) ;; *) exit 255 ;; esac
cd / && exec env -i PATH="$PATH" MBCF_LAB="$lab" "$lab/bin/mbcfctl" on "$2" sh -c "$3"
"#;

/// Says that it is ready, then stays, with a child of its own.
const LINGER: &str = "sleep 600 & echo ready; wait";

fn through_ssh(lab: &Lab, ranks: &str, hosts: &str) -> Command {
    let ssh = lab.directory().join("ssh");
    if !ssh.exists() {
        // Written by another process, since a fork of ours that held it open would make it busy.
        let mut writer = Command::new("sh");
        stdout(
            writer
                .args(["-c", r#"printf %s "$1" > "$0""#])
                .arg(&ssh)
                .arg(SSH)
                .output()
                .unwrap(),
        );
        fs::set_permissions(&ssh, PermissionsExt::from_mode(0o755)).unwrap();
    }
    let mut command = Command::new(MBCFCTL);
    command
        .env_remove("MBCF_LAB")
        .args(["run", "-n", ranks, "--hosts", hosts, "--ssh"])
        .arg(ssh);
    command
}

/// Runs `test` on a launcher of three ranks in a lab, and on one that uses ssh.
fn both_ways(test: impl Fn(&mut Command)) {
    let lab = Lab::start(config(2).daemons(false)).unwrap();
    test(lab.command(1, MBCFCTL).args(["run", "-n", "3"]));
    test(&mut through_ssh(&lab, "3", "node1,node2"));
}

/// Starts `script` as every rank, and waits until each has written a line.
fn start(launcher: &mut Command, script: &str) -> (Child, impl Read + use<>) {
    let mut child = launcher
        .args(["sh", "-c", script])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut output = BufReader::new(child.stdout.take().unwrap());
    assert_eq!(output.by_ref().lines().take(3).count(), 3);
    (child, output)
}

/// The output ends only when every process of the job has.
fn finish((mut child, output): (Child, impl Read)) -> (Option<i32>, String) {
    let rest = std::io::read_to_string(output).unwrap();
    (child.wait().unwrap().code(), rest)
}

#[test]
fn ranks_meet_over_ssh() {
    let output = stdout(
        through_ssh(&lab(2), "3", "node2,node1")
            .args(playing("exchange"))
            .output()
            .unwrap(),
    );
    assert_eq!(
        lines(&output),
        [
            "0/3 node 2 daemon",
            "1/3 node 1 daemon",
            "2/3 node 2 daemon"
        ]
    );
}

#[test]
fn arguments_and_the_working_directory_arrive_untouched() {
    both_ways(|launcher| {
        let arguments = [
            &b"a b"[..],
            b"",
            b"$(id) 'x' \"y\" *",
            b"-n",
            b"--",
            b"\xff\n",
        ];
        let script = r#"[ $MBCF_RANK != 1 ] || printf '%s|' "$PWD" "$@""#;
        launcher
            .current_dir("/usr")
            .args(["sh", "-c", script, "sh"])
            .args(arguments.map(OsStr::from_bytes));
        assert_eq!(
            launcher.output().unwrap().stdout,
            [&b"/usr|"[..], &arguments.join(&b'|'), b"|"].concat()
        );
    });
}

#[test]
fn rank_0_gets_the_input() {
    both_ways(|launcher| {
        let (mut child, output) = start(
            launcher,
            r#"echo ready; n=$(wc -c); [ $n = 0 ] || echo $MBCF_RANK $n"#,
        );
        child
            .stdin
            .take()
            .unwrap()
            .write_all(&[0; 200_000])
            .unwrap();
        assert_eq!(finish((child, output)), (Some(0), "0 200000\n".into()));
    });
}

#[test]
fn a_failing_rank_ends_the_job_with_its_status() {
    both_ways(|launcher| {
        let script = format!(
            "[ $MBCF_RANK != 0 ] || {{ echo ready; read line; exit 7; }}; trap '' TERM; {LINGER}"
        );
        let (mut child, output) = start(launcher.stderr(Stdio::piped()), &script);
        drop(child.stdin.take());
        let errors = std::io::read_to_string(child.stderr.take().unwrap()).unwrap();
        assert_eq!(errors, "mbcfctl: rank 0 on node1 exited with status 7\n");
        assert_eq!(finish((child, output)).0, Some(7));
    });
}

#[test]
fn signals_reach_every_rank_once() {
    both_ways(|launcher| {
        let job = start(
            launcher,
            "trap 'echo caught; exit 0' USR1; echo ready; while :; do sleep 0.1; done 2>/dev/null",
        );
        signal(&job.0, Signal::SIGUSR1);
        assert_eq!(finish(job).1, "caught\n".repeat(3));
    });
    both_ways(|launcher| {
        let job = start(launcher, LINGER);
        signal(&job.0, Signal::SIGTERM);
        assert_eq!(finish(job).0, Some(128 + 15));
    });
}

#[test]
fn the_ranks_do_not_outlive_a_launcher_that_is_killed() {
    both_ways(|launcher| {
        let job = start(launcher, LINGER);
        signal(&job.0, Signal::SIGKILL);
        assert_eq!(finish(job), (None, String::new()));
    });
}

#[test]
fn the_secret_is_on_no_command_line() {
    both_ways(|launcher| {
        let script = r#"cat /proc/$PPID/cmdline /proc/$$/cmdline | { line=$(tr '\0' ' '); case $line in *${MBCF_JOB_SECRET:?}*) exit 1; esac; }"#;
        assert_eq!(
            stdout(launcher.args(["sh", "-c", script]).output().unwrap()),
            ""
        );
    });
}

#[test]
fn what_cannot_be_started_is_named() {
    let assert_fails = |command: &mut Command, status, text| {
        let output = command.output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(status) && errors.contains(text),
            "{}: {errors}",
            output.status
        );
    };
    both_ways(|launcher| {
        assert_fails(
            launcher.arg("/no/such/program"),
            127,
            "cannot run \"/no/such/program\"",
        )
    });
    let lab = Lab::start(config(2).daemons(false)).unwrap();
    assert_fails(
        through_ssh(&lab, "2", "node1,nowhere").args(["sleep", "600"]),
        255,
        "ssh to \"nowhere\"",
    );
    assert_fails(
        through_ssh(&lab, "2", "node1,-oProxyCommand=x").arg("true"),
        1,
        "is not a host",
    );
}
