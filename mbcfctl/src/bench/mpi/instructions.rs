//! The instructions that MBCF spends to send one short message and receive another, by callgrind.
//!
//! Unlike a time, this hardly changes from run to run or from machine to machine.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::cases::Case;
use super::job::{GRACE, Site, Via};
use super::operations;
use crate::bench::rounds::{Gap, installed};
use crate::bench::verdict::Verdict;
use crate::mpirun::Launcher;

/// Enough that what is done once in a while, such as an acknowledgement, has its share.
const MESSAGES: u32 = 1000;

pub fn judge(launcher: &Launcher, case: &Case, mtu: u32) -> Verdict {
    let counted = count(launcher, case, mtu).map_err(Gap::from);
    let name = format!("{}/direct", case.name);
    Verdict::alone(
        &name,
        case.metric,
        case.goals[0],
        counted.map(|it| vec![it]),
    )
}

fn count(launcher: &Launcher, case: &Case, mtu: u32) -> Result<f64> {
    installed("valgrind", "valgrind")?;
    let site = Site::start(launcher, case.shape, mtu)?;
    operations::compile(&site, &[&format!("-DCOUNT_INSTRUCTIONS={MESSAGES}")])?;
    let mut command = site.mpirun(Via::Direct);
    command.current_dir(site.directory());
    // Open MPI starts each program on the first node again. MPICH goes on, and takes one -host only.
    let on = |node| match launcher.is_open_mpi() {
        true => vec!["-host", node],
        false => vec![],
    };
    command.args(["-n", "1"]).args(on("node1"));
    command.args(["valgrind", "-q", "--tool=callgrind", "--instr-atstart=no"]);
    command.args(["--compress-strings=no", "--callgrind-out-file=profile"]);
    operations::add_to(&mut command, &site, &[("counted", 8)], Duration::ZERO)?;
    command.args([":", "-n", "1"]).args(on("node2"));
    operations::add_to(&mut command, &site, &[("counted", 8)], Duration::ZERO)?;
    site.run(&mut command, GRACE)?;
    let profile =
        fs::read(site.directory().join("profile.1")).context("callgrind wrote no profile")?;
    let total = ours(&String::from_utf8_lossy(&profile));
    ensure!(total > 0, "the profile has nothing of the provider");
    Ok(total as f64 / f64::from(MESSAGES))
}

/// The instructions within our libraries. The line after `calls=` counts those of the callee.
fn ours(profile: &str) -> u64 {
    let (mut lines, mut is_ours, mut total) = (profile.lines(), false, 0);
    while let Some(line) = lines.next() {
        if let Some(object) = line.strip_prefix("ob=") {
            is_ours = object
                .rsplit('/')
                .next()
                .is_some_and(|name| name.starts_with("libmbcf"));
        } else if line.starts_with("calls=") {
            lines.next();
        } else if is_ours
            && line.starts_with(|first: char| first.is_ascii_digit() || "+-*".contains(first))
        {
            total += line
                .split(' ')
                .nth(1)
                .and_then(|cost| cost.parse().ok())
                .unwrap_or(0);
        }
    }
    total
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_own_cost_of_our_libraries_counts() {
        let profile = "ob=/lib/libmbcf_fi.so\nfn=send\n0 30\ncob=/lib/libc.so.6\ncalls=1 0\n* 500\n+2 4\n\
            ob=/libmbcf/libc.so.6\nfn=write\n0 500\ntotals: 534\n";
        assert_eq!(super::ours(profile), 34);
    }
}
