//! `mbcfctl lab` and `mbcfctl on`, as a user meets them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use mbcf_lab::{Error, Lab};

use crate::{config, lab_script, mbcfctl, start, stdout_of};

/// The command must fail with `status` and say one line that contains `hint`.
fn assert_refused(command: &mut Command, status: i32, hint: &str) {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(status), "{stderr}");
    assert_eq!(stderr.lines().count(), 1, "{stderr}");
    assert!(
        stderr.starts_with("mbcfctl: ") && stderr.contains(hint),
        "{stderr}"
    );
}

#[test]
fn each_node_has_its_own_name_and_socket() {
    let script =
        r#"uname -n; mbcfctl on 3 uname -n; mbcfctl on node2 sh -c 'echo "${MBCF_SOCKET##*/}"'"#;
    assert_eq!(
        stdout_of(&mut lab_script(&[], script)),
        "node1\nnode3\nnode2.sock\n"
    );
}

#[test]
fn the_status_is_the_commands() {
    for (script, status) in [
        ("exit 7", 7),
        ("kill -KILL $$", 137),
        ("mbcfctl on 2 sh -c 'exit 9'", 9),
    ] {
        assert_eq!(
            lab_script(&[], script).status().unwrap().code(),
            Some(status)
        );
    }
    for (program, status, hint) in [
        ("no-such-program", 127, "not found"),
        ("/", 126, "executable"),
    ] {
        let arguments = ["lab", "--no-daemons", "--", program];
        assert_refused(Command::new(mbcfctl()).args(arguments), status, hint);
    }
}

#[test]
fn the_status_comes_although_the_caller_ignores_sigchld() {
    let script = r#"timeout 60 bash -c "trap '' CHLD; exec mbcfctl run -n 2 sh -c 'exit 7'""#;
    assert_eq!(
        lab_script(&[], script).output().unwrap().status.code(),
        Some(7)
    );
}

#[test]
fn arguments_arrive_untouched() {
    let words: [&[u8]; 7] = [b"--", b"--help", b"", b"a  b", b"$HOME;*", b"-x", b"\xff\n"];
    let output = Command::new(mbcfctl())
        .args([
            "lab",
            "--no-daemons",
            "--",
            "mbcfctl",
            "on",
            "2",
            "printf",
            "%s|",
        ])
        .args(words.map(OsStr::from_bytes))
        .output()
        .unwrap();
    assert_eq!(output.stdout, b"--|--help||a  b|$HOME;*|-x|\xff\n|");
}

#[test]
fn options_after_the_program_are_the_programs() {
    let script = "mbcfctl on 2 echo -- --help; mbcfctl on 2 echo -h";
    assert_eq!(stdout_of(&mut lab_script(&[], script)), "-- --help\n-h\n");
}

#[test]
fn with_no_command_it_runs_the_shell() {
    let mut lab = Command::new(mbcfctl());
    let output = lab
        .args(["lab", "--no-daemons"])
        .env("SHELL", "env")
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("node1.sock\n"));
    assert!(String::from_utf8_lossy(&output.stderr).contains("node 1 of 3"));
}

#[test]
fn the_childs_pid_is_the_programs() {
    let lab = start(config(2));
    let mut shell = lab.command(2, "sh");
    let child = shell
        .args(["-c", "echo $$"])
        .stdout(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    let expected = format!("{}\n", child.id());
    assert_eq!(
        child.wait_with_output().unwrap().stdout,
        expected.as_bytes()
    );
}

#[test]
fn bad_settings_are_named() {
    for (options, hint) in [
        (&["--nodes", "0"][..], "1 to 250"),
        (&["--nodes", "251"], "1 to 250"),
        (&["--mtu", "67"], "68 to 65535"),
        (&["--mtu", "1000", "--link", "udp6"], "1280 to 65535"),
        (&["--loss", "-1"], "0 to 100"),
        (&["--loss", "100.5"], "0 to 100"),
        (&["--loss", "nan"], "0 to 100"),
        (&["--loss", "1", "--link", "loopback"], "another link"),
    ] {
        assert_refused(&mut lab_script(options, "true"), 1, hint);
    }
    assert_refused(
        lab_script(&[], "true").env("TMPDIR", "/no/such/place"),
        1,
        "TMPDIR",
    );
}

#[test]
fn on_needs_a_lab_and_one_of_its_nodes() {
    let mut on = Command::new(mbcfctl());
    on.args(["on", "2", "true"]);
    assert_refused(on.env_remove("MBCF_LAB"), 1, "`mbcfctl lab`");
    assert_refused(on.env("MBCF_LAB", "/no/such/lab"), 1, "`mbcfctl lab`");
    assert_refused(&mut lab_script(&[], "mbcfctl on 4 true"), 1, "1 to 3");
}

#[test]
fn forbidden_namespaces_are_explained_and_loopback_still_works() {
    for limit in ["max_user_namespaces", "max_net_namespaces"] {
        // These limits belong to the user namespace of the outer lab, not to the machine.
        let inner = |link: &str| {
            let script = format!(
                "echo 0 >/proc/sys/user/{limit} && mbcfctl lab --no-daemons --link {link} echo ran"
            );
            lab_script(&["--nodes", "2"], &script)
        };
        assert_refused(
            &mut inner("ethernet"),
            1,
            &format!("sysctl -w user.{limit}="),
        );
        assert_eq!(stdout_of(&mut inner("loopback")), "ran\n");
    }
}

#[test]
fn a_daemon_that_cannot_start_is_quoted() {
    let outcome = Lab::start(config(2).daemons(true).daemon_args(["--no-such-option"]));
    let quoted =
        matches!(&outcome, Err(Error::Daemon { node: 1, log, .. }) if log.contains("--help"));
    assert!(quoted, "{outcome:?}");
}
