//! The MBCF command line.

#![forbid(unsafe_code)]

mod bench;
mod demo;
mod dir;
mod exit;
mod hostlist;
mod keygen;
mod lab;
mod manual;
mod mpirun;
mod operator;
mod output;
mod procfs;
mod relay;
mod run;
mod supervise;
mod table;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Remote memory operations over ordinary Ethernet.
#[derive(Parser)]
#[command(name = "mbcfctl", version)]
#[command(
    after_help = "Exit status: 0 done, 1 failed, 2 bad command line, 3 no daemon, 4 not allowed.

Examples:
  mbcfctl demo            # every operation, in a private cluster
  mbcfctl                 # this node at a glance
  mbcfctl doctor          # what is wrong with this host
  mbcfctl help ping       # one command, with examples"
)]
struct Cli {
    #[command(flatten)]
    node: operator::Node,

    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Operator(operator::Command),
    /// Show each operation at work in a private cluster; needs no root
    Demo(demo::Args),
    /// Measure latency and throughput, alone or beside TCP
    Bench(bench::Args),
    /// Run a shell or a command in a private cluster on this machine
    Lab(lab::Args),
    /// Inside a lab, run a command on another node
    On(lab::on::Args),
    /// Start a program as the ranks of a job
    Run(run::Args),
    /// Show the cluster's directory
    Dir(dir::Args),
    /// Run an MPI program on MBCF
    Mpirun(mpirun::Args),
    /// Run an MPI program on MBCF under Slurm
    Srun(mpirun::srun::Args),
    /// Print the variables that put MPI on MBCF, for a shell or a module file
    Env(mpirun::environment::Args),
    /// Make a secret for a cluster
    #[command(name = mbcf_lab::hooks::KEYGEN)]
    Keygen(keygen::Args),
    /// Print a shell's completions
    Completions(manual::CompletionArgs),
    /// Write the man pages
    Man(manual::ManArgs),

    /// The same as mbcfd, so that a lab needs only this program
    #[command(hide = true, disable_help_flag = true)]
    Daemon {
        #[arg(allow_hyphen_values = true)]
        flags: Vec<OsString>,
    },
    #[command(name = run::AGENT, hide = true)]
    RunAgent,
    #[command(name = mbcf_lab::hooks::KEEP, hide = true)]
    LabKeep,
    #[command(name = mbcf_lab::hooks::ENTER, hide = true)]
    LabEnter(lab::hooks::EnterArgs),
    #[command(name = mpirun::lab::SSH, hide = true)]
    LabSsh(mpirun::lab::SshArgs),
}

/// Starts no thread before a subcommand runs: only a lone thread can enter a lab's namespaces.
fn main() -> ExitCode {
    mbcf_os::process::hear_of_children();
    let Cli { node, command } = Cli::parse();
    let outcome = match command {
        None => operator::run(None, node),
        Some(command) => dispatch(command, node),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("mbcfctl: {error:#}");
        exit::failure_code(&error)
    })
}

fn dispatch(command: Command, node: operator::Node) -> anyhow::Result<ExitCode> {
    match command {
        Command::Operator(command) => operator::run(Some(command), node),
        _ if node != operator::Node::default() => {
            let cure =
                "this command takes no option before its name; give --json or --socket after it";
            Err(exit::Usage(cure.into()).into())
        }
        Command::Keygen(args) => keygen::run(&args),
        Command::Completions(args) => manual::completions(&args),
        Command::Man(args) => manual::man(&args),
        Command::Demo(args) => demo::run(args),
        Command::Bench(args) => bench::run(args),
        Command::Lab(args) => lab::run(args),
        Command::On(args) => lab::on::run(args),
        Command::Run(args) => run::run(&args),
        Command::RunAgent => run::agent::run(),
        Command::Dir(args) => dir::run(&args),
        Command::Daemon { flags } => Ok(mbcf_daemon::run(&flags, mbcf_daemon::Host::Lab)),
        Command::Mpirun(args) => mpirun::run(args),
        Command::Srun(args) => mpirun::srun::run(args),
        Command::Env(args) => mpirun::environment::run(&args),
        Command::LabSsh(args) => mpirun::lab::ssh(args),
        Command::LabKeep => lab::hooks::keep(),
        Command::LabEnter(args) => lab::hooks::enter(args),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_command_line_is_consistent() {
        <super::Cli as clap::CommandFactory>::command().debug_assert();
    }
}
