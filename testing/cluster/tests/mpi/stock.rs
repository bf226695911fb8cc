//! Unchanged MPIs and libfabric programs on the provider.

use std::fs;
use std::process::Command;

use mbcf_lab::{Link, Signal};

use crate::job::{Job, Mpi, Printed, provider_directory};
use crate::support::{Cluster, Via, config, eventually};

fn lab(nodes: u16) -> Cluster {
    Cluster::start(config(Link::Ethernet).nodes(nodes).mtu(9000))
}

/// Runs the C program on both paths, and checks that each way of moving data was used.
fn exercise(mpi: &Mpi, cluster: &Cluster, ranks: u16) -> [Printed; 2] {
    let program = mpi.build("mpicc", "exercise.c");
    Via::BOTH.map(|via| {
        let printed = mpi.run(cluster, via, ranks, &program);
        assert!(
            via == Via::Daemon || printed.total(None, "write_bytes") > 0,
            "{}",
            printed.0
        );
        let accesses =
            printed.total(None, "direct_accesses") + printed.total(None, "served_accesses");
        assert!(accesses > 0, "{}", printed.0);
        printed
    })
}

#[test]
fn open_mpi_4_runs_c_with_two_ranks_a_node() {
    let [_, direct] = exercise(&Mpi::debian(), &lab(2), 4);
    assert!(direct.total(None, "direct_accesses") > 0);
}

#[test]
fn open_mpi_4_runs_c_over_udp() {
    exercise(&Mpi::debian(), &Cluster::start(config(Link::Udp)), 2);
}

#[test]
fn open_mpi_5_runs_c() {
    exercise(&Mpi::open_mpi_5(), &lab(2), 2);
}

#[test]
fn mpich_runs_c() {
    let [_, direct] = exercise(&Mpi::mpich(), &lab(2), 2);
    assert!(direct.total(None, "direct_accesses") > 0);
}

#[test]
fn ranks_on_one_node_send_no_frames() {
    let (mpi, cluster) = (Mpi::debian(), lab(1));
    let program = mpi.build("mpicc", "exercise.c");
    for via in Via::BOTH {
        let mut command = mpi.mpirun(&cluster, via);
        let printed = Job::start(
            command
                .args(["--mca", "pml", "cm", "-n", "2"])
                .arg(&program),
        )
        .succeed();
        assert!(printed.total(None, "fifo_bytes") > 0, "{}", printed.0);
        assert_eq!(printed.total(None, "lane_frames"), 0);
    }
    assert!(cluster.counter(1, "local_operations") > 0);
    assert_eq!(
        cluster.counter(1, "operations"),
        cluster.counter(1, "local_operations")
    );
}

#[test]
fn open_mpi_4_runs_fortran() {
    let (mpi, cluster) = (Mpi::debian(), lab(2));
    let program = mpi.build("mpif90", "ring.f90");
    for via in Via::BOTH {
        mpi.run(&cluster, via, 3, &program);
    }
}

/// Its sums do not depend on the order in which they arrive.
#[test]
fn lammps_gives_the_same_energies_as_over_tcp() {
    let (mpi, cluster) = (Mpi::debian(), Cluster::start(config(Link::Ethernet)));
    let melt = fs::read_to_string("/usr/share/lammps/examples/melt/in.melt").unwrap();
    let setup = melt.rsplit_once("\nrun").unwrap().0;
    let input = format!("{setup}\nrun 20\nprint \"energies $(pe:%.17g) $(ke:%.17g)\"\n");
    fs::write(mpi.directory.path().join("in"), input).unwrap();
    let run = |command: &mut Command| {
        let lammps = ["-n", "2", "lmp", "-in", "in"];
        let printed = Job::start(command.args(lammps)).succeed();
        let energies = printed.0.lines().find(|line| line.starts_with("energies"));
        (
            energies.unwrap().to_owned(),
            printed.total(None, "messages"),
        )
    };
    let (over_tcp, _) = run(&mut mpi.over_tcp(&cluster));
    for via in Via::BOTH {
        let (energies, messages) = run(&mut mpi.mpirun(&cluster, via));
        assert_eq!(energies, over_tcp);
        assert!(messages > 100);
    }
}

