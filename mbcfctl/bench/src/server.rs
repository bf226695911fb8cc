//! `mbcfctl bench serve`: the other end of the tests.

use std::hint::black_box;
use std::sync::atomic::Ordering::Acquire;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mbcf_active::Endpoint;
use mbcf_user::{Error, PBox, Task};

use super::daemon::attach;
use super::layout::{Answer, DONE, End, FLAG, Handles, INBOX, Request, SMALL};
use super::test::{Plan, Target, Test};
use super::{payload, rendezvous};

/// Room for the requests of some two hundred waiting clients.
const REQUEST_QUEUE: usize = 64 * 1024;

/// How often the server asks whether a client that it does not hear from still exists. One NOP in
/// this time does not show in a figure.
const CLIENT_CHECK: Duration = Duration::from_secs(1);

/// What a client is allowed beyond twice its test's duration. This bounds one that is suspended.
const GRACE: Duration = Duration::from_secs(60);

/// How often a sleeping target looks whether the test is over. Neither the wake-ups nor the delay
/// shows.
const NAP: Duration = Duration::from_millis(20);

pub fn run(task: &Task) -> Result<()> {
    let mut requests = task.fifo(REQUEST_QUEUE)?;
    rendezvous::publish(task, requests.handle())?;
    let node = task.node();
    println!("Serving on node {node}. Run `mbcfctl bench TEST --peer {node}` on any node.");
    loop {
        let request = requests.recv()?.to_vec();
        let served = serve(task, &request);
        // Always fence, or this client's failures would be blamed on the next.
        let fenced = task.fence();
        if let Err(error) = served.and_then(|()| Ok(fenced?)) {
            eprintln!("mbcfctl: gave up on a client: {error:#}");
        }
    }
}

fn serve(task: &Task, request: &[u8]) -> Result<()> {
    let Request { plan, client } = serde_json::from_slice(request)
        .context("its request makes no sense; run the same version at both ends")?;
    // The entries go with this task, when the test is over.
    let registrar = plan
        .test
        .uses_directory()
        .then(|| attach(false))
        .transpose()?;
    let end = prepare(task, registrar.as_ref(), &plan);
    let answer: Answer = end.as_ref().map(End::handles).map_err(ToString::to_string);
    task.call(&PBox::fifo(client.fifo(), serde_json::to_vec(&answer)?))?;

    let mut session = Session {
        task,
        client,
        end: end?,
        deadline: Instant::now() + 2 * plan.duration + GRACE,
    };
    match plan.test {
        Test::WriteLat => session.echo_writes()?,
        Test::FifoLat => session.echo_records()?,
        Test::CallLat => session.echo_calls(&plan)?,
        _ => {}
    }
    session.stand_by(plan.target)
}

fn prepare(task: &Task, registrar: Option<&Task>, plan: &Plan) -> Result<End> {
    plan.check()?;
    let end = End::export(task, plan.size)?;
    let readable = payload::pattern(plan.seed, plan.size);
    end.memory.write(end.outbox.start, &readable);
    if let Some(directory) = registrar.map(Task::directory) {
        (0..plan.entries)
            .try_for_each(|index| directory.insert(plan.entry(index), &readable).map(drop))?;
    }
    Ok(end)
}

/// One client's test.
struct Session<'a> {
    task: &'a Task,
    client: Handles,
    end: End,
    deadline: Instant,
}

impl Session<'_> {
    fn echo_writes(&self) -> Result<()> {
        let (end, client) = (&self.end, self.client.memory());
        let flag = end.memory.atomic_u32(FLAG);
        let mut small = vec![0; end.inbox.len().min(SMALL)];
        let mut echoed = 0;
        loop {
            let has_news = || flag.load(Acquire) != echoed || self.is_done();
            match self.task.wait_until(CLIENT_CHECK, has_news) {
                Ok(()) if self.is_done() => return Ok(()),
                Ok(()) => {
                    echoed = flag.load(Acquire);
                    end.memory.read(INBOX, &mut small);
                    end.ping(client, &small, &end.inbox, echoed)?;
                }
                Err(error) => self.outlast(error)?,
            }
        }
    }

    /// An empty record ends it.
    fn echo_records(&mut self) -> Result<()> {
        let (client, mut message) = (self.client.fifo(), vec![0; self.end.inbox.len()]);
        loop {
            let record = self.end.fifo.recv_timeout(CLIENT_CHECK);
            match record.map(|record| record.read(0, &mut message)) {
                Ok(0) => return Ok(()),
                Ok(len) => self.task.post(&PBox::fifo(client, &message[..len]))?,
                Err(error) => self.outlast(error)?,
            }
        }
    }

    fn echo_calls(&self, plan: &Plan) -> Result<()> {
        let endpoint = Endpoint::open(self.task)?;
        endpoint.register(plan.entry(0), |request, reply| {
            reply.extend_from_slice(&request);
            Ok(())
        })?;
        loop {
            match endpoint.serve_until(CLIENT_CHECK, || self.is_done()) {
                Err(mbcf_active::Error::TimedOut) => self.check_client()?,
                outcome => return Ok(outcome?),
            }
        }
    }

    fn stand_by(&self, target: Target) -> Result<()> {
        let mut random = fastrand::Rng::new();
        let mut checked = Instant::now();
        while !self.is_done() {
            match target {
                Target::Asleep => sleep(NAP),
                Target::Computing => (0..10_000).for_each(|_| _ = black_box(random.u64(..))),
                Target::Waiting => match self.task.wait_until(CLIENT_CHECK, || self.is_done()) {
                    Err(Error::TimedOut) => {}
                    outcome => outcome?,
                },
            }
            if checked.elapsed() >= CLIENT_CHECK && !self.is_done() {
                self.check_client()?;
                checked = Instant::now();
            }
        }
        Ok(())
    }

    #[inline]
    fn is_done(&self) -> bool {
        self.end.memory.atomic_u32(DONE).load(Acquire) != 0
    }

    /// A wait that only timed out can go on, as long as the client is there.
    fn outlast(&self, error: Error) -> Result<()> {
        match error {
            Error::TimedOut => self.check_client(),
            error => Err(error.into()),
        }
    }

    fn check_client(&self) -> Result<()> {
        ensure!(Instant::now() < self.deadline, "it overran its time");
        let answer = self.task.call(&PBox::nop(self.client.memory()));
        answer.map(drop).context("it has gone")
    }
}
