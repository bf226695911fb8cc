//! Starts some of a job's ranks on this node, and ends them when the job ends.

use std::io::{self, ErrorKind, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitCode, ExitStatus, Stdio};
use std::sync::mpsc::{Sender, SyncSender};
use std::{env, thread};

use anyhow::{Context, Result};
use mbcf_user::job::{RANK_VARIABLE, SECRET_VARIABLE, SIZE_VARIABLE};
use nix::sys::signal::Signal::{self, SIGKILL, SIGTERM};

use super::children::{Children, Event, GRACE};
use super::input;
use super::order::{Order, Plan};
use crate::procfs;
use crate::supervise::exit_code;

pub fn run() -> Result<ExitCode> {
    let plan = Plan::receive(&mut io::stdin().lock())
        .context("the launcher gave no plan; run the same mbcfctl on every host")?;
    let (host, directory) = (procfs::hostname(), &plan.directory);
    env::set_current_dir(directory).with_context(|| {
        format!(
            "cannot enter {directory:?} on {host}; start the job in a directory that every host has"
        )
    })?;

    mbcf_os::process::raise_file_limit();
    let (mut children, mut stdin, mut failure) = (Children::new(), None, None);
    for &rank in &plan.ranks {
        match children.spawn(rank_command(&plan, rank)?, true) {
            Ok(child) => stdin = stdin.or(child.stdin.take()),
            Err(error) => {
                complain(&format!(
                    "cannot run {:?} on {host}: {error}; give a path that every host has",
                    plan.command[0]
                ));
                failure = Some(ExitCode::from(if error.kind() == ErrorKind::NotFound {
                    127
                } else {
                    126
                }));
                children.signal(SIGKILL);
                break;
            }
        }
    }
    children.listen()?;
    let feed = stdin.map(|pipe| input::feed(pipe, plan.receipt.clone()));
    take_orders(children.sender(), feed.transpose()?)?;

    let mut signalled = false;
    while let Some(event) = children.next() {
        let signal = match event {
            Event::Signal(signal) => signal,
            Event::Abandoned => SIGTERM,
            Event::Exited(index, status) if !status.success() && failure.is_none() => {
                if !signalled {
                    complain(&format!(
                        "rank {} on {host} {}",
                        plan.ranks[index],
                        describe(status)
                    ));
                }
                failure = Some(exit_code(status));
                SIGTERM
            }
            Event::Exited(..) => continue,
        };
        signalled |= matches!(signal, SIGTERM | Signal::SIGINT);
        children.signal(signal);
        if signal == SIGTERM {
            children.kill_after(GRACE, SIGKILL);
        }
    }
    Ok(failure.unwrap_or(ExitCode::SUCCESS))
}

fn rank_command(plan: &Plan, rank: u32) -> Result<Command> {
    let (program, arguments) = plan.command.split_first().context("no command given")?;
    let (lane_variable, value) = match (plan.direct, plan.prefers_direct) {
        (true, _) => ("MBCF_DIRECT", "1"),
        (false, false) => ("MBCF_DIRECT", "0"),
        _ if plan.speaker.is_some_and(|speaker| speaker != rank) => ("MBCF_PREFER_DIRECT", "quiet"),
        _ => ("MBCF_PREFER_DIRECT", "1"),
    };
    let mut command = Command::new(program);
    command
        .args(arguments)
        .env(RANK_VARIABLE, rank.to_string())
        .env(SIZE_VARIABLE, plan.size.to_string())
        .env(SECRET_VARIABLE, &plan.secret)
        .env(lane_variable, value)
        .stdin(if rank == 0 {
            Stdio::piped()
        } else {
            Stdio::null()
        });
    Ok(command)
}

fn take_orders(events: Sender<Event>, feed: Option<SyncSender<Vec<u8>>>) -> io::Result<()> {
    thread::Builder::new().spawn(move || {
        while let Ok(order) = Order::receive(&mut io::stdin().lock()) {
            match order {
                Order::Input(bytes) => _ = feed.as_ref().map(|feed| feed.send(bytes)),
                Order::Signal(signal) => _ = events.send(Event::Signal(signal)),
            }
        }
        events.send(Event::Abandoned)
    })?;
    Ok(())
}

fn describe(status: ExitStatus) -> String {
    match (status.code(), status.signal().map(Signal::try_from)) {
        (Some(code), _) => format!("exited with status {code}"),
        (_, Some(Ok(signal))) => format!("was killed by {signal}"),
        _ => format!("ended with {status}"),
    }
}

/// One write, so that the ranks' output cannot split the line. With nobody to read it, the ranks
/// must still be ended.
fn complain(text: &str) {
    _ = io::stderr().write_all(format!("mbcfctl: {text}\n").as_bytes());
}
