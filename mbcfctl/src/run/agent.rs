//! Starts some of a job's ranks on this node, and ends them when the job ends.

use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::process::{ChildStdin, Command, ExitCode, ExitStatus, Stdio};
use std::sync::mpsc::{self, Sender};
use std::{env, fs, thread};

use anyhow::{Context, Result};
use mbcf_user::job::{RANK_VARIABLE, SECRET_VARIABLE, SIZE_VARIABLE};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal::{self, SIGKILL, SIGTERM};

use super::children::{Children, Event, GRACE};
use super::order::{Order, Plan};

/// How many orders of input are held while rank 0 does not read. Signals wait behind any more.
const BACKLOG: usize = 1024;

pub fn run() -> Result<ExitCode> {
    let plan = Plan::receive(&mut io::stdin().lock())
        .context("the launcher gave no plan; run the same mbcfctl on every host")?;
    let host = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let (host, directory) = (host.trim(), &plan.directory);
    env::set_current_dir(directory).with_context(|| {
        format!(
            "cannot enter {directory:?} on {host}; start the job in a directory that every host has"
        )
    })?;

    let (mut children, mut input, mut failure) = (Children::new(), None, None);
    for &rank in &plan.ranks {
        let mut command = rank_command(&plan, rank)?;
        match children.spawn(&mut command) {
            Ok(pipe) => input = input.or(pipe),
            Err(error) => {
                complain(&format!(
                    "cannot run {:?} on {host}: {error}; give a path that every host has",
                    command.get_program()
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
    take_orders(children.sender(), input)?;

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
                failure = Some(crate::lab::exit_code(status));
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
    let mut command = Command::new(program);
    command
        .args(arguments)
        .env(RANK_VARIABLE, rank.to_string())
        .env(SIZE_VARIABLE, plan.size.to_string())
        .env(SECRET_VARIABLE, &plan.secret)
        .envs(plan.direct.then_some(("MBCF_DIRECT", "1")))
        .stdin(if rank == 0 {
            Stdio::piped()
        } else {
            Stdio::null()
        });
    Ok(command)
}

fn take_orders(events: Sender<Event>, input: Option<ChildStdin>) -> io::Result<()> {
    let (feed, chunks) = mpsc::sync_channel::<Vec<u8>>(BACKLOG);
    let watcher = events.clone();
    thread::Builder::new().spawn(move || {
        let mut chunks = chunks.into_iter().take_while(|chunk| !chunk.is_empty());
        input.map(|mut pipe| chunks.try_for_each(|chunk| pipe.write_all(&chunk)))
    })?;
    thread::Builder::new().spawn(move || {
        while let Ok(order) = Order::receive(&mut io::stdin().lock()) {
            match order {
                Order::Input(bytes) => _ = feed.send(bytes),
                Order::Signal(signal) => _ = events.send(Event::Signal(signal)),
            }
        }
        events.send(Event::Abandoned)
    })?;
    // Input that nobody reads keeps the thread above from seeing the end.
    thread::Builder::new().spawn(move || {
        let (stdin, half_closed) = (io::stdin(), PollFlags::from_bits_retain(libc::POLLRDHUP));
        while poll(
            &mut [PollFd::new(stdin.as_fd(), half_closed)],
            PollTimeout::NONE,
        )
        .is_err()
        {}
        watcher.send(Event::Abandoned)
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
