//! The parts of each MPI that `mbcfctl mpirun` selects, and the calls that its library mends.

use mbcf_lab::Link;

use crate::job::{Job, Mpi};
use crate::support::{Cluster, Via, config, preload::preload};

fn lab(nodes: u16) -> Cluster {
    Cluster::start(config(Link::Ethernet).nodes(nodes))
}

/// Open MPI 4.1.4's `osc/rdma` would take the last of four ranks on three nodes for another.
#[test]
fn open_mpi_4_is_right_in_every_mended_call_or_refuses_a_window_with_threads() {
    let (mpi, cluster) = (Mpi::debian(), lab(3));
    let program = mpi.build("mpicc", "mended.c");
    let run = |ranks, level| {
        let mut command = mpi.mpirun(&cluster, Via::Lane);
        Job::start(command.args(["-n", ranks]).arg(&program).arg(level))
            .succeed()
            .0
    };
    let single = run("4", "single");
    assert!(!single.contains("refused"), "{single}");
    let even = run("3", "threads");
    assert!(
        even.contains("refused: dynamic") && !even.contains("refused: created"),
        "{even}"
    );
    let uneven = run("4", "threads");
    assert!(
        uneven.contains("refused: created") && uneven.contains("MPI_THREAD_SERIALIZED"),
        "{uneven}"
    );
}

#[test]
fn open_mpi_5_is_right_in_every_mended_call_with_the_library_and_without() {
    let (mpi, cluster) = (Mpi::open_mpi_5(), lab(2));
    let program = mpi.build("mpicc", "mended.c");
    // It comes after our library, and so sees only the sleeps that get past that.
    let spy =
        "unsigned sleep(unsigned s) { return s == 1 ? !write(2, \"slept\\n\", 6) : pause(); }";
    let spy = preload(mpi.directory.path(), spy);
    for (ours, sleeps) in [("$LD_PRELOAD", false), ("", true)] {
        let wrapper = ["sh", "-c", &format!("LD_PRELOAD={ours}:$0 exec $1")];
        let mut command = mpi.mpirun(&cluster, Via::Daemon);
        let printed = Job::start(
            command
                .args(["-n", "2"])
                .args(wrapper)
                .args([&spy, &program]),
        )
        .succeed();
        assert!(
            !printed.0.contains("refused") && printed.total(None, "messages") > 0,
            "{}",
            printed.0
        );
        assert_eq!(printed.0.contains("slept"), sleeps);
    }
}

#[test]
fn the_library_keeps_debians_libfabric_from_searching_the_kernels_symbols() {
    let (mpi, cluster) = (Mpi::debian(), lab(2));
    let program = mpi.build("mpicc", "footprint.c");
    let spy = r#"#include <stdio.h>
        FILE *fopen(const char *path, const char *mode) {
            if (!strcmp(path, "/proc/kallsyms")) puts("searched");
            return fopen64(path, mode);
        }"#;
    let spy = preload(mpi.directory.path(), spy);
    for (ours, searches) in [("$LD_PRELOAD", false), ("", true)] {
        let wrapper = ["sh", "-c", &format!("LD_PRELOAD={ours}:$0 exec $1")];
        let mut command = mpi.mpirun(&cluster, Via::Lane);
        command.args(["-n", "2"]).args(wrapper);
        let printed = Job::start(command.args([&spy, &program])).succeed().0;
        assert!(printed.contains("VmSize:"), "other files still open");
        assert_eq!(printed.contains("searched"), searches);
    }
}

#[test]
fn a_thread_may_free_or_restart_a_send_that_another_is_completing() {
    let cluster = lab(1);
    for mpi in [Mpi::debian, Mpi::open_mpi_5] {
        let mpi = mpi();
        let program = mpi.build("mpicc", "handover.c");
        let mut command = mpi.mpirun(&cluster, Via::Lane);
        let printed = Job::start(command.args(["-n", "1"]).arg(program)).succeed();
        assert!(printed.total(None, "messages") > 60_000, "{}", printed.0);
    }
}

#[test]
fn a_job_on_one_node_uses_shared_memory() {
    let (mpi, cluster) = (Mpi::debian(), lab(1));
    let program = mpi.build("mpicc", "mended.c");
    let printed = Job::start(
        mpi.mpirun(&cluster, Via::Lane)
            .args(["-n", "2"])
            .arg(program),
    )
    .succeed();
    assert!(
        printed.0.contains("messages=0 ") && printed.total(None, "messages") == 0,
        "{}",
        printed.0
    );
}

/// Two children on one node would share memory, but must do as their parents did. Open MPI 5's
/// launcher may crash when they are on another node, over TCP too.
#[test]
fn spawned_ranks_reach_their_parents() {
    let cluster = lab(2);
    let spawn = |mpi: Mpi, options: &str, host, ranks| {
        let program = mpi.build("mpicc", "spawn.c");
        let mut command = mpi.mpirun(&cluster, Via::Lane);
        let printed = Job::start(command.args(options.split(' ')).arg(program).arg(host)).succeed();
        assert!(
            printed.0.contains(ranks) && printed.total(None, "messages") > 0,
            "{}",
            printed.0
        );
    };
    spawn(
        Mpi::debian(),
        "--host node1:2,node2:2 --map-by slot -n 2",
        "node2",
        "4 ranks",
    );
    spawn(Mpi::open_mpi_5(), "--host node1:3 -n 1", "node1", "3 ranks");
    spawn(Mpi::mpich(), "-n 2", "node2", "4 ranks");
}

#[test]
fn every_program_of_a_job_preloads_the_library_after_the_users_own() {
    let (mpi, cluster) = (Mpi::debian(), lab(2));
    let show = ["-n", "1", "printenv", "LD_PRELOAD"];
    let mut command = mpi.mpirun(&cluster, Via::Daemon);
    command
        .args(["-x", "LD_PRELOAD=libm.so.6"])
        .args(show)
        .arg(":")
        .args(show);
    let printed = Job::start(&mut command).succeed().0;
    let mut lists: Vec<_> = printed.lines().collect();
    lists.sort();
    assert!(lists[0].ends_with("/libmbcf_ompi.so"), "{printed}");
    assert_eq!(lists[1], format!("libm.so.6:{}", lists[0]));
}
