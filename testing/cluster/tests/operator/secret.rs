//! Making a secret, mistakes with it, and what the tools say of it and of several interfaces.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::process::Command;

use mbcf_lab::Lab;

use crate::doctor::{assert_finds, examine};
use crate::support::*;

fn keygen() -> Command {
    let mut command = Command::new(MBCFCTL);
    command.arg("keygen");
    command
}

/// `mbcfd --check`, which opens no socket.
fn check(args: &str) -> Command {
    let mut command = Command::new(MBCFD);
    command
        .args(["--check", "--no-config", "--node", "1"])
        .args(args.split(' '));
    command
}

fn check_secret(file: &Path) -> Command {
    let mut command = check("--link udp --listen 0.0.0.0 --secret-file");
    command.arg(file);
    command
}

#[test]
fn a_secret_file_is_private_and_a_faulty_one_is_refused_with_the_cure() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("secret");
    fails(&mut check_secret(&file), 1, &["mbcfctl keygen"]);
    succeeds(keygen().arg(&file));
    let line = fs::read_to_string(&file).unwrap();
    fails(keygen().arg(&file), 1, &["exists", ">>"]);
    assert_eq!(fs::read_to_string(&file).unwrap(), line);
    assert_eq!(fs::metadata(&file).unwrap().mode() & 0o777, 0o600);
    assert_ne!(succeeds(&mut keygen()), line);

    for contents in as_saved(&format!("# Rack 4\n\n {line}")) {
        fs::write(&file, contents).unwrap();
        assert!(succeeds(&mut check_secret(&file)).contains("secret-file = "));
    }
    for (contents, words) in [
        (format!("{line}{}", &line[1..]), ["line 2", "63 digits"]),
        (format!("key={line}"), ["character 1", "keygen"]),
        ("0".repeat(64), ["too regular", "keygen"]),
        ("# Nothing\n".into(), ["no secret", "keygen"]),
        (line.repeat(5), ["more than 4", "remove"]),
    ] {
        fs::write(&file, contents).unwrap();
        assert!(!fails(&mut check_secret(&file), 1, &words).contains(&line[8..24]));
    }
    fs::write(&file, &line).unwrap();
    for mode in [0o604, 0o640, 0o602] {
        fs::set_permissions(&file, Permissions::from_mode(mode)).unwrap();
        fails(&mut check_secret(&file), 1, &["other users", "chmod 600"]);
    }
    fails(
        &mut check_secret(directory.path()),
        1,
        &["not a regular file"],
    );
}

#[test]
fn udp_goes_beyond_loopback_only_with_a_secret_or_when_told() {
    let lab = Lab::start(config(1).daemons(false)).unwrap();
    for listen in ["0.0.0.0", "::", "10.66.0.1"] {
        let mut daemon = lab.command(1, MBCFD);
        daemon.args([
            "--no-config",
            "--node",
            "1",
            "--link",
            "udp",
            "--listen",
            listen,
        ]);
        fails(&mut daemon, 1, &["--secret-file", "--insecure"]);
    }
    let file = lab.directory().join("mbcfd.toml");
    fs::write(
        &file,
        "node = 1\nlink = 'udp'\nlisten = '10.66.0.1'\ninsecure = true",
    )
    .unwrap();
    let args = format!("--config {}", file.display());
    fails(
        lab.command(1, MBCFD)
            .args(args.split(' '))
            .arg("--insecure=false"),
        1,
        &["no secret"],
    );
    let _daemon = mbcfd(&lab, 1, &args);
    assert!(text(&lab, 1, "status").contains("frames are not sealed"));
    assert_finds(
        &examine(&mut ctl(&lab, 1, "")),
        "secret",
        "warn",
        &["keygen"],
    );
}

