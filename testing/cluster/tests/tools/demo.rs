//! The README's first command.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, geteuid};
use tempfile::TempDir;

use crate::{MBCFCTL, ending_with, eventually, mbcfctl};

/// A place for labs that any user can write in, with a path short enough for their sockets.
fn scratch() -> TempDir {
    let directory = tempfile::tempdir_in("/tmp").unwrap();
    fs::set_permissions(&directory, Permissions::from_mode(0o777)).unwrap();
    directory
}

/// The processes that were given `scratch` as their `TMPDIR`.
fn processes(scratch: &Path) -> usize {
    let mark = format!("TMPDIR={}\0", scratch.display());
    let entries = fs::read_dir("/proc").unwrap().flatten();
    let environments = entries.filter_map(|entry| fs::read(entry.path().join("environ")).ok());
    environments
        .filter(|bytes| String::from_utf8_lossy(bytes).contains(&mark))
        .count()
}

fn is_clear(scratch: &Path) -> bool {
    processes(scratch) == 0 && fs::read_dir(scratch).unwrap().next().is_none()
}

/// Runs a demo that must pass on `link` and clear up. Returns its standard error.
fn passes(command: &mut Command, link: &str) -> String {
    let scratch = scratch();
    let (stdout, stderr) = ending_with(0, command.env("TMPDIR", scratch.path()));
    assert!(
        stdout.contains(link) && stdout.contains("checks passed"),
        "{stdout}"
    );
    for operation in [
        "READ",
        "WRITE_F",
        "CMP_SWAP",
        "FETCH_ADD",
        "FIFO",
        "STREAM",
        "SIGNAL",
    ] {
        let row = stdout.lines().find(|line| line.starts_with(operation));
        assert_eq!(
            row.map(|row| row.matches("s ✓").count()),
            Some(2),
            "{stdout}"
        );
    }
    assert!(!stdout.contains('\x1b'), "colours went down a pipe");
    assert!(is_clear(scratch.path()));
    stderr
}

#[test]
fn it_passes_and_leaves_nothing() {
    assert_eq!(passes(&mut mbcfctl("demo"), "private Ethernet"), "");
}

/// Root becomes `nobody`. Anyone else is unprivileged already.
#[test]
fn it_needs_no_privilege() {
    const NOBODY: u32 = 65534;
    let home = scratch();
    let copy = home.path().join("mbcfctl");
    // Written by another process, as a descriptor of ours could leak into a sibling test's fork
    // and keep the file from being executed.
    ending_with(0, Command::new("install").arg(MBCFCTL).arg(&copy));
    let mut command = Command::new(copy);
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    passes(command.arg("demo").current_dir(&home), "private Ethernet");
}

#[test]
fn without_namespaces_it_explains_and_falls_back() {
    // The limit is that of a user namespace made for the purpose, in which we are not root.
    let script = r#"echo 0 >/proc/sys/user/max_net_namespaces && ip link set lo up &&
        exec setpriv --inh-caps=-all --ambient-caps=-all "$0" demo"#;
    let mut command = Command::new("unshare");
    command.args([
        "--net",
        "--map-user=1000",
        "--map-group=1000",
        "--keep-caps",
    ]);
    let said = passes(
        command.args(["sh", "-c", script, MBCFCTL]),
        "UDP on loopback",
    );
    assert!(
        said.contains("sysctl -w user.") && said.contains("Falling back"),
        "{said}"
    );
}

#[test]
fn ctrl_c_leaves_nothing() {
    let scratch = scratch();
    let mut command = mbcfctl("demo");
    command.env("TMPDIR", scratch.path()).process_group(0);
    let mut demo = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines();
    assert!(lines.next().unwrap().unwrap().contains("nodes are up"));

    // The demo, the supervisor, three daemons and a task at least.
    eventually(|| processes(scratch.path()) >= 6);
    killpg(Pid::from_raw(demo.id().cast_signed()), Signal::SIGINT).unwrap();
    assert_eq!(demo.wait().unwrap().signal(), Some(libc::SIGINT));
    eventually(|| is_clear(scratch.path()));
}
