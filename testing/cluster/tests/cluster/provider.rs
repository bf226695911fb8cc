//! The libfabric provider, called in ways that no MPI calls it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use mbcf_lab::Link;
use mbcf_tests::LAST_RELEASE;

use crate::support::{Cluster, HANG, config, eventually};

/// A C program, and a lab to run it in.
struct Program {
    cluster: Cluster,
    path: PathBuf,
}

impl Program {
    fn build(source: &str) -> Self {
        let cluster = Cluster::start(config(Link::Ethernet).nodes(1));
        let source = &format!("{}/tests/cluster/{source}", env!("CARGO_MANIFEST_DIR"));
        let path = cluster.directory().join("provider");
        let mut cc = Command::new("cc");
        cc.args([
            "-Wall", "-Wextra", "-Werror", "-pthread", source, "-lfabric",
        ]);
        assert!(cc.arg("-o").arg(&path).status().unwrap().success());
        Self { cluster, path }
    }

    fn command(&self, test: &str, direct: &str) -> Command {
        // Cargo builds the provider into the tests' own directory.
        let tests = std::env::current_exe().unwrap();
        let mut command = self.cluster.command(1, "timeout");
        command.arg(HANG.as_secs().to_string());
        command.arg(&self.path).arg(test);
        command.env("FI_PROVIDER_PATH", tests.parent().unwrap());
        command.envs([("FI_PROVIDER", "mbcf"), ("MBCF_DIRECT", direct)]);
        // Libraries that libfabric loads leave a file there if the program aborts.
        command.current_dir(self.cluster.directory());
        command.stderr(File::create(self.cluster.directory().join("said")).unwrap());
        command
    }

    /// The standard error of the last command.
    fn said(&self) -> String {
        fs::read_to_string(self.cluster.directory().join("said")).unwrap()
    }

    #[track_caller]
    fn succeed(&self, mut child: Child) {
        let status = child.wait().unwrap();
        assert!(status.success(), "{status}: {}", self.said());
    }

    #[track_caller]
    fn run_on_both_paths(&self, test: &str) {
        for direct in ["0", "1"] {
            self.succeed(self.command(test, direct).spawn().unwrap());
        }
    }
}

#[test]
fn the_provider_touches_only_its_memory_and_cancels_on_its_own() {
    Program::build("provider.c").run_on_both_paths("memory");
}

#[test]
fn read_only_memory_is_sent_and_served_while_its_owner_computes() {
    Program::build("provider.c").run_on_both_paths("read-only");
}

#[test]
fn the_provider_has_what_pgas_runtimes_ask_for() {
    Program::build("provider_features.c").run_on_both_paths("all");
}

#[test]
fn every_form_of_every_transfer_takes_its_arguments_in_order() {
    Program::build("provider_forms.c").run_on_both_paths("all");
}

#[test]
fn a_peer_that_is_killed_fails_the_receives_from_it() {
    Program::build("provider.c").run_on_both_paths("death");
}

#[test]
fn a_sender_that_waits_on_the_limit_names_the_setting() {
    let program = Program::build("provider.c");
    let mut command = program.command("limit", "0");
    let child = command.env("FI_MBCF_UNEXPECTED_LIMIT", "1M").spawn();
    eventually("the sender complains", || {
        (program.said()).contains("raise FI_MBCF_UNEXPECTED_LIMIT from 1048576 bytes")
    });
    File::create(program.cluster.directory().join("complained")).unwrap();
    program.succeed(child.unwrap());

    let mut command = program.command("limit", "0");
    let status = command.env("FI_MBCF_UNEXPECTED_LIMIT", "much").status();
    let cure = r#"FI_MBCF_UNEXPECTED_LIMIT is "much"; set it to a size"#;
    assert!(!status.unwrap().success() && program.said().contains(cure));
}

#[test]
fn the_last_release_and_this_one_refuse_each_other_with_a_message() {
    let (program, release) = (
        Program::build("provider.c"),
        Path::new(LAST_RELEASE).parent().unwrap(),
    );
    assert!(
        release.join("libmbcf_fi.so").exists(),
        "scripts/last-release builds its provider"
    );
    program.succeed(
        program
            .command("versions", "0")
            .arg(release)
            .spawn()
            .unwrap(),
    );
    for message in [
        "has another version of MBCF's library",
        "check that both ends run one version",
    ] {
        assert!(program.said().contains(message), "{}", program.said());
    }
}
