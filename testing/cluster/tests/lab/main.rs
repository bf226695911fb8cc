//! The lab itself, on a real kernel and mostly without daemons.

mod cleanup;
mod command_line;
mod network;
mod probe;

use std::env;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Output};

use mbcf_lab::{Config, Lab};

/// Names a copy of `mbcfctl` for a user who may not be able to reach the build directory.
const MBCFCTL_COPY: &str = "LAB_TEST_MBCFCTL";

fn mbcfctl() -> PathBuf {
    env::var_os(MBCFCTL_COPY).map_or(mbcf_tests::MBCFCTL.into(), PathBuf::from)
}

fn config(nodes: u16) -> Config {
    Config::new(mbcfctl()).nodes(nodes).daemons(false)
}

fn start(config: Config) -> Lab {
    Lab::start(config).unwrap_or_else(|error| panic!("{error}"))
}

/// `mbcfctl lab` with `options`, running `script` on node 1.
fn lab_script(options: &[&str], script: &str) -> Command {
    let mut command = Command::new(mbcfctl());
    command.args(["lab", "--no-daemons"]).args(options);
    command.args(["--", "sh", "-c", script]);
    command
}

/// What a command that must succeed prints.
fn stdout_of(command: &mut Command) -> String {
    let Output {
        status,
        stdout,
        stderr,
    } = command.output().unwrap();
    let stdout = String::from_utf8_lossy(&stdout).into_owned();
    assert!(
        status.success(),
        "{status}\n{stdout}{}",
        String::from_utf8_lossy(&stderr)
    );
    stdout
}

/// Root runs the other tests again as `nobody`. For anyone else this is a plain second run.
#[test]
fn everything_works_without_root() {
    const NOBODY: u32 = 65534;
    let copies = tempfile::tempdir().unwrap();
    // Copied by another process: a file open for writing here could leak into a sibling test's
    // fork, and would then be too busy to execute.
    let copy = |from: PathBuf, name: &str| {
        let to = copies.path().join(name);
        stdout_of(Command::new("cp").arg(from).arg(&to));
        to
    };
    let mut tests = Command::new(copy(env::current_exe().unwrap(), "tests"));
    tests.env(MBCFCTL_COPY, copy(mbcfctl(), "mbcfctl"));
    tests.args(["--skip", "without_root", "--skip", "largest"]);
    tests.current_dir(copies.path()).env_remove("TMPDIR");
    stdout_of(
        Command::new("chmod")
            .args(["-R", "a+rX"])
            .arg(copies.path()),
    );
    if nix::unistd::geteuid().is_root() {
        tests.uid(NOBODY).gid(NOBODY);
    }
    assert!(stdout_of(&mut tests).contains("network::loss_is_random_silent_and_adjustable ... ok"));
}
