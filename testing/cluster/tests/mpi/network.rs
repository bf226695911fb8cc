//! What a job does and says on a network that misbehaves.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use mbcf_lab::{Link, Signal};

use crate::job::{Job, Mpi};
use crate::support::{Cluster, Via, eventually, impatient, process};

/// A job of two ranks that check each other's messages until it is told to end.
struct Traffic {
    job: Job,
    stop: PathBuf,
}

impl Traffic {
    fn start(mpi: &Mpi, mpirun: &mut Command) -> Self {
        let stop = mpi.directory.path().join("stop");
        let program = mpi.build("mpicc", "traffic.c");
        let job = Job::start(mpirun.args(["-n", "2"]).args([&program, &stop]));
        let traffic = Self { job, stop };
        traffic.await_text("round");
        traffic
    }

    fn await_text(&self, text: &str) {
        eventually(text, || self.job.printed().0.contains(text));
    }

    fn finish(self) -> String {
        fs::write(self.stop, "").unwrap();
        self.job.succeed().0
    }
}

#[test]
fn a_job_outlasts_an_outage_says_whom_it_waits_for_and_reports_the_loss() {
    let mpi = Mpi::debian();
    let cluster = Cluster::start(impatient(Link::Ethernet, "2s").switch(true));
    let traffic = Traffic::start(&mpi, &mut mpi.launcher(&cluster, "--report"));
    cluster.set_loss(100.0).unwrap();
    traffic.await_text("on node 2, which does not answer; it gives up after 15m");
    cluster.set_loss(0.0).unwrap();
    let printed = traffic.finish();
    let report = printed.split_once("MBCF's report").expect(&printed).1;
    assert!(
        report.contains("2 on direct lanes")
            && report.contains("lanes repeated")
            && !report.contains("repeated 0 frames"),
        "{report}"
    );
}

#[test]
#[ignore = "it waits for 10 s"]
fn a_job_that_gives_up_names_the_setting() {
    let mpi = Mpi::debian();
    for via in Via::BOTH {
        let cluster = Cluster::with_peer_timeout(Link::Ethernet, "1s");
        let mut mpirun = mpi.mpirun(&cluster, via);
        let traffic = Traffic::start(&mpi, mpirun.env("FI_MBCF_PEER_TIMEOUT", "2s"));
        cluster.set_loss(100.0).unwrap();
        traffic.await_text("raise FI_MBCF_PEER_TIMEOUT");
        // The launcher needs the network to end the job.
        cluster.set_loss(0.0).unwrap();
        assert!(!traffic.job.end().0.success());
    }
}

#[test]
#[ignore = "it waits for 6 s"]
fn a_rank_that_waits_for_a_core_of_the_same_node_is_not_called_silent() {
    let mpi = Mpi::debian();
    let cluster = Cluster::start(impatient(Link::Ethernet, "2s").nodes(1));
    let mut mpirun = mpi.mpirun(&cluster, Via::Lane);
    let traffic = Traffic::start(&mpi, mpirun.args(["--mca", "pml", "cm"]));
    let rank = cluster.report(1)["tasks"][0]["pid"].as_u64().unwrap() as u32;
    process::stop(rank);
    // A silent peer is reported after 3 s.
    std::thread::sleep(std::time::Duration::from_secs(5));
    process::signal(rank, Signal::SIGCONT);
    let printed = traffic.finish();
    assert!(!printed.contains("does not answer"), "{printed}");
}
