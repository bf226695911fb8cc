//! Whole programs: LAMMPS, the HPC Challenge, and a user's own.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use which::which;

use super::cases::{Program, Work};
use super::job::{GRACE, Site};
use crate::bench::rounds::{Gap, installed};

const EXAMPLES: &str = "/usr/share/lammps/examples";

/// The seconds that a program takes. `command` is the launcher, with the number of ranks. `results`
/// are what it worked out in its first run, which must be the same on every path.
pub fn run(site: &Site, command: &mut Command, work: &Work, results: &mut String) -> Result<f64> {
    match work {
        Work::Lammps(input) => lammps(site, command, input, results),
        Work::Hpcc => hpcc(site, command),
        Work::Program(program) => users_own(site, command, program),
        Work::Operation(..) | Work::Instructions => bail!("it is not a whole program"),
    }
}

/// A program that is installed elsewhere was built for another MPI.
fn find_beside_launcher(site: &Site, program: &str, package: &str) -> Result<(), Gap> {
    let directory = |program: PathBuf| program.parent()?.canonicalize().ok();
    let launcher = which(&site.launcher.path).ok().and_then(directory);
    if directory(installed(program, package)?) != launcher {
        let note = format!("{program} is not installed beside this launcher");
        return Err(Gap::absent(note));
    }
    Ok(())
}

fn lammps(site: &Site, command: &mut Command, input: &str, first: &mut String) -> Result<f64> {
    if !Path::new(EXAMPLES).is_dir() {
        let note = format!("there is no {EXAMPLES} (Debian: lammps-examples)");
        bail!(Gap::absent(note));
    }
    find_beside_launcher(site, "lmp", "lammps")?;
    // It finds its data in the working directory, and writes nothing there without a log.
    let input = Path::new(EXAMPLES).join(input);
    command.current_dir(input.parent().context("an input has a directory")?);
    command
        .args(["lmp", "-log", "none", "-nocite", "-in"])
        .arg(&input);
    let printed = site.run(command, GRACE)?.printed;
    ensure!(
        printed.contains(&format!(" on {} procs ", site.shape.ranks)),
        "LAMMPS did not run as one job; is this its launcher?"
    );
    let steps = printed
        .lines()
        .skip_while(|line| !line.starts_with("Per MPI rank"))
        .skip(1);
    let steps = steps.take_while(|line| !line.starts_with("Loop time"));
    let results: String = steps.filter(|line| !line.contains("CPU")).collect();
    ensure!(results.contains("TotEng"), "LAMMPS printed no energies");
    if first.is_empty() {
        first.clone_from(&results);
    }
    ensure!(*first == results, "its results differ from those over TCP");
    number_after(&printed, "Loop time of")
}

fn hpcc(site: &Site, command: &mut Command) -> Result<f64> {
    find_beside_launcher(site, "hpcc", "hpcc")?;
    let (ranks, directory) = (site.shape.ranks, site.directory());
    let input = include_str!("hpccinf.txt").replace("{columns}", &(ranks / 2).to_string());
    fs::write(
        directory.join("hpccinf.txt"),
        input.replace("{order}", "1000"),
    )?;
    let seconds = site
        .run(command.arg("hpcc").current_dir(directory), GRACE)?
        .seconds;
    let report = directory.join("hpccoutf.txt");
    let text = fs::read_to_string(&report)?;
    fs::remove_file(report)?;
    ensure!(
        text.contains("\nSuccess=1\n") && text.contains(&format!("\nCommWorldProcs={ranks}\n")),
        "hpcc did not succeed on {ranks} ranks; is this its launcher?"
    );
    Ok(seconds)
}

fn users_own(site: &Site, command: &mut Command, program: &Program) -> Result<f64> {
    let ended = site.run(command.args(&program.command), Duration::MAX)?;
    if let Some(text) = &program.expect {
        ensure!(
            ended.printed.contains(text),
            "the program did not print {text:?}"
        );
    }
    match &program.time_after {
        Some(text) => number_after(&ended.printed, text),
        None => Ok(ended.seconds),
    }
}

/// The first number after the last `text`, on its line.
fn number_after(printed: &str, text: &str) -> Result<f64> {
    let number = || {
        let line = printed.rsplit_once(text)?.1.lines().next()?;
        let mut words =
            line.split(|letter: char| !letter.is_ascii_digit() && !".eE+-".contains(letter));
        words.find_map(|word| word.parse().ok())
    };
    let seconds =
        number().with_context(|| format!("the program printed no number after {text:?}"))?;
    ensure!(
        seconds > 0.0,
        "the program took {seconds} s by its own clock; give it more to do"
    );
    Ok(seconds)
}