#[test]
fn nodes_with_another_secret_or_none_are_named() {
    let lab = Lab::start(config(3).secret(true).daemons(false)).unwrap();
    fs::write(lab.secret_file(2), succeeds(&mut keygen())).unwrap();
    (1..=2).for_each(|node| lab.start_daemon(node).unwrap());
    let plain = mbcfd(&lab, 3, "--no-config --node 3 --interface e0");
    let [ours, theirs] = [1, 2].map(|node| json(&lab, node, "status")["secrets"][0].clone());
    let [ours, theirs] = [&ours, &theirs].map(|name| name.as_str().unwrap());
    assert!(text(&lab, 1, "status").contains(&format!("{ours} seals every frame")));
    for (node, counter) in [(1, "other_secret"), (1, "unsealed"), (3, "other_secret")] {
        eventually(|| json(&lab, node, "counters")[format!("dropped_{counter}")] != 0);
    }
    let findings = examine(&mut ctl(&lab, 1, ""));
    let other = format!("node 2 at 02:66:00:00:00:02 has the secret {theirs}");
    let words = [ours, &other, "00:03 has no secret", "same secret file"];
    assert_finds(&findings, "secret", "fail", &words);
    assert_finds(&findings, "cluster", "ok", &[]);
    assert_finds(
        &examine(&mut ctl(&lab, 3, "")),
        "secret",
        "fail",
        &["this node has no secret"],
    );

    drop(plain);
    lab.start_daemon(3).unwrap();
    lab.stop_daemon(2, mbcf_lab::Signal::SIGKILL).unwrap();
    fs::copy(lab.secret_file(1), lab.secret_file(2)).unwrap();
    lab.start_daemon(2).unwrap();
    eventually(|| json(&lab, 1, "status")["nodes_up"] == serde_json::json!([2, 3]));
    let findings = examine(&mut ctl(&lab, 1, ""));
    assert_finds(&findings, "secret", "ok", &[ours]);
    assert_finds(&findings, "path-mtu", "ok", &["1512"]);
}

#[test]
fn several_interfaces_are_checked_and_shown() {
    fails(
        &mut check("--interface lo --interface lo"),
        1,
        &["each of them once"],
    );
    let lab = Lab::start(config(2).standby(true).daemons(false)).unwrap();
    let file = lab.directory().join("mbcfd.toml");
    fs::write(&file, "node = 1\ninterface = ['e0', 'e1']").unwrap();
    let shown = succeeds(
        lab.command(1, MBCFD)
            .args(["--check", "--config"])
            .arg(&file),
    );
    assert!(shown.contains("interface = [\"e0\", \"e1\"]"), "{shown}");
    lab.set_link_up(1, false).unwrap();
    let _daemon = mbcfd(&lab, 1, &format!("--config {}", file.display()));
    lab.start_daemon(2).unwrap();
    text(&lab, 1, "ping 2 --count 1");
    assert!(text(&lab, 1, "status").contains("standby   e1 at 02:66:01:00:00:01"));
    eventually(|| text(&lab, 1, "peers").contains("failover"));
    assert!(text(&lab, 1, "peers").contains("02:66:01:00:00:02 on e1"));
    let findings = examine(&mut ctl(&lab, 1, ""));
    for (detail, verdict) in [
        ("e0 is down", "fail"),
        ("e1 is up, with an MTU of 1500", "ok"),
    ] {
        assert_eq!(
            row(&findings, "detail", detail).unwrap()["verdict"],
            verdict
        );
    }
}

#[test]
fn a_secret_that_is_appended_gets_a_line_of_its_own() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, succeeds(&mut keygen()).trim_end()).unwrap();
    for _ in 0..2 {
        let appending = fs::File::options().append(true).open(&file).unwrap();
        succeeds(keygen().stdout(appending));
    }
    let text = fs::read_to_string(&file).unwrap();
    let digits = |line: &str| line.chars().take_while(char::is_ascii_hexdigit).count();
    assert_eq!(Vec::from_iter(text.lines().map(digits)), [64; 3]);
}