fn hpcc(via: Via, loss: f64) {
    let mpi = Mpi::debian();
    let cluster = Cluster::start(config(Link::Ethernet).nodes(4).mtu(9000).loss(loss));
    let directory = mpi.directory.path();
    let input =
        include_str!("../../../../mbcfctl/src/bench/mpi/hpccinf.txt").replace("{columns}", "2");
    fs::write(
        directory.join("hpccinf.txt"),
        input.replace("{order}", "200"),
    )
    .unwrap();
    mpi.run(&cluster, via, 4, "hpcc");
    let report = fs::read_to_string(directory.join("hpccoutf.txt")).unwrap();
    assert!(
        report.contains("\nSuccess=1\n") && !report.contains("FAILED"),
        "{report}"
    );
    // hpcc reports success even if PTRANS misread its input and never ran its five rounds.
    assert!(report.contains("5 tests completed and passed"), "{report}");
}

#[test]
fn hpcc_succeeds_through_the_daemon() {
    hpcc(Via::Daemon, 0.0);
}

#[test]
fn hpcc_succeeds_on_lanes_that_lose_frames() {
    hpcc(Via::Lane, 2.0);
}

#[test]
fn fi_pingpong_checks_its_data() {
    let (_turn, cluster) = (Mpi::debian(), lab(2));
    for (mode, port) in [("msg", 7001_u16), ("tagged", 7002)] {
        let command = |node, role| {
            let mut command = cluster.command(node, "fi_pingpong");
            command.env("FI_PROVIDER_PATH", provider_directory());
            command.args([
                "-p",
                "mbcf",
                "-e",
                "rdm",
                "-c",
                "-I",
                "5",
                "-m",
                mode,
                role,
                &port.to_string(),
            ]);
            command
        };
        let sent = || cluster.counter(2, "bytes_sent") + cluster.counter(2, "stream_bytes_sent");
        let (before, server) = (sent(), Job::start(&mut command(2, "-B")));
        let sockets = format!("/proc/{}/net/tcp", cluster.daemon_pid(2).unwrap());
        eventually("the server listens", || {
            fs::read_to_string(&sockets)
                .unwrap()
                .contains(&format!(":{port:04X} "))
        });
        Job::start(command(1, "-P").arg(cluster.ip(2).to_string())).succeed();
        server.succeed();
        // Its longest message has 1 MiB.
        assert!(sent() - before > 5 << 20);
    }
}

#[test]
fn a_job_ends_when_a_daemon_dies() {
    let (mpi, cluster) = (
        Mpi::debian(),
        Cluster::with_peer_timeout(Link::Ethernet, "2s"),
    );
    let program = mpi.build("mpicc", "exercise.c");
    let job = Job::start(
        mpi.mpirun(&cluster, Via::Daemon)
            .args(["-n", "2"])
            .arg(program)
            .arg("wait"),
    );
    eventually("the ranks wait", || {
        job.printed().0.matches("waiting").count() == 2
    });
    cluster.stop_daemon(2, Signal::SIGKILL).unwrap();
    let (status, printed) = job.end();
    assert!(
        !status.success() && printed.0.contains("mbcf: the daemon has gone"),
        "{}",
        printed.0
    );
}

#[test]
fn mpirun_fails_rather_than_use_tcp() {
    let (mpi, cluster) = (
        Mpi::debian(),
        Cluster::start(config(Link::Ethernet).daemons(false)),
    );
    let program = mpi.build("mpicc", "exercise.c");
    for (options, cause) in [
        (&[][..], "there is no daemon"),
        (
            &["--launcher", "true"],
            "is not the launcher of Open MPI or MPICH",
        ),
        (&["--launcher", "oshrun"], "starts OpenSHMEM programs"),
        (&["--provider-dir", "/"], "there is no libmbcf_fi.so"),
    ] {
        let mut command = cluster.command(1, "mbcfctl");
        command
            .env("MBCF_PROVIDER_DIR", provider_directory())
            .arg("mpirun");
        let (status, printed) =
            Job::start(command.args(options).args(["-n", "2"]).arg(&program)).end();
        assert!(
            !status.success() && printed.0.contains(cause),
            "{}",
            printed.0
        );
    }
}
