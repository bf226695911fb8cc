//! `mbcfctl doctor`: checks a host, and says how to mend it. It changes nothing.

mod cluster;
mod daemon;
mod finding;
mod interface;
mod load;
mod mpi;
mod secret;
mod sharing;
mod streams;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use mbcf_daemon::{LinkKind, Options};

use super::node::Node;
use finding::{Finding, Verdict};

#[derive(clap::Args)]
#[command(
    after_help = "The exit status is 1 if a check fails. A warning is about something that works, but could
be faster or safer.

Examples:
  mbcfctl doctor
  mbcfctl doctor --json"
)]
pub struct Args {
    /// The daemon's config file [default: /etc/mbcf/mbcfd.toml]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// The launcher of Open MPI or MPICH [default: mpirun, if there is one]
    #[arg(long, value_name = "PATH")]
    launcher: Option<PathBuf>,

    /// The directory that holds libmbcf_fi.so [default: found beside mbcfctl]
    #[arg(long, value_name = "DIR", env = "MBCF_PROVIDER_DIR")]
    provider_dir: Option<PathBuf>,
}

pub fn run(args: Args, node: &Node) -> Result<ExitCode> {
    let mut findings = Vec::new();
    let report = node.report();
    findings.push(daemon::running(&report));
    // A daemon that runs may have been given flags, so the file matters only if it was named.
    let is_wanted = args.config.is_some() || report.is_err();
    let options = is_wanted.then(|| Options::checked(args.config));
    findings.extend(options.as_ref().map(|it| daemon::config(it, node)));
    match (&report, options) {
        (Ok(report), _) => {
            findings.push(daemon::privilege(&report.node));
            findings.push(sharing::memory(&report.node));
            findings.extend(sharing::room(report));
            findings.push(daemon::direct_lanes(&report.node));
            findings.extend(interface::of_daemon(&report.node));
            findings.push(daemon::buffers(&report.node));
            findings.extend(load::examine(report));
            findings.extend(cluster::examine(report, node));
            findings.push(secret::examine(report));
        }
        (Err(_), Some(Ok(Options { settings, .. }))) if settings.link == LinkKind::Ethernet => {
            findings.push(daemon::privilege_to_start());
            findings.extend(
                settings
                    .interface
                    .iter()
                    .flat_map(|name| interface::named(name)),
            );
        }
        (Err(_), _) => {}
    }
    findings.push(mpi::examine(
        args.launcher.as_deref(),
        args.provider_dir.as_deref(),
    ));
    node.show(&findings, || {
        findings.iter().map(Finding::describe).collect()
    })?;
    Ok(u8::from(findings.iter().any(|it| it.verdict == Verdict::Fail)).into())
}
