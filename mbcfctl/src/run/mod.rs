//! `mbcfctl run`: starts a program as the ranks of a job.
//!
//! Ranks are children of an agent, which is this program again: here, on a lab's node, or at the
//! far end of ssh. An agent takes its orders on its standard input, so no shell ever sees the
//! arguments and no command line holds the secret. When that input ends, it ends its ranks.

pub mod agent;
mod children;
mod hostfile;
mod hosts;
mod order;

use std::ffi::OsString;
use std::io::{self, Read};
use std::path::PathBuf;
use std::process::{ChildStdin, ExitCode, Stdio};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex};
use std::{env, thread};

use anyhow::{Context, Result};
use mbcf_os::process::random_u64;
use mbcf_user::job::MAX_RANKS;
use nix::sys::signal::Signal;

use children::{Children, Event, GRACE};
use order::{Order, Plan};

/// The hidden subcommand that runs an agent.
pub const AGENT: &str = "run-agent";

#[derive(clap::Args)]
#[command(after_help = "Examples:
  mbcfctl lab --nodes 4 -- mbcfctl run -n 8 ./program --its-option
  mbcfctl run -n 8 --hosts alpha,beta ./program
  mbcfctl run -n 8 --hostfile hosts.txt ./program")]
pub struct Args {
    /// The number of ranks
    #[arg(short = 'n', long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=MAX_RANKS as i64))]
    ranks: u32,

    /// The hosts that take the ranks in turn, over ssh [default: a lab's nodes, or else this node]
    #[arg(long, value_name = "HOST", value_delimiter = ',')]
    hosts: Vec<String>,

    /// A file of them: one a line, perhaps with slots=N to take N ranks at each turn
    #[arg(long, value_name = "FILE", conflicts_with = "hosts")]
    hostfile: Option<PathBuf>,

    /// Give each rank a direct lane
    #[arg(long)]
    direct: bool,

    /// What to run in place of ssh
    #[arg(long, value_name = "PROGRAM", default_value = "ssh")]
    ssh: OsString,

    /// Where mbcfctl is on the hosts
    #[arg(long, value_name = "PATH", default_value = "mbcfctl")]
    remote_mbcfctl: String,

    /// The program and its arguments, which no shell interprets
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let mut plan = Plan {
        ranks: Vec::new(),
        size: args.ranks,
        secret: [(); 4].map(|()| format!("{:016x}", random_u64())).concat(),
        direct: args.direct,
        directory: env::current_dir()
            .context("cannot find the working directory")?
            .into(),
        command: args.command.clone(),
    };
    mbcf_os::process::raise_file_limit();
    let (mut children, mut agents) = (Children::new(), Vec::new());
    for mut post in hosts::assign(args)? {
        let program = post.command.get_program().to_owned();
        let child = children.spawn(post.command.stdin(Stdio::piped()));
        let pipe = child
            .with_context(|| format!("cannot run {program:?}"))?
            .context("an agent has no input")?;
        agents.push((post, pipe));
    }
    children.listen()?;
    let mut signals = Vec::new();
    let hosts: Vec<_> = agents
        .iter()
        .map(|(post, _)| post.ssh_host.clone())
        .collect();
    for (post, pipe) in agents {
        plan.ranks = post.ranks;
        signals.push(direct_agent(pipe, plan.clone())?);
    }

    let mut failure = None;
    while let Some(event) = children.next() {
        let signal = match event {
            Event::Signal(signal) => signal,
            Event::Exited(index, status) if !status.success() && failure.is_none() => {
                if let (Some(host), Some(hosts::SSH_FAILED)) = (&hosts[index], status.code()) {
                    eprintln!(
                        "mbcfctl: ssh to {host:?} ended with status 255; it must log in without a password"
                    );
                }
                failure = Some(status);
                Signal::SIGTERM
            }
            Event::Exited(..) | Event::Abandoned => continue,
        };
        signals.iter().for_each(|agent| _ = agent.send(signal));
        if signal == Signal::SIGTERM {
            // The agents end their own ranks. This is for one that cannot be reached.
            children.kill_after(GRACE * 2, Signal::SIGTERM);
        }
    }
    Ok(failure.map_or(ExitCode::SUCCESS, crate::lab::exit_code))
}

/// Sends an agent its plan, then the signals that are given to the result, and our standard input
/// if it has rank 0. Threads do it, so that a host that has stopped reading holds up no other.
fn direct_agent(mut pipe: ChildStdin, plan: Plan) -> io::Result<Sender<Signal>> {
    let (sender, signals) = mpsc::channel();
    thread::Builder::new().spawn(move || {
        let has_input = plan.ranks.contains(&0);
        plan.send(&mut pipe)?;
        let pipe = Arc::new(Mutex::new(pipe));
        let send = move |order: Order| {
            order.send(&mut *pipe.lock().map_err(|_| io::ErrorKind::BrokenPipe)?)
        };
        if has_input {
            let send = send.clone();
            thread::Builder::new().spawn(move || forward_input(send))?;
        }
        signals
            .into_iter()
            .try_for_each(|signal| send(Order::Signal(signal)))
    })?;
    Ok(sender)
}

fn forward_input(send: impl Fn(Order) -> io::Result<()>) -> io::Result<()> {
    let mut buffer = vec![0; order::MAX_INPUT];
    loop {
        let len = io::stdin().read(&mut buffer).unwrap_or(0);
        send(Order::Input(buffer[..len].to_vec()))?;
        if len == 0 {
            return Ok(());
        }
    }
}
