//! `mbcfctl run`: arguments, input, output, signals and statuses, in a lab and through ssh.

use std::ffi::OsStr;
use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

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
            .arg("--no-direct")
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
fn ranks_get_lanes_where_there_are_any_and_the_job_says_once_where_not() {
    let lab = lab(2);
    let launch = || {
        let mut local = lab.command(1, MBCFCTL);
        local.args(["run", "-n", "2"]);
        [local, through_ssh(&lab, "2", "node1,node2")].map(|mut launcher| {
            let output = launcher.args(playing("exchange")).output().unwrap();
            let errors = String::from_utf8_lossy(&output.stderr).into_owned();
            (
                lines(&stdout(output)).join(", "),
                errors.matches("using the daemon").count(),
            )
        })
    };
    let on_lanes = ("0/2 node 1 lane, 1/2 node 2 lane".to_owned(), 0);
    assert_eq!(launch(), [on_lanes.clone(), on_lanes]);
    let lanes = |node| std::iter::repeat_n(options(&lab, node).direct(true), 63);
    let _all: Vec<_> = lanes(1)
        .chain(lanes(2))
        .map(|it| it.attach().unwrap())
        .collect();
    let without = ("0/2 node 1 daemon, 1/2 node 2 daemon".to_owned(), 1);
    assert_eq!(launch(), [without.clone(), without]);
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
            .write_all(&vec![0; 20_000_000])
            .unwrap();
        assert_eq!(finish((child, output)), (Some(0), "0 20000000\n".into()));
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
fn signals_overtake_input_that_nobody_reads() {
    both_ways(|launcher| {
        let (mut child, output) = start(
            launcher.stderr(Stdio::piped()),
            "echo ready; exec sleep 600",
        );
        let (mut input, errors) = (child.stdin.take().unwrap(), child.stderr.take().unwrap());
        let written = AtomicUsize::new(0);
        thread::scope(|scope| {
            scope.spawn(|| {
                while input.write_all(&[0; 1 << 16]).is_ok() {
                    written.fetch_add(1, Relaxed);
                }
            });
            // Ten looks in a row find the input standing still.
            let mut looks = Vec::new();
            eventually(|| {
                looks.push(written.load(Relaxed));
                looks.len() > 10 && looks[looks.len() - 10] == looks[looks.len() - 1]
            });
            signal(&child, Signal::SIGINT);
            eventually(|| child.try_wait().unwrap().is_some());
        });
        assert_eq!(finish((child, output)).0, Some(128 + 2));
        assert_eq!(std::io::read_to_string(errors).unwrap(), "");
    });
}

/// `launcher`, as the arguments of another program.
fn under(wrapper: &[&str], launcher: &Command) -> Command {
    let mut command = Command::new(wrapper[0]);
    command
        .args(&wrapper[1..])
        .arg(launcher.get_program())
        .args(launcher.get_args());
    for (name, value) in launcher.get_envs() {
        match value {
            Some(value) => command.env(name, value),
            None => command.env_remove(name),
        };
    }
    command
}

#[test]
fn a_signal_that_was_ignored_reaches_no_rank() {
    both_ways(|launcher| {
        let script =
            "trap 'echo caught; exit 0' USR1; echo ready; while :; do sleep 0.1; done 2>/dev/null";
        // The ranks take it, as those at the far end of ssh do.
        launcher.args(["env", "--default-signal=HUP"]);
        let job = start(&mut under(&["nohup"], launcher), script);
        signal(&job.0, Signal::SIGHUP);
        signal(&job.0, Signal::SIGUSR1);
        assert_eq!(finish(job), (Some(0), "caught\n".repeat(3)));
    });
}

#[test]
fn a_background_job_runs_on_and_reads_the_terminal_once_it_has_it() {
    let lab = Lab::start(config(1).daemons(false)).unwrap();
    let jobs = r#"set -m
        "$MBCFCTL" run -n 8 sleep 0.1 & wait $!; echo "ended with $?"
        "$MBCFCTL" run -n 1 sh -c 'read line; echo "read $line"' & sleep 0.2; fg"#;
    let mut script = lab.command(1, "timeout");
    script.args(["40", "script", "-qec", r#"bash -c "$JOBS""#, "/dev/null"]);
    script.envs([("JOBS", jobs), ("MBCFCTL", MBCFCTL), ("SHELL", "/bin/sh")]);
    let mut child = script
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut keyboard = child.stdin.take().unwrap();
    keyboard.write_all(b"typed\n").unwrap();
    let shown = stdout(child.wait_with_output().unwrap());
    assert!(
        shown.contains("ended with 0") && shown.contains("read typed"),
        "{shown}"
    );
}

#[test]
fn no_process_of_a_rank_outlives_an_agent_that_is_killed() {
    both_ways(|launcher| {
        let script =
            "sleep 600 & echo ready; [ $MBCF_RANK != 0 ] || { read line; kill -KILL $PPID; }; wait";
        let (mut child, output) = start(launcher, script);
        drop(child.stdin.take());
        assert_eq!(finish((child, output)).0, Some(128 + 9));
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
