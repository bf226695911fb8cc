//! Whole programs: LAMMPS, the HPC Challenge, and a user's own.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use which::which;

use super::cases::{Program, Work};
use super::job::{GRACE, Site};
use crate::mpirun::Launcher;

const EXAMPLES: &str = "/usr/share/lammps/examples";

pub struct Outcome {
    pub seconds: f64,
    /// What it worked out, which must be the same on every path.
    pub results: String,
}

/// Why an installed program cannot run under this launcher, if it cannot.
pub fn absence(work: &Work, launcher: &Launcher) -> Option<String> {
    let (program, packages) = match work {
        Work::Lammps(_) if !Path::new(EXAMPLES).is_dir() => {
            return Some(format!("there is no {EXAMPLES} (Debian: lammps-examples)"));
        }
        Work::Lammps(_) => ("lmp", "lammps"),
        Work::Hpcc => ("hpcc", "hpcc"),
        _ => return None,
    };
    let directory = |program: &Path| which(program).ok()?.parent()?.canonicalize().ok();
    match directory(program.as_ref()) {
        None => Some(format!("{program} is not installed (Debian: {packages})")),
        found if found == directory(&launcher.path) => None,
        _ => Some(format!("{program} is not installed beside this launcher")),
    }
}

/// `command` is the launcher, with the number of ranks.
pub fn lammps(site: &Site, command: &mut Command, input: &str) -> Result<Outcome> {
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
    Ok(Outcome {
        seconds: number_after(&printed, "Loop time of")?,
        results,
    })
}

pub fn hpcc(site: &Site, command: &mut Command) -> Result<Outcome> {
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
    Ok(Outcome {
        seconds,
        results: String::new(),
    })
}

pub fn program(site: &Site, command: &mut Command, program: &Program) -> Result<Outcome> {
    let ended = site.run(command.args(&program.command), Duration::MAX)?;
    if let Some(text) = &program.expect {
        ensure!(
            ended.printed.contains(text),
            "the program did not print {text:?}"
        );
    }
    let seconds = match &program.time_after {
        Some(text) => number_after(&ended.printed, text)?,
        None => ended.seconds,
    };
    Ok(Outcome {
        seconds,
        results: String::new(),
    })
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
