//! What is compared with what, and the targets.

use mbcf_bench::figure::Metric::{
    self, CpuPercent, FramesPerOp, MedianUs, MemoryMib, OpsPerS, P99Us,
};
use mbcf_bench::peers::Transport;
use mbcf_bench::test::{Target, Test};

use crate::bench::rig::Path::{self, Daemon, Direct};
use crate::bench::rig::{BEST_TCP, Network, Probe, Run, SPINNING_TCP, Tool};
use crate::bench::verdict::Goal::{self, AtLeast, AtMost, Below};

/// One measurement of MBCF, with the rows that it gives.
pub struct Case {
    pub name: String,
    pub probe: Probe,
    pub rows: Vec<Row>,
}

#[derive(Clone, Copy)]
pub struct Row {
    pub metric: Metric,
    pub peer: Option<(&'static str, Probe)>,
    /// For the ratio to the peer, or for the figure itself if there is none.
    pub goal: Option<Goal>,
}

impl Row {
    fn against(label: &'static str, peer: Probe, metric: Metric) -> Self {
        Self {
            metric,
            peer: Some((label, peer)),
            goal: None,
        }
    }

    fn goal(self, goal: Goal) -> Self {
        let goal = Some(goal);
        Self { goal, ..self }
    }

    fn p99(self) -> Self {
        let metric = P99Us;
        Self { metric, ..self }
    }
}

/// Makes rows in which a peer does the same work as one run of MBCF.
impl Run {
    fn case(self, name: &str, rows: impl IntoIterator<Item = Row>) -> Case {
        Case {
            name: name.replace("{test}", &self.test.to_string()),
            probe: Probe::Mbcf(self),
            rows: rows.into_iter().collect(),
        }
    }

    fn peer(self, label: &'static str, transports: &'static [Transport]) -> Row {
        let (traffic, metric) = self.work();
        let probe = Probe::Peer(self.network, transports, traffic, self.size);
        Row::against(label, probe, metric)
    }

    fn tcp(self) -> Row {
        match self.work() {
            (_, MedianUs) => self.peer("spinning TCP", SPINNING_TCP),
            (_, OpsPerS) => self.peer("TCP sends", BEST_TCP),
            _ => self.peer("TCP with offload", BEST_TCP),
        }
    }

    fn tcp_without_offload(mut self) -> Row {
        self.network.offload = false;
        self.peer("TCP without offload", BEST_TCP)
    }

    /// What a program gets that does not choose its congestion control.
    fn stock_tcp(mut self) -> Row {
        self.network.reno = false;
        let row = self.tcp();
        let peer = row.peer.map(|(_, probe)| ("TCP, stock control", probe));
        Row { peer, ..row }
    }

    fn bare(self) -> Row {
        match self.network.link == Network::UDP.link {
            true => self.peer("bare UDP", &[Transport::BareUdp]),
            false => self.peer("bare link", &[Transport::BareEthernet]),
        }
    }

    fn tool(self, label: &'static str, tool: Tool) -> Row {
        let probe = Probe::Tool(self.network, tool, self.size);
        Row::against(label, probe, self.work().1)
    }

