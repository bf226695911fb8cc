//! Running one MPI job in a lab.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, ensure};
use mbcf_lab::{Config, Lab};
use mbcf_os::process::allowed_cpus;
use which::which;

use super::cases::Shape;
use crate::mpirun::Launcher;

/// What a job is allowed beyond the time that it measures for. Only one that hangs takes so long.
pub const GRACE: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Via {
    Direct,
    Daemon,
    #[value(skip)]
    Tcp,
}

impl Via {
    pub fn name(self) -> &'static str {
        ["direct", "daemon", "tcp"][self as usize]
    }

    fn option(self) -> &'static str {
        ["--direct", "--no-direct", "--tcp"][self as usize]
    }
}

/// A lab in which one launcher runs jobs of one shape.
pub struct Site<'a> {
    lab: Lab,
    pub launcher: &'a Launcher,
    pub shape: Shape,
}

/// What a job printed on both streams, and how long it took from its launch to its end.
pub struct Ended {
    pub printed: String,
    pub seconds: f64,
}

impl<'a> Site<'a> {
    pub fn start(launcher: &'a Launcher, shape: Shape, mtu: u32) -> Result<Self> {
        let config = Config::new(env::current_exe()?)
            .nodes(shape.nodes)
            .pin(shape.pinned);
        let lab = Lab::start(config.mtu(mtu).offload(true))?;
        crate::bench::rig::use_reno(&lab)?;
        Ok(Self {
            lab,
            launcher,
            shape,
        })
    }

    pub fn directory(&self) -> &Path {
        self.lab.directory()
    }

    /// `mbcfctl mpirun`, ready for the launcher's options and the program.
    pub fn mpirun(&self, via: Via) -> Command {
        let mut command = self.lab.command(1, "mbcfctl");
        command
            .args(["mpirun", via.option(), "--launcher"])
            .arg(which(&self.launcher.path).unwrap_or_default());
        if via == Via::Tcp {
            // Open MPI cannot see that the lab's nodes share their cores.
            let (shape, mut cores) = (self.shape, allowed_cpus().len());
            if shape.pinned {
                cores = cores.min(shape.nodes.into());
            }
            let shares_cores = !shape.local && usize::from(shape.ranks) > cores;
            let yields = if shares_cores { "1" } else { "0" };
            command.env("OMPI_MCA_mpi_yield_when_idle", yields);
        }
        command
    }

    /// The job must succeed within `max_wait`. One that hangs ends with the lab.
    pub fn run(&self, command: &mut Command, max_wait: Duration) -> Result<Ended> {
        let path = self.directory().join("printed");
        let log = File::create(&path)?;
        let start = Instant::now();
        let command = command
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log);
        let mut child = command.spawn().context("cannot start a job in the lab")?;
        let (sender, end) = mpsc::channel();
        thread::spawn(move || sender.send((child.wait(), start.elapsed())));
        let (status, took) = end.recv_timeout(max_wait).ok().context("the job hung")?;
        let status = status?;
        let printed = String::from_utf8_lossy(&fs::read(path)?).into_owned();
        // Open MPI frames its messages with dashes, and ours say more than its own.
        let mut lines = printed
            .lines()
            .filter(|line| line.contains(char::is_alphanumeric));
        let ours = lines
            .clone()
            .find(|line| line.starts_with("mbcf") || line.starts_with("measure: "));
        let cause = ours.or(lines.next()).unwrap_or_default();
        ensure!(
            status.success(),
            "the job failed ({status}): {}",
            cause.replace(char::is_control, " ")
        );
        Ok(Ended {
            printed,
            seconds: took.as_secs_f64(),
        })
    }
}
