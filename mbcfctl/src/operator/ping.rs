//! `mbcfctl ping`: NOPs, one at a time.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;
use mbcf_os::poll;
use mbcf_os::process::Termination;
use mbcf_user::{Error, Handle, Key, NodeId, PBox, Pending, Task, TaskId};
use serde::Serialize;

use super::node::Node;
use super::{parse, target, units};
use crate::exit::Usage;
use crate::output::print;

#[derive(clap::Args)]
#[command(
    after_help = "Each time is a whole round trip between idle processes, so it includes waking them;
`mbcfctl bench` measures a busy path. The exit status is 1 if nothing answered.

Examples:
  mbcfctl ping 2
  mbcfctl ping scratch --count 100 --interval 10ms"
)]
pub struct Args {
    /// A node's number, or a task given by a name, a handle or @FILE
    target: OsString,

    /// How many to send
    #[arg(short, long, default_value = "4", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    count: u32,

    /// The pause after each
    #[arg(short, long, value_name = "TIME", default_value = "200ms", value_parser = parse::time)]
    interval: Duration,

    /// How long to wait for each
    #[arg(short = 'W', long, value_name = "TIME", default_value = "1s", value_parser = parse::time)]
    timeout: Duration,

    /// Send from a direct lane
    #[arg(long)]
    direct: bool,
}

#[derive(Serialize)]
struct Summary {
    node: u32,
    sent: u32,
    answered: usize,
    min_us: Option<f64>,
    median_us: Option<f64>,
    max_us: Option<f64>,
    /// Why the last one that failed did.
    error: Option<String>,
}

/// What answers a NOP for a node's daemon.
pub fn daemon_of(node: u32) -> Handle {
    Handle::new(NodeId(node), TaskId::SERVICE, Key::default(), 0, 0)
}

/// Leaves a task to the process's exit. Closing it would wait for a silent peer to be given up.
pub fn abandon(task: Task) {
    std::mem::forget(task);
}

pub fn run(args: Args, node: &Node) -> Result<ExitCode> {
    let termination = Termination::new()?;
    let task = node.attach(args.direct)?;
    let to = resolve(&args.target, &task)?;
    let (mut times, mut sent, mut error, mut late) = (Vec::new(), 0, None, None);
    while sent < args.count {
        sent += 1;
        let outcome = match round_trip(&task, to, args.timeout, &mut late) {
            Ok(time) => {
                times.push(time.as_nanos() as f64 / 1e3);
                format!("answered in {}", units::micros(times[times.len() - 1]))
            }
            Err(Error::TimedOut) => {
                let timeout = humantime::format_duration(args.timeout);
                let reason = format!(
                    "no answer in {timeout}; `mbcfctl peers` lists the nodes that are heard"
                );
                error.insert(reason).clone()
            }
            Err(Error::Failed(failure)) => error.insert(failure.fault.to_string()).clone(),
            Err(error) => return Err(error.into()),
        };
        let is_read = node.json || print(format!("node {}, ping {sent}: {outcome}\n", to.node()))?;
        let pause = Some(args.interval)
            .filter(|_| sent < args.count)
            .unwrap_or_default();
        if !is_read || poll::wait(&[termination.as_fd()], Some(pause)) != 0 {
            break;
        }
    }
    if late.is_some() {
        abandon(task);
    }
    times.sort_by(f64::total_cmp);
    let summary = Summary {
        node: to.node().0,
        sent,
        answered: times.len(),
        min_us: times.first().copied(),
        median_us: times.get(times.len().saturating_sub(1) / 2).copied(),
        max_us: times.last().copied(),
        error,
    };
    node.show(&summary, || describe(&summary))?;
    Ok(u8::from(times.is_empty()).into())
}

fn resolve(text: &OsString, task: &Task) -> Result<Handle> {
    let is_number =
        |text: &&str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    match text.to_str().filter(is_number).map(str::parse) {
        Some(Ok(node)) if NodeId(node) <= NodeId::MAX => Ok(daemon_of(node)),
        Some(_) => Err(Usage(format!("a node's number is from 0 to {}", NodeId::MAX)).into()),
        None => target::resolve(text, Duration::ZERO, task),
    }
}

/// Operations are delivered in order, so a new NOP could not pass one that is `late`.
fn round_trip(
    task: &Task,
    to: Handle,
    timeout: Duration,
    late: &mut Option<Pending>,
) -> Result<Duration, Error> {
    if let Some(pending) = late {
        match pending.wait_timeout(timeout) {
            Err(Error::TimedOut) => return Err(Error::TimedOut),
            _ => *late = None,
        }
    }
    let start = Instant::now();
    let outcome = late
        .insert(task.start(&PBox::nop(to))?)
        .wait_timeout(timeout);
    let time = start.elapsed();
    late.take_if(|_| !matches!(outcome, Err(Error::TimedOut)));
    outcome.map(|_| time)
}

fn describe(summary: &Summary) -> String {
    let times =
        [summary.min_us, summary.median_us, summary.max_us].map(|time| time.map(units::micros));
    let times = match times {
        [Some(min), Some(median), Some(max)] => {
            format!("; round trip min {min}, median {median}, max {max}")
        }
        _ => String::new(),
    };
    format!("{} of {} answered{times}\n", summary.answered, summary.sent)
}
