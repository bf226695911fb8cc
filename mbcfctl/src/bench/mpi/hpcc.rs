//! The HPC Challenge with four ranks to a core.

use std::fs;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use mbcf_lab::Lab;

use super::{GRACE, TCP, judge, mpirun, take_turns};
use crate::bench::compare::verdict::Goal::AtMost;
use crate::bench::compare::verdict::Verdict;
use crate::bench::figure::Metric;
use crate::bench::worker::Worker;
use crate::mpirun::Launcher;

pub(super) fn compare(lab: &Lab, launchers: &[Launcher], rounds: u8) -> Result<Vec<Vec<Verdict>>> {
    let input = include_str!("hpccinf.txt")
        .replace("{columns}", "4")
        .replace("{order}", "1000");
    fs::write(lab.directory().join("hpccinf.txt"), input)?;
    let results = take_turns(launchers.len(), rounds, |mpi, path| {
        let mut command = mpirun(lab, &launchers[mpi], path, 8);
        if path == TCP {
            command.env("OMPI_MCA_mpi_yield_when_idle", "1");
        }
        let start = Instant::now();
        let job = Worker::spawn(command.arg("hpcc").current_dir(lab.directory()), GRACE)?;
        job.last_line().context("cannot run hpcc (Debian: hpcc)")?;
        let (seconds, report) = (
            start.elapsed().as_secs_f64(),
            lab.directory().join("hpccoutf.txt"),
        );
        let text = fs::read_to_string(&report)?;
        ensure!(
            text.contains("\nSuccess=1\n") && text.contains("\nCommWorldProcs=8\n"),
            "hpcc did not succeed on eight ranks; is this its launcher?"
        );
        fs::remove_file(report)?;
        Ok(seconds)
    })?;
    let test = ("hpcc", Metric::Seconds, [AtMost(1.0); 2]);
    Ok((0..launchers.len())
        .map(|mpi| judge(&results, mpi, test, |seconds| *seconds))
        .collect())
}
