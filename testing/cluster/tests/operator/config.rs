//! The config file, and what the daemon says to systemd.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Command;

use mbcf_lab::Lab;
use nix::sys::signal::Signal;

use crate::support::*;

const UDP: &str = r#"# Zürich, rack 4
node = 0x10
cluster = "blå"
link = "udp"
seed = ["127.0.0.2", "127.0.0.3:7000"]
peer-timeout = "1500ms"
"#;

const UDP_CHECKED: &str = r#"node = 16
cluster = "blå"
link = "udp"
seed = ["127.0.0.2", "127.0.0.3:7000"]
socket = "/run/mbcf/mbcfd.sock"
peer-timeout = "1s 500ms"
log-level = "info"
"#;

/// `mbcfd --check`, which opens no socket, on a file with these contents.
fn check(directory: &Path, contents: impl AsRef<[u8]>) -> Command {
    let file = directory.join("mbcfd.toml");
    fs::write(&file, contents).unwrap();
    let mut command = Command::new(MBCFD);
    command
        .env_remove("MBCF_SOCKET")
        .args(["--check", "--config"])
        .arg(file);
    command
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let directory = tempfile::tempdir().unwrap();
    for contents in as_saved(UDP).into_iter().chain([UDP_CHECKED.into()]) {
        assert_eq!(
            succeeds(&mut check(directory.path(), contents)),
            UDP_CHECKED
        );
    }
}

#[test]
fn flags_override_the_file() {
    let directory = tempfile::tempdir().unwrap();
    let with = |flags: &str| succeeds(check(directory.path(), UDP).args(flags.split(' ')));
    let shown = with("--node 3 --seed 127.0.0.9 --cluster mbcf");
    assert!(
        shown.starts_with("node = 3\ncluster = \"mbcf\"\nlink = \"udp\"\nseed = [\"127.0.0.9\"]\n"),
        "{shown}"
    );
    assert!(!with("--link ethernet --interface lo").contains("seed"));
}

#[test]
fn a_variable_overrides_the_file_and_a_link_sets_its_interface_aside() {
    let directory = tempfile::tempdir().unwrap();
    let file = "node = 1\ninterface = 'e0'\nsocket = '/file'\nmax-user-bytes = '1G'\n";
    let mut command = check(directory.path(), file);
    command.env("MBCF_SOCKET", "/variable");
    let shown = succeeds(command.args(["--link", "udp"]));
    assert!(!shown.contains("interface"), "{shown}");
    assert!(shown.contains("socket = \"/variable\"\n"), "{shown}");
    assert!(shown.ends_with("max-user-bytes = 1073741824\n"), "{shown}");
}

#[test]
fn a_mistake_is_named_with_its_line_and_a_cure() {
    let directory = tempfile::tempdir().unwrap();
    let mistakes: [(&[u8], &str); 15] = [
        (b"interfce = 'e0'", "did you mean \"interface\"?"),
        (b"peer_timeout = '3s'", "did you mean \"peer-timeout\"?"),
        (b"zzz = 1", "use one of node, link"),
        (b"[daemon]", "no section"),
        (b"link = 'upd'", "udp"),
        (b"interface = e0", "write interface = \"e0\""),
        ("interface = “e0”".as_bytes(), "straight quotes"),
        ("link\u{a0}= 'udp'".as_bytes(), "U+00A0"),
        (b"peer-timeout = 10", "with its unit"),
        (b"lane-ports = 70000", "65473"),
        (b"insecure = yes", "write insecure = true or"),
        (b"cluster = true", "boolean"),
        (b"node = 2", "keep one"),
        (b"cluster = 'Z\xfcrich'", "save the file as UTF-8"),
        (b"n\0o\0", "save the file as UTF-8"),
    ];
    for (line, cure) in mistakes {
        let contents = [b"# A node.\r\nnode = 1\r\n", line].concat();
        fails(
            &mut check(directory.path(), contents),
            1,
            &["mbcfd.toml\", line 3", cure],
        );
    }
    fails(
        &mut check(directory.path(), ""),
        1,
        &["no number", "node = N"],
    );
    fails(
        &mut check(directory.path(), vec![b'#'; 2 << 20]),
        1,
        &["1 MiB"],
    );
    fails(
        Command::new(MBCFD).args(["--check", "--config", "/nonexistent"]),
        1,
        &["/nonexistent"],
    );
}

#[test]
fn the_sample_starts_a_daemon_that_reports_to_systemd() {
    let lab = Lab::start(config(1).daemons(false)).unwrap();
    let sample = fs::read_to_string(checkout().join("packaging/mbcfd.toml")).unwrap();
    let [file, journal, notify] =
        ["mbcfd.toml", "journal", "notify"].map(|name| lab.directory().join(name));
    fs::write(
        &file,
        sample
            .replace("#node = 1", "node = 9")
            .replace("#interface = \"eth1", "interface = \"e0"),
    )
    .unwrap();
    let (stream, systemd) = (
        File::create(&journal).unwrap(),
        UnixDatagram::bind(&notify).unwrap(),
    );
    let id = stream.metadata().unwrap();
    let mut command = lab.command(1, MBCFD);
    command
        .arg("--config")
        .arg(file)
        .env("NOTIFY_SOCKET", notify);
    let daemon = Running::spawn(
        command
            .env("JOURNAL_STREAM", format!("{}:{}", id.dev(), id.ino()))
            .stderr(stream),
    );

    let mut said = [0; 7];
    systemd.set_read_timeout(Some(HANG)).unwrap();
    systemd.recv(&mut said).unwrap();
    assert_eq!(
        (&said, &json(&lab, 1, "status")["node"]),
        (b"READY=1", &9.into())
    );
    daemon.signal(Signal::SIGTERM);
    assert!(daemon.end().success());
    let log = fs::read_to_string(journal).unwrap();
    assert!(
        log.starts_with("<6>node 9 is up on e0") && log.ends_with("\n<6>node 9 has stopped\n"),
        "{log}"
    );
}
