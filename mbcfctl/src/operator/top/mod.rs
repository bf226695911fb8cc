//! `mbcfctl top`: rates, from the difference between two reports.

mod screen;

use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;
use mbcf_daemon::report::{self, Counts, Peer, Report};
use serde::Serialize;

use super::counters::{DROPS, sum};
use super::environment::Environment;
use super::node::Node;
use super::{parse, peers, status, units};
use crate::procfs;
use crate::table::{cell, table};
use screen::Screen;

#[derive(clap::Args)]
#[command(
    after_help = "Press q to leave. A pipe gets one sample after another, and with --json, one a line.

Examples:
  mbcfctl top
  mbcfctl top --count 60 --json > minute.jsonl"
)]
pub struct Args {
    /// The time between samples
    #[arg(short, long, value_name = "TIME", default_value = "1s", value_parser = parse::time)]
    interval: Duration,

    /// End after this many samples, and leave them on the screen
    #[arg(short, long, value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
}

/// Each is a count a second.
#[derive(Serialize)]
struct Rates {
    operations: f64,
    commands_served: f64,
    bytes_sent: f64,
    bytes_received: f64,
    retransmits: f64,
    dropped: f64,
    refused: f64,
    failed: f64,
}

#[derive(Serialize)]
struct Lane {
    lane: u8,
    pid: u32,
    command: Option<String>,
    per_second: Rates,
}

#[derive(Serialize)]
struct Task {
    task: String,
    lane: u8,
    pid: u32,
    command: Option<String>,
    job: Option<String>,
    rank: Option<u32>,
    per_second: Rates,
}

#[derive(Serialize)]
struct Sample<'a> {
    seconds: f64,
    per_second: Rates,
    lanes: Vec<Lane>,
    tasks: Vec<Task>,
    peers: &'a [Peer],
}

pub fn run(args: Args, node: &Node) -> Result<ExitCode> {
    let (mut before, mut since) = (node.report()?, Instant::now());
    let screen = Screen::new(io::stdout().is_terminal() && !node.json && args.count.is_none())?;
    // A blank screen for a whole interval would look like a hang.
    let mut pause = match screen.is_live() {
        true => args.interval.min(Duration::from_millis(100)),
        false => args.interval,
    };
    for _ in 0..args.count.unwrap_or(u64::MAX) {
        if !screen.pause(std::mem::replace(&mut pause, args.interval)) {
            break;
        }
        let (report, time) = (node.report()?, Instant::now());
        let sample = Sample::between(&before, &report, (time - since).as_secs_f64());
        if !node.show_line(&sample, || screen.frame(&sample.describe(&report)))? {
            break;
        }
        (before, since) = (report, time);
    }
    Ok(ExitCode::SUCCESS)
}

impl Rates {
    fn between(before: &Counts, after: &Counts, seconds: f64) -> Self {
        let rate =
            |names: &[&str]| sum(after, names).saturating_sub(sum(before, names)) as f64 / seconds;
        Self {
            operations: rate(&["operations"]),
            commands_served: rate(&["commands_served"]),
            bytes_sent: rate(&["bytes_sent", "stream_bytes_sent"]),
            bytes_received: rate(&["bytes_received", "stream_bytes_received"]),
            retransmits: rate(&["retransmits"]),
            dropped: rate(DROPS),
            refused: rate(&["refused_"]),
            failed: rate(&["failed_"]),
        }
    }

    /// `who` is a process's number, job, rank and command.
    fn row(&self, lane: String, who: [String; 4]) -> [String; 12] {
        let [pid, job, rank, command] = who;
        [
            lane,
            units::rate(self.operations),
            units::rate(self.commands_served),
            units::bytes(self.bytes_sent as u64),
            units::bytes(self.bytes_received as u64),
            units::rate(self.retransmits),
            units::rate(self.dropped),
            units::rate(self.refused + self.failed),
            pid,
            job,
            rank,
            command,
        ]
    }
}

impl Task {
    fn between(task: &report::Task, before: &Report, after: &Report, seconds: f64) -> Self {
        // Counts start at nothing with each task, a lane's too.
        let counts = |report: &Report| {
            let task = report.tasks.iter().find(|it| it.task == task.task)?;
            match task.lane {
                0 => Some(task.counters.clone()),
                lane => report.lane_counters.get(&lane).cloned(),
            }
        };
        let [before, after] = [before, after].map(|report| counts(report).unwrap_or_default());
        let environment = Environment::of(task.pid);
        Self {
            task: task.task.clone(),
            lane: task.lane,
            pid: task.pid,
            command: procfs::command(task.pid),
            job: environment.job(),
            rank: environment.rank(),
            per_second: Rates::between(&before, &after, seconds),
        }
    }

    fn row(&self) -> [String; 12] {
        let (job, command) = (cell(self.job.as_ref()), cell(self.command.as_ref()));
        let who = [self.pid.to_string(), job, cell(self.rank), command];
        self.per_second.row(self.lane.to_string(), who)
    }
}

impl<'a> Sample<'a> {
    fn between(before: &Report, after: &'a Report, seconds: f64) -> Self {
        let lanes = after.lane_counters.iter().map(|(&lane, counts)| {
            let [earlier, holder] = [before, after].map(|report| {
                let mut tasks = report.tasks.iter();
                tasks.find(|task| task.lane == lane && lane != 0)
            });
            // A lane's counters start again with each holder.
            let is_same = earlier.map(|task| &task.task) == holder.map(|task| &task.task);
            let start = before.lane_counters.get(&lane).filter(|_| is_same);
            Lane {
                lane,
                pid: holder.map_or(after.node.pid, |task| task.pid),
                command: holder.map_or(Some("mbcfd".into()), |task| procfs::command(task.pid)),
                per_second: Rates::between(start.unwrap_or(&Counts::new()), counts, seconds),
            }
        });
        let task = |task| Task::between(task, before, after, seconds);
        Self {
            seconds,
            per_second: Rates::between(&before.counters, &after.counters, seconds),
            lanes: lanes.collect(),
            tasks: after.tasks.iter().map(task).collect(),
            peers: &after.peers,
        }
    }

    fn describe(&self, report: &Report) -> String {
        let headings = [
            "LANE",
            ">OPS/s",
            ">SERVED/s",
            ">OUT/s",
            ">IN/s",
            ">RETR/s",
            ">DROP/s",
            ">ERR/s",
            ">PID",
            "JOB",
            ">RANK",
            "COMMAND",
        ];
        let nobody = || [None::<u32>; 4].map(cell);
        let all = self.per_second.row("all".into(), nobody());
        let daemon = self.lanes.iter().filter(|it| it.lane == 0).map(|it| {
            let [_, job, rank, _] = nobody();
            let who = [
                it.pid.to_string(),
                job,
                rank,
                "mbcfd, with its tasks".into(),
            ];
            it.per_second.row("0".into(), who)
        });
        let mut tasks = Vec::from_iter(&self.tasks);
        tasks.sort_by_key(|task| task.lane);
        let lanes = daemon.chain(tasks.into_iter().map(Task::row));
        format!(
            "{}, {}\n\n{}\n{}",
            status::headline(&report.node),
            units::count(report.tasks.len(), "task"),
            table(headings, [all].into_iter().chain(lanes)),
            peers::describe(self.peers)
        )
    }
}
