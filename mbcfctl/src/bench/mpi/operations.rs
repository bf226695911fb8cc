//! The tests of `measure.c`, which is built in the lab's directory.

use std::fs;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mbcf_bench::distance::Sample;

use super::job::{GRACE, Site};

const PROGRAM: &str = "measure";

/// A test's name, with the bytes of a message.
type Test = (&'static str, usize);

/// Builds it with the compiler beside the launcher.
pub fn compile(site: &Site, options: &[&str]) -> Result<()> {
    let compiler = site.launcher.path.with_file_name("mpicc");
    let program = site.directory().join(PROGRAM);
    let source = program.with_extension("c");
    fs::write(&source, include_str!("measure.c"))?;
    let mut command = Command::new(&compiler);
    command.args(options).args(["-O2", "-o"]);
    let status = command.args([program, source]).status();
    let cure = "install a C compiler and that MPI's development files (Debian: libopenmpi-dev)";
    let status = status.with_context(|| format!("cannot run {compiler:?}; {cure}"))?;
    ensure!(status.success(), "{compiler:?} failed; {cure}");
    Ok(())
}

/// Adds the program and its arguments to a launcher's, with a blank page for two ranks to share.
pub fn add_to(command: &mut Command, site: &Site, tests: &[Test], each: Duration) -> Result<()> {
    let program = site.directory().join(PROGRAM);
    let page = program.with_extension("page");
    fs::write(&page, [0; 8])?;
    command.arg(program).arg(each.as_secs_f64().to_string());
    let ranks = if site.shape.local { "local" } else { "all" };
    command.arg(page).arg(ranks);
    command.args(tests.iter().map(|(test, bytes)| format!("{test}:{bytes}")));
    Ok(())
}

/// The seconds of one operation of each test. `command` is the launcher, with the number of ranks.
pub fn run(
    site: &Site,
    command: &mut Command,
    tests: &[Test],
    each: Duration,
) -> Result<Vec<Sample>> {
    add_to(command, site, tests, each)?;
    let max_wait = 4 * tests.len() as u32 * each + GRACE;
    let printed = site.run(command, max_wait)?.printed;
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
