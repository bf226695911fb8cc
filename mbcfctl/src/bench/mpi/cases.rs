//! What is measured, and the targets.

use std::ffi::OsString;

use clap::value_parser;
use mbcf_bench::figure::Metric::{self, MbPerS, MedianUs, OpsPerS, Seconds};
use mbcf_bench::figure::size_label;
use mbcf_os::process::allowed_cpus;

use crate::bench::verdict::Goal::{self, AtLeast, AtMost};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// The lab and the job's ranks, which are dealt out to the nodes in turn.
#[derive(Clone, Copy, PartialEq)]
pub struct Shape {
    pub nodes: u16,
    pub ranks: u16,
    /// Whether a node's ranks and its daemon keep to one core.
    pub pinned: bool,
    /// Whether only ranks that share a node take part.
    pub local: bool,
}

pub enum Work {
    /// A test of `measure.c`, with the bytes of a message.
    Operation(&'static str, usize),
    Instructions,
    /// An input among Debian's examples.
    Lammps(&'static str),
    Hpcc,
    Program(Program),
}

// A user's own.
#[derive(clap::Args)]
#[group(skip)]
pub struct Program {
    /// The nodes that PROGRAM runs on [default: 2]
    #[arg(long, value_name = "N", requires = "program", value_parser = value_parser!(u16).range(1..))]
    nodes: Option<u16>,

    /// PROGRAM's ranks [default: one a node]
    #[arg(short = 'n', long, value_name = "N", requires = "program", value_parser = value_parser!(u16).range(1..))]
    ranks: Option<u16>,

    /// Take the seconds that PROGRAM prints after this text, and not those from its launch to its end
    #[arg(long, value_name = "TEXT", requires = "program")]
    pub time_after: Option<String>,

    /// Fail unless PROGRAM prints this text
    #[arg(long, value_name = "TEXT", requires = "program")]
    pub expect: Option<String>,

    /// A program and its arguments, to time in place of the cases
    #[arg(id = "program", value_name = "PROGRAM", last = true)]
    #[arg(conflicts_with_all = ["only", "hpcc"])]
    pub command: Vec<OsString>,
}

impl Program {
    pub fn into_case(self) -> Case {
        let nodes = self.nodes.unwrap_or(2);
        let ranks = self.ranks.unwrap_or(nodes);
        let mut case = Case::new("program", Work::Program(self), Seconds).on(nodes, ranks);
        // A node gets one core if it has one rank, or if there are no more to give it.
        case.shape.pinned = ranks <= nodes || allowed_cpus().len() <= nodes.into();
        case
    }
}

pub struct Case {
    pub name: String,
    pub shape: Shape,
    pub work: Work,
    pub metric: Metric,
    /// For the ratio to TCP, on a direct lane and through the daemon.
    pub goals: [Option<Goal>; 2],
}

impl Case {
    /// Two pinned ranks on two nodes, with no goals.
    fn new(name: &str, work: Work, metric: Metric) -> Self {
        Self {
            name: name.into(),
            shape: Shape {
                nodes: 2,
                ranks: 2,
                pinned: true,
                local: false,
            },
            work,
            metric,
            goals: [None; 2],
        }
    }

    fn on(mut self, nodes: u16, ranks: u16) -> Self {
        (self.shape.nodes, self.shape.ranks) = (nodes, ranks);
        self
    }

    fn goals(mut self, goal: fn(f64) -> Goal, direct: f64, daemon: f64) -> Self {
        self.goals = [Some(goal(direct)), Some(goal(daemon))];
        self
    }

    pub fn operation(&self) -> Option<(&'static str, usize)> {
        match self.work {
            Work::Operation(test, bytes) => Some((test, bytes)),
            _ => None,
        }
    }

    /// The figure, from the seconds that one operation or the whole program took.
    pub fn value(&self, seconds: f64) -> f64 {
        match (&self.work, self.metric) {
            (Work::Operation("ping-pong", _), _) => seconds / 2.0 * 1e6,
            (Work::Operation(_, bytes), MbPerS) => *bytes as f64 / seconds / 1e6,
            (_, OpsPerS) => 1.0 / seconds,
            (_, MedianUs) => seconds * 1e6,
            _ => seconds,
        }
    }
}

/// Neighbours with the same shape whose work is an operation run as one job.
pub fn all() -> Vec<Case> {
    let short = |name, test| Case::new(name, Work::Operation(test, 8), MedianUs);
    let stream = |name, bytes, metric| Case::new(name, Work::Operation("stream", bytes), metric);
    let timed = |name: &str, test, bytes| {
        let name = format!("{name}/{}", size_label(bytes));
        Case::new(&name, Work::Operation(test, bytes), MedianUs)
    };
    let mut cases = vec![
        short("latency", "ping-pong").goals(AtMost, 0.5, 1.2),
        stream("rate", 8, OpsPerS).goals(AtLeast, 3.0, 3.0),
        stream("bandwidth", MIB, MbPerS).goals(AtLeast, 0.85, 0.5),
        short("get", "get").goals(AtMost, 0.5, 1.0),
        short("fetch-add", "fetch-add").goals(AtMost, 0.5, 1.0),
        short("fetch-add+hint", "hinted-fetch-add").goals(AtMost, 0.5, 1.0),
    ];
    for kib in [1, 4, 8, 16, 32, 64, 128, 256, 1024, 4096] {
        cases.push(timed("ping-pong", "ping-pong", kib * KIB).goals(AtMost, 1.15, 2.0));
    }
    for (test, longest) in [("allreduce", 8 * MIB), ("all-to-all", MIB)] {
        cases.extend([8, 64 * KIB, longest].map(|bytes| timed(test, test, bytes)));
    }
    // The second has a third rank asleep on another node, so that the job cannot do without MBCF.
    for (name, nodes) in [("one-node", 1), ("same-node", 2)] {
        for (bytes, goal) in [(8, 1.5), (MIB, 1.15)] {
            let mut case = timed(name, "ping-pong", bytes).on(nodes, nodes + 1);
            (case.shape.pinned, case.shape.local) = (false, true);
            cases.push(case.goals(AtMost, goal, 1.5));
        }
    }
    let crowd = short("48-ranks", "all-to-all").on(4, 48);
    let mut instructions = Case::new("instructions", Work::Instructions, Metric::Instructions);
    instructions.goals[0] = Some(AtMost(3000.0));
    let lammps = |name, input| Case::new(name, Work::Lammps(input), Seconds);
    let hpcc = Case::new("hpcc", Work::Hpcc, Seconds).on(2, 8);
    cases.extend([
        crowd.goals(AtMost, 1.2, 1.2),
        instructions,
        lammps("lammps/melt", "melt/in.melt").goals(AtMost, 1.0, 1.3),
        lammps("lammps/peptide", "peptide/in.peptide").goals(AtMost, 1.0, 1.3),
        lammps("lammps/couette", "flow/in.flow.couette").goals(AtMost, 0.55, 1.0),
        hpcc.goals(AtMost, 1.0, 1.3),
    ]);
    cases
}
