//! Daemons that a test starts itself, with a command line of its own.

use std::io::Read;
use std::process::{Child, Command, ExitStatus, Stdio};

use super::{Cluster, eventually};

pub use mbcf_tests::MBCFD;

/// Dropping it kills it.
pub struct Daemon(Child);

impl Cluster {
    /// Runs `mbcfd` on a node, at that node's socket, with arguments separated by spaces.
    pub fn mbcfd(&self, node: u16, args: &str) -> Daemon {
        Daemon::spawn(self.command(node, MBCFD).args(args.split(' ')))
    }

    /// Waits until a daemon answers at the node's socket.
    #[track_caller]
    pub fn await_daemon(&self, node: u16) {
        eventually("the daemon answers", || {
            mbcf_user::admin::report(&self.socket(node)).is_ok()
        });
    }
}

impl Daemon {
    pub fn spawn(command: &mut Command) -> Self {
        Self(
            command
                .arg("--no-config")
                .stderr(Stdio::piped())
                .spawn()
                .unwrap(),
        )
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }

    /// Waits for it to end, and returns its status and its log.
    #[track_caller]
    pub fn end(mut self) -> (ExitStatus, String) {
        eventually("the daemon ends", || self.0.try_wait().unwrap().is_some());
        let mut log = String::new();
        let stderr = self.0.stderr.as_mut().unwrap();
        stderr.read_to_string(&mut log).unwrap();
        (self.0.wait().unwrap(), log)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}
