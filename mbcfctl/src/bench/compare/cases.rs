//! What is compared with what, and the targets.

use mbcf_bench::figure::Metric::{
    self, CpuPercent, FramesPerOp, MedianUs, MemoryMib, OpsPerS, P99Us,
};
use mbcf_bench::peers::Transport;
use mbcf_bench::test::Target;
use mbcf_bench::test::Test::{self, *};

use crate::bench::rig::Path::{self, Daemon, Direct};
use crate::bench::rig::{ETHERNET, JUMBO, Network, Probe, Run, Tool, UDP};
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
    /// A limit for a figure that has no peer.
    fn below(metric: Metric, limit: f64) -> Self {
        let (peer, goal) = (None, Some(Below(limit)));
        Self { metric, peer, goal }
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
    /// `{path}` in the name stands for the client's, and `{test}` for the test.
    fn case(self, name: &str, rows: impl IntoIterator<Item = Row>) -> Case {
        let path = if self.client == Direct {
            "direct"
        } else {
            "daemon"
        };
        let name = name.replace("{path}", path);
        Case {
            name: name.replace("{test}", &self.test.to_string()),
            probe: Probe::Mbcf(self),
            rows: rows.into_iter().collect(),
        }
    }

    fn against(self, label: &'static str, peer: Probe) -> Row {
        Row {
            metric: self.work().1,
            peer: Some((label, peer)),
            goal: None,
        }
    }

    fn peer(self, label: &'static str, transports: &'static [Transport]) -> Row {
        self.against(label, self.over(transports))
    }

    fn tcp(self) -> Row {
        let label = match self.work().1 {
            MedianUs => "spinning TCP",
            OpsPerS => "TCP sends",
            _ => "TCP with offload",
        };
        self.against(label, self.over_tcp())
    }

    fn tcp_without_offload(mut self) -> Row {
        self.network.offload = false;
        self.against("TCP without offload", self.over_tcp())
    }

    /// What a program gets that does not choose its congestion control.
    fn stock_tcp(mut self) -> Row {
        self.network.reno = false;
        self.against("TCP, stock control", self.over_tcp())
    }

    fn bare(self) -> Row {
        match self.network.link == UDP.link {
            true => self.peer("bare UDP", &[Transport::BareUdp]),
            false => self.peer("bare link", &[Transport::BareEthernet]),
        }
    }

    fn tool(self, label: &'static str, tool: Tool) -> Row {
        self.against(label, Probe::Tool(self.network, tool, self.size))
    }

    fn as_peer(self, label: &'static str) -> Row {
        self.against(label, Probe::Mbcf(self))
    }
}

pub fn all() -> Vec<Case> {
    let on_both_paths = |cases: fn(Path) -> Vec<Case>| [Daemon, Direct].into_iter().flat_map(cases);
    let mut cases = daemon();
    cases.extend(direct());
    cases.extend(on_both_paths(bandwidth));
    cases.extend(on_both_paths(frames_only));
    cases.extend(mixed());
    cases.extend(on_both_paths(udp));
    cases.extend(lossy());
    cases.extend(on_both_paths(sealed));
    cases.push(standby());
    cases.extend(on_both_paths(one_node));
    cases.extend(directory());
    cases.extend([Daemon, Direct].map(active_messages));
    cases.push(idle());
    cases
}

const SMALL_TESTS: [Test; 5] = [WriteLat, FifoLat, FaddLat, ReadLat, WriteRate];

