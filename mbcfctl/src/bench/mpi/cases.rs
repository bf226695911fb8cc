//! What is measured, and the targets.

use std::ffi::OsString;

use mbcf_bench::figure::Metric::{self, MbPerS, MedianUs, OpsPerS, Seconds};
use mbcf_bench::figure::size_label;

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

impl Shape {
    const PAIR: Self = Self {
        nodes: 2,
        ranks: 2,
        pinned: true,
        local: false,
    };
}

#[derive(Clone)]
pub enum Work {
    /// A test of `measure.c`, with the bytes of a message.
    Operation(&'static str, usize),
    Instructions,
    /// An input among Debian's examples.
    Lammps(&'static str),
    Hpcc,
    Program(Program),
}

/// A user's own.
#[derive(Clone)]
pub struct Program {
    pub command: Vec<OsString>,
    /// What stands before the seconds in its output, if it times itself.
    pub time_after: Option<String>,
    /// What its output must hold.
    pub expect: Option<String>,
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
    fn new(name: impl Into<String>, work: Work, metric: Metric, goals: Option<[Goal; 2]>) -> Self {
        Self {
            name: name.into(),
            shape: Shape::PAIR,
            work,
            metric,
            goals: goals.map_or([None; 2], |goals| goals.map(Some)),
        }
    }

    fn timed(name: &str, test: &'static str, bytes: usize, goals: Option<[Goal; 2]>) -> Self {
        let name = format!("{name}/{}", size_label(bytes));
        Self::new(name, Work::Operation(test, bytes), MedianUs, goals)
    }

    pub fn program(program: Program, shape: Shape) -> Self {
        Self {
            shape,
            ..Self::new("program", Work::Program(program), Seconds, None)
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
    let at_most = |direct, daemon| Some([AtMost(direct), AtMost(daemon)]);
    let short = |name, test, goals| Case::new(name, Work::Operation(test, 8), MedianUs, goals);
    let mut cases = vec![
        short("latency", "ping-pong", at_most(0.5, 1.2)),
        Case::new(
            "rate",
            Work::Operation("stream", 8),
            OpsPerS,
            Some([AtLeast(3.0); 2]),
        ),
        Case::new(
            "bandwidth",
            Work::Operation("stream", MIB),
            MbPerS,
            Some([AtLeast(0.85), AtLeast(0.5)]),
        ),
        short("get", "get", at_most(0.5, 1.0)),
        short("fetch-add", "fetch-add", at_most(0.5, 1.0)),
        short("fetch-add+hint", "hinted-fetch-add", at_most(0.5, 1.0)),
    ];
    let sweep = [1, 4, 8, 16, 32, 64, 128, 256, 1024, 4096].map(|kib| kib * KIB);
    cases.extend(
        sweep.map(|bytes| Case::timed("ping-pong", "ping-pong", bytes, at_most(1.15, 2.0))),
    );
    for (test, longest) in [("allreduce", 8 * MIB), ("all-to-all", MIB)] {
        cases.extend([8, 64 * KIB, longest].map(|bytes| Case::timed(test, test, bytes, None)));
    }

    // The second has a third rank asleep on another node, so that the job cannot do without MBCF.
    for (name, nodes) in [("one-node", 1), ("same-node", 2)] {
        cases.extend([(8, 1.5), (MIB, 1.15)].map(|(bytes, goal)| Case {
            shape: Shape {
                nodes,
                ranks: nodes + 1,
                pinned: false,
                local: true,
            },
            ..Case::timed(name, "ping-pong", bytes, at_most(goal, 1.5))
        }));
    }
    cases.push(Case {
        shape: Shape {
            nodes: 4,
            ranks: 48,
            ..Shape::PAIR
        },
        ..short("48-ranks", "all-to-all", at_most(1.2, 1.2))
    });

    cases.push(Case {
        goals: [Some(AtMost(3000.0)), None],
        ..Case::new(
            "instructions",
            Work::Instructions,
            Metric::Instructions,
            None,
        )
    });

    let lammps = |name, input, goals| Case::new(name, Work::Lammps(input), Seconds, goals);
    cases.extend([
        lammps("lammps/melt", "melt/in.melt", at_most(1.0, 1.3)),
        lammps("lammps/peptide", "peptide/in.peptide", at_most(1.0, 1.3)),
        lammps("lammps/couette", "flow/in.flow.couette", at_most(0.55, 1.0)),
        Case {
            shape: Shape {
                ranks: 8,
                ..Shape::PAIR
            },
            ..Case::new("hpcc", Work::Hpcc, Seconds, at_most(1.0, 1.3))
        },
    ]);
    cases
}
