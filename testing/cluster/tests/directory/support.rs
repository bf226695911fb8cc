//! What the tests share.

use std::fmt::Debug;
use std::process::{Child, Output};
use std::thread::sleep;
use std::time::{Duration, Instant};

use mbcf_lab::{Config, Lab};
use mbcf_user::dir::Refusal;
use mbcf_user::{Error, Fault, Options, Result, Task};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

pub use mbcf_tests::MBCFCTL;

/// Only a hang takes this long.
pub const HANG: Duration = Duration::from_secs(40);

pub fn config(nodes: u16) -> Config {
    Config::new(MBCFCTL).nodes(nodes)
}

pub fn lab(nodes: u16) -> Lab {
    Lab::start(config(nodes)).unwrap()
}

/// A lab whose nodes soon give up on one that is silent.
pub fn impatient_lab(nodes: u16) -> Lab {
    Lab::start(config(nodes).daemon_args(["--peer-timeout", "3s"])).unwrap()
}

pub fn options(lab: &Lab, node: u16) -> Options {
    Options::new().socket(lab.socket(node)).direct(false)
}

pub fn attach(lab: &Lab, node: u16) -> Task {
    options(lab, node).attach().unwrap()
}

#[track_caller]
pub fn refusal(outcome: Result<impl Debug>) -> Refusal {
    match outcome {
        Err(Error::Directory(refusal)) => refusal,
        other => panic!("expected a refusal, got {other:?}"),
    }
}

#[track_caller]
pub fn fault(outcome: Result<impl Debug>) -> Fault {
    outcome.unwrap_err().fault().expect("an operation failed")
}

#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < HANG, "it never happened");
        sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn stdout(output: Output) -> String {
    assert!(
        output.status.success(),
        "{}: {}",
        output.status,
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

pub fn signal(child: &Child, signal: Signal) {
    kill(Pid::from_raw(child.id().cast_signed()), signal).unwrap();
}

/// Runs `body` on a thread that is not root's, and gives it the options to attach with.
pub fn as_ordinary_user<T: Send>(
    lab: &Lab,
    node: u16,
    body: impl FnOnce(Options) -> T + Send,
) -> T {
    use std::os::unix::fs::PermissionsExt;
    let open = |path: &std::path::Path| {
        std::fs::set_permissions(path, PermissionsExt::from_mode(0o777)).unwrap()
    };
    open(lab.directory());
    open(&lab.socket(node));
    let options = options(lab, node);
    let demoted = || {
        if nix::unistd::geteuid().is_root() {
            rustix::thread::set_thread_uid(rustix::thread::Uid::from_raw(65534)).unwrap();
        }
        body(options)
    };
    std::thread::scope(|scope| scope.spawn(demoted).join().unwrap())
}
