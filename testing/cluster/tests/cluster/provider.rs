//! The libfabric provider, called in ways that no MPI calls it.

use std::env;
use std::process::Command;

use mbcf_lab::Link;

use crate::support::{Cluster, HANG, config};

#[test]
fn the_provider_touches_only_memory_that_it_has_been_given() {
    let cluster = Cluster::start(config(Link::Ethernet).nodes(1));
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cluster/provider.c");
    let program = cluster.directory().join("provider");
    let mut cc = Command::new("cc");
    cc.args([
        "-Wall", "-Wextra", "-Werror", "-pthread", source, "-lfabric",
    ]);
    assert!(cc.arg("-o").arg(&program).status().unwrap().success());

    // Cargo builds the provider into the tests' own directory.
    let tests = env::current_exe().unwrap();
    for direct in ["0", "1"] {
        let mut command = cluster.command(1, "timeout");
        command.arg(HANG.as_secs().to_string()).arg(&program);
        command.env("FI_PROVIDER_PATH", tests.parent().unwrap());
        command.envs([("FI_PROVIDER", "mbcf"), ("MBCF_DIRECT", direct)]);
        // Libraries that libfabric loads leave a file there if the program aborts.
        command.current_dir(cluster.directory());
        let output = command.output().unwrap();
        assert!(output.status.success(), "direct={direct}: {output:?}");
    }
}