fn daemon() -> Vec<Case> {
    let [write, fifo, fadd, read, rate] = SMALL_TESTS.map(|test| Run::new(ETHERNET, Daemon, test));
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

fn bandwidth(path: Path) -> Vec<Case> {
    let mut cases = Vec::new();
    for (test, least) in [(WriteBw, 0.85), (ReadBw, 0.75)] {
        let [plain, jumbo] = [ETHERNET, JUMBO].map(|it| Run::new(it, path, test));
        let mut rows = vec![jumbo.tcp(), jumbo.stock_tcp()];
        if (path, test) == (Direct, WriteBw) {
            rows.push(jumbo.tool("UCX tagged send", Tool::Ucx("tag_bw")));
        }
        cases.push(plain.case("{path}/{test}/1500", [plain.tcp().goal(AtLeast(least))]));
        cases.push(jumbo.case("{path}/{test}/9000", rows));
    }
    cases
}

/// Large payloads where there is no stream. The bare link is the most that frames could do.
fn frames_only(path: Path) -> Vec<Case> {
    let cases = |test| {
        let run = |network: Network| Run::new(network.frames_only(), path, test);
        let [plain, jumbo, udp] = [ETHERNET, JUMBO, UDP].map(run);
        let rows = [plain.tcp_without_offload(), plain.tcp(), plain.bare()];
        [
            plain.case("frames/{path}/{test}/1500", rows),
            jumbo.case("frames/{path}/{test}/9000", [jumbo.tcp(), jumbo.bare()]),
            udp.case("frames/{path}/{test}/udp", [udp.tcp(), udp.bare()]),
        ]
    };
    [WriteBw, ReadBw].into_iter().flat_map(cases).collect()
}

fn direct() -> Vec<Case> {
    let [write, fifo, fadd, read, rate] = SMALL_TESTS.map(|test| Run::new(ETHERNET, Direct, test));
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
    let case = |network, test, name| {
        let mut run = Run::new(network, Direct, test);
        run.server = Daemon;
        run.case(name, [run.tcp()])
    };
    vec![
        case(ETHERNET, WriteLat, "mixed/{test}"),
        case(ETHERNET, FaddLat, "mixed/{test}"),
        case(JUMBO, WriteBw, "mixed/{test}/9000"),
    ]
}

fn udp(path: Path) -> Vec<Case> {
    let [latency, bandwidth] = [WriteLat, WriteBw].map(|test| Run::new(UDP, path, test));
    let rows = [bandwidth.tcp().goal(AtLeast(0.85)), bandwidth.stock_tcp()];
    vec![
        latency.case("udp/{path}/{test}", [latency.tcp(), latency.bare()]),
        bandwidth.case("udp/{path}/{test}", rows),
    ]
}

fn lossy() -> Vec<Case> {
    let case = |network, path, name| {
        let clean = Run::new(network, path, WriteBw);
        let mut lossy = clean;
        lossy.network.loss_percent = 1.0;
        match network.streams {
            true => lossy.case(name, [clean.as_peer("no loss"), lossy.tcp()]),
            false => lossy.case(name, [clean.as_peer("no loss").goal(AtLeast(0.7))]),
        }
    };
    vec![
        case(ETHERNET, Daemon, "loss/daemon/{test}/1500"),
        case(JUMBO, Daemon, "loss/daemon/{test}/9000"),
        case(JUMBO, Direct, "loss/direct/{test}/9000"),
        case(UDP, Daemon, "loss/udp/{test}"),
        case(ETHERNET.frames_only(), Daemon, "loss/frames/{test}/1500"),
        case(JUMBO.frames_only(), Direct, "loss/frames/{test}/9000"),
    ]
}

fn sealed(path: Path) -> Vec<Case> {
    let case = |network, test, name| {
        let plain = Run::new(network, path, test);
        let mut sealed = plain;
        sealed.network.secret = true;
        let unsealed = plain.as_peer("no secret");
        match test {
            WriteLat => sealed.case(name, [unsealed.goal(AtMost(1.15))]),
            _ => sealed.case(name, [sealed.tcp().goal(AtLeast(0.5)), unsealed]),
        }
    };
    vec![
        case(ETHERNET, WriteLat, "secret/{path}/{test}"),
        case(ETHERNET, WriteBw, "secret/{path}/{test}/1500"),
        case(JUMBO, WriteBw, "secret/{path}/{test}/9000"),
        case(UDP, WriteLat, "secret/{path}/{test}/udp"),
        case(UDP, WriteBw, "secret/{path}/{test}/udp"),
    ]
}

fn standby() -> Case {
    let one = Run::new(ETHERNET, Direct, WriteLat);
    let mut two = one;
    two.network.standby = true;
    two.case("standby/direct/{test}", [one.as_peer("one interface")])
}

fn one_node(path: Path) -> Vec<Case> {
    let [write, kernels @ ..] = [WriteBw, LogicalBw, ZbufBw].map(|test| Run {
        server_node: 1,
        ..Run::new(ETHERNET, path, test)
    });
    let name = "local/{path}/{test}";
    let memcpy = write.peer("memcpy", &[Transport::Memcpy]);
    let mut cases = vec![write.case(name, [memcpy.goal(AtLeast(0.7))])];
    // Both paths run the same kernels.
    if path == Daemon {
        cases.extend(kernels.map(|run| run.case(name, [write.as_peer("write-bw")])));
    }
    cases
}

fn directory() -> Vec<Case> {
    let [query, get, read] =
        [QueryLat, GetLat, ReadLat].map(|test| Run::new(ETHERNET, Daemon, test));
    // A query that sent anything would count 1 or more. The rest is the daemons' heartbeats.
    let silence = Row::below(FramesPerOp, 0.001);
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

fn active_messages(path: Path) -> Case {
    let [call, fifo] = [CallLat, FifoLat].map(|test| Run::new(ETHERNET, path, test));
    let row = fifo.as_peer("fifo-lat").goal(AtMost(1.3));
    call.case("{path}/{test}", [row])
}

fn idle() -> Case {
    Case {
        name: "idle".into(),
        probe: Probe::Idle,
        rows: vec![Row::below(CpuPercent, 1.0), Row::below(MemoryMib, 32.0)],
    }
}
