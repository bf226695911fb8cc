//! `mbcfctl run`: starts a program as the ranks of a job.
//!
//! Ranks are children of an agent, which is this program again: here, on a lab's node, or at the
//! far end of ssh. An agent takes its orders on its standard input, so no shell ever sees the
//! arguments and no command line holds the secret. When that input ends, it ends its ranks.

pub mod agent;
mod children;
mod hostfile;
mod hosts;
mod input;
mod order;
mod receipt;

use std::ffi::OsString;
use std::io::{self, PipeWriter};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex};
use std::{env, thread};

use anyhow::{Context, Result};
use mbcf_os::process::random_u64;
use mbcf_proto::link::LANES;
use mbcf_user::job::MAX_RANKS;
use nix::sys::signal::Signal;

use crate::relay::Relay;
use crate::supervise::exit_code;
use children::{Children, Event, GRACE};
use order::{Order, Plan};
use receipt::{Receipt, ReceiptReader};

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
    #[arg(long, value_name = "HOST")]
    hosts: Vec<String>,

    /// A file of them: one a line, perhaps with slots=N to take N ranks at each turn
    #[arg(long, value_name = "FILE", conflicts_with = "hosts")]
    hostfile: Option<PathBuf>,

    /// Fail unless each rank gets a direct lane [default: use the daemon where there is none]
    #[arg(long)]
    direct: bool,

    /// Have every rank use the daemon
    #[arg(long, conflicts_with = "direct")]
    no_direct: bool,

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
    let (relay, errors) = Relay::start()?;
    let outcome = launch(args, &errors);
    relay.finish();
    outcome
}

/// What comes over ssh goes to `errors`, which drops the repeats of a line that every rank would
/// write. Local ranks keep our own standard error, which may be a terminal, and one speaks for all.
fn launch(args: &Args, errors: &PipeWriter) -> Result<ExitCode> {
    // Where a node's lanes may run out, the rank that starts last is the likeliest to get none.
    let speaker = if (args.ranks as usize) < LANES {
        0
    } else {
        args.ranks - 1
    };
    let mut plan = Plan {
        ranks: Vec::new(),
        size: args.ranks,
        secret: [(); 4].map(|()| format!("{:016x}", random_u64())).concat(),
        direct: args.direct,
        prefers_direct: !args.no_direct,
        speaker: None,
        directory: env::current_dir()
            .context("cannot find the working directory")?
            .into(),
        command: args.command.clone(),
        receipt: None,
    };
    mbcf_os::process::raise_file_limit();
    let (mut children, mut agents, mut hosts) = (Children::new(), Vec::new(), Vec::new());
    for placement in hosts::assign(args)? {
        let (has_input, over_ssh) = (placement.ranks.contains(&0), placement.ssh_host.is_some());
        let program = placement.command.get_program().to_owned();
        let streams = start_agent(
            &mut children,
            placement.command,
            has_input,
            over_ssh.then_some(errors),
        );
        let streams = streams.with_context(|| format!("cannot run {program:?}"))?;
        (plan.ranks, plan.receipt) = (placement.ranks, has_input.then(|| Receipt::new(over_ssh)));
        plan.speaker = (!over_ssh).then_some(speaker);
        agents.push((plan.clone(), streams));
        hosts.push(placement.ssh_host);
    }
    children.listen()?;
    let (mut signals, mut _reader) = (Vec::new(), None);
    for (plan, (orders, way_back)) in agents {
        let started = plan
            .receipt
            .clone()
            .zip(way_back)
            .map(|(it, fd)| ReceiptReader::start(it, fd, errors.try_clone()?));
        let (reader, receipts) = started.transpose()?.unzip();
        _reader = _reader.or(reader);
        signals.push(direct_agent(orders, plan, receipts)?);
    }

    let (mut failure, mut is_ending) = (None, false);
    while let Some(event) = children.next() {
        let signal = match event {
            Event::Signal(signal) => signal,
            Event::Exited(index, status) if !status.success() && failure.is_none() => {
                failure = Some(match (&hosts[index], status.code()) {
                    // That is also how ssh answers the SIGTERM below.
                    (Some(_), Some(hosts::SSH_FAILED)) if is_ending => {
                        ExitCode::from(128 + Signal::SIGTERM as u8)
                    }
                    (Some(host), Some(hosts::SSH_FAILED)) => {
                        eprintln!(
                            "mbcfctl: ssh to {host:?} ended with status 255; it must log in without a password"
                        );
                        exit_code(status)
                    }
                    _ => exit_code(status),
                });
                Signal::SIGTERM
            }
            Event::Exited(..) | Event::Abandoned => continue,
        };
        signals.iter().for_each(|agent| _ = agent.send(signal));
        if signal == Signal::SIGTERM {
            // The agents end their own ranks. This is for one that cannot be reached.
            children.kill_after(GRACE * 2, Signal::SIGTERM);
            is_ending = true;
        }
    }
    Ok(failure.unwrap_or(ExitCode::SUCCESS))
}

/// Returns the stream for its orders and, if it `has_input`, the one on which its receipts come.
fn start_agent(
    children: &mut Children,
    mut command: Command,
    has_input: bool,
    ssh_errors: Option<&PipeWriter>,
) -> io::Result<(UnixStream, Option<OwnedFd>)> {
    let (orders, theirs) = UnixStream::pair()?;
    command.stdin(OwnedFd::from(theirs));
    let way_back = match (has_input, ssh_errors) {
        (false, None) => None,
        (false, Some(errors)) => {
            command.stderr(errors.try_clone()?);
            None
        }
        (true, None) => Some(orders.try_clone()?.into()),
        (true, Some(_)) => {
            let (reader, writer) = io::pipe()?;
            command.stderr(writer);
            Some(reader.into())
        }
    };
    // An agent outlives us by a moment, to end its ranks in good order.
    children.spawn(command, false)?;
    Ok((orders, way_back))
}

/// Sends an agent its plan, then the signals that are given to the result, and our standard input
/// if it has rank 0. Threads do it, so that a host that has stopped reading holds up no other.
fn direct_agent(
    mut pipe: UnixStream,
    plan: Plan,
    receipts: Option<Receiver<()>>,
) -> io::Result<Sender<Signal>> {
    let (sender, signals) = mpsc::channel();
    thread::Builder::new().spawn(move || {
        plan.send(&mut pipe)?;
        let pipe = Arc::new(Mutex::new(pipe));
        let send = move |order: Order| {
            order.send(&mut *pipe.lock().map_err(|_| io::ErrorKind::BrokenPipe)?)
        };
        if let Some(receipts) = receipts {
            let send = send.clone();
            thread::Builder::new().spawn(move || input::forward(&receipts, send))?;
        }
        signals
            .into_iter()
            .try_for_each(|signal| send(Order::Signal(signal)))
    })?;
    Ok(sender)
}
