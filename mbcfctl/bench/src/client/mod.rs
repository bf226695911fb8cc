//! `mbcfctl bench TEST`: runs one test against a server.

mod directory;
mod latency;
mod throughput;

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use clap::value_parser;
use mbcf_user::{Error, Handle, NodeId, Task};
use serde::{Deserialize, Serialize};

use super::daemon::attach;
use super::figure::Figures;
use super::layout::{Answer, DONE, End, Handles, Request};
use super::test::{Plan, Target, Test};
use super::{rendezvous, timing};

/// How long a server that is only just starting is waited for.
const SEARCH: Duration = Duration::from_secs(5);
/// Too short for a person to notice.
const SEARCH_PAUSE: Duration = Duration::from_millis(20);

/// How long an answer is waited for. It covers the server's finding out that a node has died.
const TIMEOUT: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
#[group(id = "run")]
pub struct Args {
    /// The test to run
    #[arg(value_enum)]
    test: Test,

    /// The node that runs `mbcfctl bench serve`; it may be this one
    #[arg(long, value_name = "NODE")]
    #[arg(value_parser = value_parser!(u32).range(..=i64::from(NodeId::MAX.0)))]
    peer: u32,

    /// The bytes in each operation [default: 8, and 1048576 for bandwidth]
    #[arg(long, value_name = "BYTES")]
    size: Option<usize>,

    /// How many entries the directory tests choose among
    #[arg(long, value_name = "N", default_value_t = 1)]
    entries: u32,

    /// How long to measure, after a warm-up a quarter as long
    #[arg(long, value_name = "S", default_value = "2", value_parser = timing::seconds)]
    seconds: Duration,

    /// What the server's task does meanwhile, except in a ping-pong
    #[arg(long, value_enum, default_value_t = Target::Asleep)]
    target: Target,

    /// Use a direct lane
    #[arg(long)]
    direct: bool,

    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

/// What `--json` prints.
#[derive(Serialize, Deserialize)]
pub struct Report {
    test: Test,
    size: usize,
    peer: u32,
    direct: bool,
    #[serde(flatten)]
    pub figures: Figures,
}

pub fn run(args: &Args) -> Result<()> {
    let Args { test, peer, .. } = *args;
    let size = args.size.unwrap_or(test.default_size());
    let plan = Plan {
        test,
        size,
        entries: args.entries,
        target: args.target,
        duration: args.seconds,
        seed: fastrand::u64(..),
    };
    plan.check()?;
    let task = attach(args.direct)?;
    let figures = Client::connect(&task, NodeId(peer), plan)?.measure()?;

    if args.json {
        let report = Report {
            test,
            size,
            peer,
            direct: task.is_direct(),
            figures,
        };
        println!("{}", serde_json::to_string(&report)?);
    } else {
        let note = if test.is_ping_pong() {
            " (half a round trip)"
        } else {
            ""
        };
        println!("{test}, {size} bytes, to node {peer}: {figures}{note}");
    }
    Ok(())
}

/// A test that the server has agreed to.
struct Client<'a> {
    task: &'a Task,
    plan: Plan,
    end: End,
    server: Handles,
}

impl<'a> Client<'a> {
    fn connect(task: &'a Task, node: NodeId, plan: Plan) -> Result<Self> {
        let mut end = End::export(task, plan.size)?;
        let client = end.handles();
        deliver(task, node, &serde_json::to_vec(&Request { plan, client })?)?;
        let answer: Answer = match end.fifo.recv_timeout(TIMEOUT) {
            Err(Error::TimedOut) => bail!(
                "the server on node {node} did not answer in {TIMEOUT:?}; \
                 it runs one test at a time, so try again when it is free"
            ),
            record => serde_json::from_slice(&record?.to_vec())?,
        };
        let server = answer.map_err(|why| anyhow!("node {node} refused the test: {why:?}"))?;
        Ok(Self {
            task,
            plan,
            end,
            server,
        })
    }

    fn measure(mut self) -> Result<Figures> {
        let test = self.plan.test;
        let figures = match test {
            Test::WriteLat => self.write_latency(),
            Test::ReadLat => self.read_latency(),
            Test::FaddLat => self.fetch_add_latency(),
            Test::FifoLat => self.fifo_latency(),
            Test::CallLat => self.call_latency(),
            Test::QueryLat => self.query_latency(),
            Test::GetLat => self.get_latency(),
            Test::WriteRate => self.write_rate(),
            Test::WriteBw | Test::ReadBw | Test::LogicalBw | Test::ZbufBw => self.bandwidth(),
        };
        let finish = |figures| {
            self.task.fence()?;
            self.task.write(self.server.memory().at(DONE), 1u32)?;
            Ok(figures)
        };
        figures
            .and_then(finish)
            .with_context(|| format!("{test} failed"))
    }

    /// A copy of some of the server's memory.
    fn fetch(&self, from: Handle, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.task.read(from, &mut bytes)?;
        Ok(bytes)
    }
}

/// Leaves the request with the server. A handle that fails is that of one that has just ended.
fn deliver(task: &Task, node: NodeId, request: &[u8]) -> Result<()> {
    let deadline = Instant::now() + SEARCH;
    while Instant::now() < deadline {
        if let Some(server) = rendezvous::find(task, node)? {
            match task.send_timeout(server, request, SEARCH) {
                Err(Error::Failed(_)) => {}
                outcome => return Ok(outcome?),
            }
        }
        sleep(SEARCH_PAUSE);
    }
    bail!("no server answers on node {node}; run `mbcfctl bench serve` there")
}
