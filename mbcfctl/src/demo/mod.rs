//! `mbcfctl demo`: each kind of operation, checked and timed in a private cluster.
//!
//! This process only starts the others. A *host* task on each of nodes 2 and 3 exports memory, and a *guest*
//! task on node 1 takes the steps. The three run once through the daemons, then on direct lanes.

mod table;

use std::io::Write;
use std::process::{Command, ExitCode};
use std::time::Duration;
use std::{env, iter};

use anyhow::{Context, Result};
use mbcf_bench::daemon::attach;
use mbcf_bench::demo::guest::Outcome;
use mbcf_bench::demo::host;
use mbcf_bench::demo::steps::{self, STEPS};
use mbcf_lab::{Config, Error, Lab, Link};

use crate::bench::worker::Worker;

/// Only a demo that has gone wrong waits this long.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Gives the guest the hosts' handles. Other users could read their keys on a command line.
const HOSTS_VARIABLE: &str = "MBCF_DEMO_HOSTS";

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, hide = true, value_parser = ["host", "guest"])]
    role: Option<String>,
    #[arg(long, hide = true, requires = "role")]
    direct: bool,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let Some(role) = args.role else {
        return show();
    };
    let task = attach(args.direct)?;
    match role.as_str() {
        "host" => host::run(&task),
        _ => steps::run(
            &task,
            &env::var(HOSTS_VARIABLE).context("run `mbcfctl demo` with no options")?,
        ),
    }?;
    Ok(ExitCode::SUCCESS)
}

fn show() -> Result<ExitCode> {
    let (lab, mut out) = (start_lab()?, anstream::stdout());
    let link = match lab.link() {
        Link::Loopback => "UDP on loopback",
        _ => "a private Ethernet",
    };
    writeln!(
        out,
        "Three nodes are up on {link}, each with its own daemon.\n\
         A process on node 1 now works on the memory of processes on nodes 2 and 3.\n"
    )?;
    let paths = [perform(&lab, false)?, perform(&lab, true)?];
    drop(lab);
    let passed = table::print(&mut out, &paths)?;
    Ok(if passed {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

fn start_lab() -> Result<Lab> {
    let config = Config::new(env::current_exe()?).nodes(3).pin(true);
    match Lab::start(config.clone()) {
        Err(Error::NamespacesForbidden { cause, cure, .. }) => {
            eprintln!(
                "No private Ethernet here: {cause}.\nTo get one: {cure}.\n\
                 Falling back to UDP on loopback, which is slower.\n"
            );
            // Outside a user namespace we are not root, so our lanes need a group's grant.
            let group = nix::unistd::getegid().to_string();
            let config = config.link(Link::Loopback);
            Ok(Lab::start(config.daemon_args(["--direct-group", &group]))?)
        }
        lab => Ok(lab?),
    }
}

/// One outcome for each step.
fn perform(lab: &Lab, direct: bool) -> Result<Vec<Outcome>> {
    let task = |node, role| -> Command {
        let mut command = lab.command(node, "mbcfctl");
        command.args(["demo", "--role", role]);
        command.args(direct.then_some("--direct"));
        command
    };
    let mut second = Worker::spawn(&mut task(2, "host"), TIMEOUT)?;
    let mut third = Worker::spawn(&mut task(3, "host"), TIMEOUT)?;
    let hosts = format!("[{},{}]", second.line()?, third.line()?);
    let mut guest = Worker::spawn(task(1, "guest").env(HOSTS_VARIABLE, hosts), TIMEOUT)?;
    let outcomes = iter::repeat_with(|| Ok(serde_json::from_str(&guest.line()?)?));
    outcomes.take(STEPS.len()).collect()
}
