//! Running `mbcfctl` and `mbcfd` as an operator does.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};

use mbcf_lab::Lab;
use mbcf_user::Task;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

pub use crate::shared::*;

pub use mbcf_tests::MBCFD;

pub fn checkout() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

/// What cargo has built. Only `cargo test --workspace` builds the libraries too.
pub fn artefacts() -> PathBuf {
    Path::new(MBCFCTL).parent().unwrap().into()
}

/// `mbcfctl` for a node's daemon, with arguments separated by spaces.
pub fn ctl(lab: &Lab, node: u16, args: &str) -> Command {
    let mut command = lab.command(node, MBCFCTL);
    command.args(args.split_whitespace()).stdin(Stdio::null());
    command
}

#[track_caller]
pub fn text(lab: &Lab, node: u16, args: &str) -> String {
    succeeds(&mut ctl(lab, node, args))
}

#[track_caller]
pub fn json(lab: &Lab, node: u16, args: &str) -> Value {
    text(lab, node, &format!("{args} --json")).parse().unwrap()
}

#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let output = command.output();
    stdout(output.unwrap_or_else(|error| panic!("{command:?}: {error}; run scripts/test")))
}

/// Checks the exit status, and that there is one line of error with all of `words` in it.
#[track_caller]
pub fn fails(command: &mut Command, code: i32, words: &[&str]) -> String {
    let Output { status, stderr, .. } = command.output().unwrap();
    let error = String::from_utf8(stderr).unwrap();
    assert_eq!(
        (status.code(), error.lines().count()),
        (Some(code), 1),
        "{error}"
    );
    assert!(words.iter().all(|word| error.contains(word)), "{error}");
    error
}

/// The first row of a JSON table that has `value` in `field`.
pub fn row(table: &Value, field: &str, value: impl Into<Value>) -> Option<Value> {
    let (mut rows, value) = (table.as_array().unwrap().iter(), value.into());
    rows.find(|row| row[field] == value).cloned()
}

pub fn attach_via(lab: &Lab, node: u16, direct: bool) -> Task {
    options(lab, node).direct(direct).attach().unwrap()
}

/// A process that is killed when this is dropped.
pub struct Running(pub Child);

impl Running {
    pub fn spawn(command: &mut Command) -> Self {
        Self(command.spawn().unwrap())
    }

    /// Waits for its first line.
    pub fn ready(command: &mut Command) -> (Self, String) {
        let (mut running, mut line) = (Self::spawn(command.stdout(Stdio::piped())), String::new());
        let output = running.0.stdout.as_mut().unwrap();
        BufReader::new(output).read_line(&mut line).unwrap();
        assert!(!line.is_empty(), "{command:?} printed nothing");
        (running, line)
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    pub fn end(mut self) -> ExitStatus {
        eventually(|| self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// Runs `mbcfctl export`, and returns what it says of itself.
pub fn export(lab: &Lab, node: u16, args: &str) -> (Running, Value) {
    let (running, line) = Running::ready(&mut ctl(lab, node, &format!("export --json {args}")));
    (running, line.parse().unwrap())
}

/// `mbcfd` on a node that has none, once it answers.
pub fn mbcfd(lab: &Lab, node: u16, args: &str) -> Running {
    let mut command = lab.command(node, MBCFD);
    let daemon = Running::spawn(command.args(args.split(' ')).stderr(Stdio::null()));
    eventually(|| mbcf_user::admin::report(&lab.socket(node)).is_ok());
    daemon
}

/// A text as editors and other systems save it.
pub fn as_saved(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        text.into(),
        text.trim_end().into(),
        [b"# Z\xfcrich\n", text.as_bytes()].concat(),
        text.replace('\n', "\r").into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.into(),
    ]
}
