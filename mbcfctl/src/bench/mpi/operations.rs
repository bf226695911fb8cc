//! The tests of `measure.c`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mbcf_bench::distance::Sample;

use super::job::{GRACE, Site, Via};
use crate::mpirun::Launcher;

/// `measure.c`, built for one MPI.
pub struct Measure {
    program: PathBuf,
    /// The memory that its first two ranks share.
    page: PathBuf,
}

impl Measure {
    /// Builds it as `program`, with the compiler beside the launcher.
    pub fn compile(launcher: &Launcher, program: &Path, options: &[&str]) -> Result<Self> {
        let compiler = launcher.path.with_file_name("mpicc");
        let source = program.with_extension("c");
        fs::write(&source, include_str!("measure.c"))?;
        let mut command = Command::new(&compiler);
        let status = command
            .args(options)
            .args(["-O2", "-o"])
            .args([program, &source])
            .status();
        let cure = "install a C compiler and that MPI's development files (Debian: libopenmpi-dev)";
        let status = status.with_context(|| format!("cannot run {compiler:?}; {cure}"))?;
        ensure!(status.success(), "{compiler:?} failed; {cure}");
        Ok(Self {
            program: program.into(),
            page: program.with_extension("page"),
        })
    }

    /// Adds the program and its arguments to a launcher's, with a blank page.
    pub fn add_to(
        &self,
        command: &mut Command,
        site: &Site,
        tests: &[(&str, usize)],
        each: Duration,
    ) -> Result<()> {
        fs::write(&self.page, [0; 8])?;
        command
            .arg(&self.program)
            .arg(each.as_secs_f64().to_string())
            .arg(&self.page);
        command.arg(if site.shape.local { "local" } else { "all" });
        command.args(tests.iter().map(|(test, bytes)| format!("{test}:{bytes}")));
        Ok(())
    }

    /// The seconds of one operation of each test.
    pub fn run(
        &self,
        site: &Site,
        (launcher, via): (&Launcher, Via),
        tests: &[(&str, usize)],
        each: Duration,
    ) -> Result<Vec<Sample>> {
        let mut command = site.mpirun(launcher, via);
        command.args(["-n", &site.shape.ranks.to_string()]);
        self.add_to(&mut command, site, tests, each)?;
        let printed = site
            .run(&mut command, 4 * tests.len() as u32 * each + GRACE)?
            .printed;
        let sample = |line: &str| {
            let mut numbers = line.strip_prefix("figure ")?.split(' ');
            let mut number = || numbers.next()?.parse().ok();
            Some(Sample {
                value: number()?,
                distances: [number()?, number()?],
            })
        };
        let samples: Vec<_> = printed.lines().filter_map(sample).collect();
        ensure!(
            samples.len() == tests.len(),
            "cannot read the result {printed:?}"
        );
        Ok(samples)
    }
}