    fn as_peer(self, label: &'static str) -> Row {
        Row::against(label, Probe::Mbcf(self), self.work().1)
    }
}

pub fn all() -> Vec<Case> {
    let groups = [
        daemon(),
        direct(),
        bandwidth(),
        frames_only(),
        mixed(),
        udp(),
        lossy(),
        sealed(),
        standby(),
        one_node(),
        directory(),
        active_messages(),
    ];
    groups.into_iter().flatten().chain([idle()]).collect()
}

fn daemon() -> Vec<Case> {
    let run = |test| Run::new(Network::ETHERNET, Daemon, test);
    let [write, fifo, fadd, read, rate] = SMALL_TESTS.map(run);
    let computing = Run {
        target: Target::Computing,
        ..fadd
    };
    let blocking = fadd.peer("blocking TCP", &[Transport::BlockingTcp]);
    let nagle = rate.peer("TCP sends, Nagle on", &[Transport::NagleTcp]);
    let name = "daemon/{test}";
    vec![
        write.case(
            name,
            [
                write.tcp().goal(AtMost(1.15)),
                write.stock_tcp(),
                write.bare(),
            ],
        ),
        fifo.case(name, [fifo.tcp()]),
        fadd.case(name, [fadd.tcp().goal(AtMost(0.85))]),
        read.case(name, [read.tcp().goal(AtMost(0.85))]),
        computing.case("daemon/{test}/computing", [blocking.goal(AtMost(3.0))]),
        rate.case(name, [rate.tcp().goal(AtLeast(10.0)), nagle]),
    ]
}

const LARGE_TESTS: [Test; 2] = [Test::WriteBw, Test::ReadBw];

fn bandwidth() -> Vec<Case> {
    on_both_paths(|path, label| {
        let cases = |test| {
            let least = if test == Test::WriteBw { 0.85 } else { 0.75 };
            let [plain, jumbo] =
                [Network::ETHERNET, Network::JUMBO].map(|it| Run::new(it, path, test));
            let mut rows = vec![jumbo.tcp(), jumbo.stock_tcp()];
            if (path, test) == (Direct, Test::WriteBw) {
                rows.push(jumbo.tool("UCX tagged send", Tool::Ucx("tag_bw")));
            }
            [
                plain.case(
                    &format!("{label}/{{test}}/1500"),
                    [plain.tcp().goal(AtLeast(least))],
                ),
                jumbo.case(&format!("{label}/{{test}}/9000"), rows),
            ]
        };
        LARGE_TESTS.into_iter().flat_map(cases).collect()
    })
}

/// Large payloads where there is no stream. The bare link is the most that frames could do.
fn frames_only() -> Vec<Case> {
    on_both_paths(|path, label| {
        let cases = |test| {
            let networks = [Network::ETHERNET, Network::JUMBO, Network::UDP];
            let [plain, jumbo, udp] = networks.map(|it| Run::new(it.frames_only(), path, test));
            let name = |suffix| format!("frames/{label}/{{test}}/{suffix}");
            [
                plain.case(
                    &name("1500"),
                    [plain.tcp_without_offload(), plain.tcp(), plain.bare()],
                ),
                jumbo.case(&name("9000"), [jumbo.tcp(), jumbo.bare()]),
                udp.case(&name("udp"), [udp.tcp(), udp.bare()]),
            ]
        };
        LARGE_TESTS.into_iter().flat_map(cases).collect()
    })
}

const SMALL_TESTS: [Test; 5] = [
    Test::WriteLat,
    Test::FifoLat,
    Test::FaddLat,
    Test::ReadLat,
    Test::WriteRate,
];

fn direct() -> Vec<Case> {
    let [write, fifo, fadd, read, rate] =
        SMALL_TESTS.map(|test| Run::new(Network::ETHERNET, Direct, test));
    let (mut crowded, mut waiting) = (write, fadd);
    crowded.network.other_lanes = 31;
    waiting.target = Target::Waiting;

    let write_rows = [
        write.tcp().goal(AtMost(0.45)),
        write.tcp().p99().goal(Below(1.0)),
        write.bare(),
        write.tool("UCX put", Tool::Ucx("ucp_put_lat")),
    ];
    let fadd_rows = [
        fadd.tcp().goal(AtMost(0.45)),
        fadd.tool("UCX fadd", Tool::Ucx("ucp_fadd"))
            .goal(AtMost(0.3)),
    ];
    let name = "direct/{test}";
    vec![
        write.case(name, write_rows),
        crowded.case("direct/{test}/32-lanes", [write.as_peer("one lane")]),
        fifo.case(
            name,
            [
                fifo.tcp(),
                fifo.tool("libfabric tcp, mean", Tool::Libfabric),
            ],
        ),
        fadd.case(name, fadd_rows),
        waiting.case("direct/{test}/waiting", [fadd.tcp()]),
        read.case(name, [read.tcp()]),
        rate.case(name, [rate.tcp().goal(AtLeast(25.0))]),
    ]
}

/// A direct client and a server behind its daemon.
fn mixed() -> Vec<Case> {
    let case = |(network, test, name)| {
        let mut run = Run::new(network, Direct, test);
        run.server = Daemon;
        run.case(name, [run.tcp()])
    };
    let cases = [
        (Network::ETHERNET, Test::WriteLat, "mixed/{test}"),
        (Network::ETHERNET, Test::FaddLat, "mixed/{test}"),
        (Network::JUMBO, Test::WriteBw, "mixed/{test}/9000"),
    ];
    cases.map(case).into()
}

fn udp() -> Vec<Case> {
    on_both_paths(|path, label| {
        let [latency, bandwidth] =
            [Test::WriteLat, Test::WriteBw].map(|test| Run::new(Network::UDP, path, test));
        let name = format!("udp/{label}/{{test}}");
        vec![
            latency.case(&name, [latency.tcp(), latency.bare()]),
            bandwidth.case(
                &name,
                [bandwidth.tcp().goal(AtLeast(0.85)), bandwidth.stock_tcp()],
            ),
        ]
    })
}

fn lossy() -> Vec<Case> {
    let case = |(network, path, name)| {
        let clean = Run::new(network, path, Test::WriteBw);
        let mut lossy = clean;
        lossy.network.loss_percent = 1.0;
        match network.streams {
            true => lossy.case(name, [clean.as_peer("no loss"), lossy.tcp()]),
            false => lossy.case(name, [clean.as_peer("no loss").goal(AtLeast(0.7))]),
        }
    };
    let cases = [
        (Network::ETHERNET, Daemon, "loss/daemon/{test}/1500"),
        (Network::JUMBO, Daemon, "loss/daemon/{test}/9000"),
        (Network::JUMBO, Direct, "loss/direct/{test}/9000"),
        (Network::UDP, Daemon, "loss/udp/{test}"),
        (
            Network::ETHERNET.frames_only(),
            Daemon,
            "loss/frames/{test}/1500",
        ),
        (
            Network::JUMBO.frames_only(),
            Direct,
            "loss/frames/{test}/9000",
        ),
    ];
    cases.map(case).into()
}

fn sealed() -> Vec<Case> {
    on_both_paths(|path, label| {
        let case = |(network, test, suffix)| {
            let plain = Run::new(network, path, test);
            let mut sealed = plain;
            sealed.network.secret = true;
            let name = format!("secret/{label}/{{test}}{suffix}");
            let unsealed = plain.as_peer("no secret");
            match test {
                Test::WriteLat => sealed.case(&name, [unsealed.goal(AtMost(1.15))]),
                _ => sealed.case(&name, [sealed.tcp().goal(AtLeast(0.5)), unsealed]),
            }
        };
        let cases = [
            (Network::ETHERNET, Test::WriteLat, ""),
            (Network::ETHERNET, Test::WriteBw, "/1500"),
            (Network::JUMBO, Test::WriteBw, "/9000"),
            (Network::UDP, Test::WriteLat, "/udp"),
            (Network::UDP, Test::WriteBw, "/udp"),
        ];
        cases.map(case).into()
    })
}

fn standby() -> Vec<Case> {
    let one = Run::new(Network::ETHERNET, Direct, Test::WriteLat);
    let mut two = one;
    two.network.standby = true;
    vec![two.case("standby/direct/{test}", [one.as_peer("one interface")])]
}

fn one_node() -> Vec<Case> {
    on_both_paths(|path, label| {
        let [write, kernels @ ..] =
            [Test::WriteBw, Test::LogicalBw, Test::ZbufBw].map(|test| Run {
                server_node: 1,
                ..Run::new(Network::ETHERNET, path, test)
            });
        let name = format!("local/{label}/{{test}}");
        let memcpy = write.peer("memcpy", &[Transport::Memcpy]);
        let mut cases = vec![write.case(&name, [memcpy.goal(AtLeast(0.7))])];
        // Both paths run the same kernels.
        if path == Daemon {
            cases.extend(kernels.map(|run| run.case(&name, [write.as_peer("write-bw")])));
        }
        cases
    })
}

fn directory() -> Vec<Case> {
    let [query, get, read] = [Test::QueryLat, Test::GetLat, Test::ReadLat]
        .map(|test| Run::new(Network::ETHERNET, Daemon, test));
    // A query that sent anything would count 1 or more. The rest is the daemons' heartbeats.
    let silence = Row {
        metric: FramesPerOp,
        peer: None,
        goal: Some(Below(0.001)),
    };
    let crowded = |run: Run| {
        let many = Run {
            entries: 100_000,
            ..run
        };
        many.case(
            "dir/{test}/100000",
            [run.as_peer("one entry").goal(AtMost(2.0))],
        )
    };
    vec![
        query.case("dir/{test}", [silence]),
        get.case("dir/{test}", [read.as_peer("read-lat").goal(AtMost(3.0))]),
        crowded(query),
        crowded(get),
    ]
}

fn active_messages() -> Vec<Case> {
    on_both_paths(|path, label| {
        let [call, fifo] =
            [Test::CallLat, Test::FifoLat].map(|test| Run::new(Network::ETHERNET, path, test));
        let row = fifo.as_peer("fifo-lat").goal(AtMost(1.3));
        vec![call.case(&format!("{label}/{{test}}"), [row])]
    })
}

fn on_both_paths(cases: impl Fn(Path, &str) -> Vec<Case>) -> Vec<Case> {
    let both = [cases(Daemon, "daemon"), cases(Direct, "direct")];
    both.into_iter().flatten().collect()
}

fn idle() -> Case {
    let row = |(metric, limit)| Row {
        metric,
        peer: None,
        goal: Some(Below(limit)),
    };
    Case {
        name: "idle".into(),
        probe: Probe::Idle,
        rows: [(CpuPercent, 1.0), (MemoryMib, 32.0)].map(row).into(),
    }
}
