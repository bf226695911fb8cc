//! The provider's buffering and progress, as the stock MPIs see them.

use mbcf_lab::Link;

use crate::job::{Job, Mpi};
use crate::support::{Cluster, Via, config};

fn run(mpi: &Mpi, arguments: &[&str]) {
    let cluster = Cluster::start(config(Link::Ethernet));
    let program = mpi.build("mpicc", "progress.c");
    for via in Via::BOTH {
        let mut command = mpi.mpirun(&cluster, via);
        let printed = Job::start(command.args(["-n", "2"]).arg(&program).args(arguments)).succeed();
        let held = printed.total(Some(1), "unexpected_peak");
        assert!(held >= 32 * 65_536, "{}", printed.0);
    }
}

#[test]
fn open_mpi_4_has_buffering_and_progress() {
    run(&Mpi::debian(), &[]);
}

#[test]
fn open_mpi_5_has_buffering_and_progress() {
    run(&Mpi::open_mpi_5(), &[]);
}

#[test]
fn mpich_has_them_too_and_outlives_a_rank_that_finalizes() {
    run(&Mpi::mpich(), &["finalize"]);
}
