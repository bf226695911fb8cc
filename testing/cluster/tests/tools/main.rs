//! `mbcfctl demo` and `mbcfctl bench`, as their users run them.

mod bench;
mod compare;
mod demo;

use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use mbcf_tests::MBCFCTL;

/// `mbcfctl` with arguments that hold no spaces.
fn mbcfctl(arguments: &str) -> Command {
    let mut command = Command::new(MBCFCTL);
    command.args(arguments.split(' '));
    command
}

/// The standard output and error of a command that must end with `code`.
#[track_caller]
fn ending_with(code: i32, command: &mut Command) -> (String, String) {
    let output = command.output().unwrap();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    assert_eq!(
        output.status.code(),
        Some(code),
        "{command:?}\n{stdout}{stderr}"
    );
    (stdout, stderr)
}

#[track_caller]
fn assert_refused(code: i32, command: &mut Command, cure: &str) {
    let (stdout, stderr) = ending_with(code, command);
    assert!(
        stdout.is_empty() && stderr.contains(cure),
        "{command:?}\n{stdout}{stderr}"
    );
}

#[track_caller]
fn eventually(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "it never happened");
        sleep(Duration::from_millis(10));
    }
}
