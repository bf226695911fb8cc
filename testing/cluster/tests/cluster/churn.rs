//! Checked traffic among tasks and daemons that are killed at random.
//!
//! `MBCF_SOAK_SECONDS` sets its length. Node 1's daemon is never killed, and is measured whenever
//! all tasks have gone.

use std::collections::HashMap;
use std::env;
use std::sync::atomic::Ordering::Acquire;
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use mbcf_lab::{Link, Signal};
use mbcf_user::{Error, Fault, Fifo, Handle, PBox, Region, Result, Task};

use crate::support::child::{Child, Line};
use crate::support::*;

/// A daemon's task and a lane on each of three nodes.
const WORKERS: usize = 6;

/// Each life of a worker has a strip of every region to itself. What a dead one had sent may still
/// land, so its strip rests for this many lives.
const LIVES: usize = 64;
const STRIP: usize = 1 << 17;

/// A region starts with the handle of its task's FIFO, as text.
const FIRST_STRIP: usize = 4096;

struct Worker {
    region: Region,
    fifo: Fifo,
    /// Where its own strip starts in any region.
    strip: usize,
    random: Rng,
    /// Its upper half is the life, since a restarted daemon may give out a task number again.
    records_sent: u64,
    /// The number of the last record from each life.
    records_seen: HashMap<u64, u64>,
}

#[test]
#[ignore = "a role"]
fn worker() {
    let Some(parent) = Line::to_parent() else {
        return;
    };
    // Unwinding is slow enough for the next kill to hide a failed check.
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("{panic}");
        std::process::exit(1);
    }));
    let (tally, life) = (parent.hear_handle(), parent.hear().parse().unwrap());
    let Err(error) = work(&parent, tally, life);
    assert!(ends_worker(&error), "{error}");
}

fn ends_worker(error: &Error) -> bool {
    matches!(error, Error::NoDaemon { .. }) || error.fault() == Some(Fault::DaemonGone)
}

fn name(slot: usize) -> String {
    format!("soak/{slot}")
}

/// Visits the other workers without end. Once asked, it says when it has reached them all anew.
fn work(parent: &Line, tally: Handle, life: usize) -> Result<std::convert::Infallible> {
    let task = Task::attach()?;
    let mut worker = Worker {
        region: task.export(FIRST_STRIP + WORKERS * LIVES * STRIP)?,
        fifo: task.fifo(1 << 18)?,
        strip: FIRST_STRIP + life % (WORKERS * LIVES) * STRIP,
        random: Rng::with_seed(life as u64),
        records_sent: (life as u64) << 32,
        records_seen: HashMap::new(),
    };
    let inbox = format!("{:128}", worker.fifo.handle().to_string());
    worker.region.write(0, inbox.as_bytes());
    let (directory, own) = (task.directory(), worker.region.handle());
    let mut unreached = None;
    loop {
        if parent.has_spoken() {
            assert_eq!(parent.hear(), "reach them all");
            unreached = Some(Vec::from_iter(0..WORKERS));
        }
        worker.check_records()?;
        let slot = worker.random.usize(..WORKERS);
        let mut visit = || {
            // Its last life's entry stays until the directory has learnt of the death.
            if directory.lookup(name(life % WORKERS)).is_err() {
                directory.publish(name(life % WORKERS), own)?;
            }
            let bytes = worker.visit(&task, directory.lookup(name(slot))?)?;
            task.fetch_add(tally, bytes)
        };
        match visit() {
            Ok(_) => unreached
                .iter_mut()
                .for_each(|it| it.retain(|n| *n != slot)),
            Err(error) if ends_worker(&error) => return Err(error),
            Err(Error::Directory(_)) => {}
            Err(error) => {
                let cause = error.fault().unwrap_or_else(|| panic!("{error}"));
                // A target that dies under a long write interrupts it.
                let is_gone = matches!(
                    cause,
                    Fault::NoSuchTask | Fault::WrongKey | Fault::Interrupted
                );
                assert!(
                    is_gone || cause.is_loss() || cause == Fault::AfterLoss,
                    "{error}"
                );
                _ = task.fence();
            }
        }
        if unreached.take_if(|it| it.is_empty()).is_some() {
            parent.say("reached");
        }
        sleep(Duration::from_millis(2));
    }
}

impl Worker {
    /// Returns how many bytes it has checked.
    fn visit(&mut self, task: &Task, region: Handle) -> Result<u64> {
        let strip = region.at(self.strip);
        let count = task.fetch_add(strip, 0)?;
        let len = 1 + (self.random.usize(..STRIP - 64) >> self.random.u8(..12));
        let (data, mut back) = (noise(self.random.u64(..), len), vec![0; len]);
        let (at, own) = (strip.at(8 + self.random.usize(..56)), self.strip);
        if self.random.bool() || region == self.region.handle() {
            task.post(&PBox::write_add(at, &data, strip, 1))?;
        } else {
            self.region.write(own + 8, &data);
            let source = self.region.slice(own + 8..own + 8 + len);
            task.post(&PBox::write_add(at, source, strip, 1))?;
        }
        task.post_chain(&[(); 9].map(|()| PBox::add(strip, 1u64)))?;
        task.fence()?;
        assert_eq!(
            task.swap(strip, count + 11)?,
            count + 10,
            "not exactly once"
        );
        task.read(at, &mut back)?;
        assert_same(&back, &data, "what was read back");

        let mut inbox = [0; 128];
        task.read(region, &mut inbox)?;
        let inbox: Handle = str::from_utf8(&inbox).unwrap().trim().parse().unwrap();
        self.records_sent += 1;
        let body = noise(self.records_sent, len % 5000);
        let record = [&self.records_sent.to_le_bytes()[..], &body].concat();
        match task.call(&PBox::fifo(inbox, &record)) {
            Err(error) if error.fault() != Some(Fault::Full) => Err(error),
            _ => Ok(len as u64),
        }
    }

    fn check_records(&mut self) -> Result<()> {
        while let Some(record) = self.fifo.try_recv()? {
            let number = u64::from_le_bytes(record.array(0).unwrap());
            let body = noise(number, record.len() - 8);
            assert_same(&record.to_vec()[8..], &body, "a record");
            let last = self.records_seen.insert(number >> 32, number);
            assert!(last < Some(number), "a record came twice or out of order");
        }
        Ok(())
    }
}

struct Crew<'a> {
    cluster: &'a Cluster,
    tally: Handle,
    workers: [Option<Child>; WORKERS],
    lives: [usize; WORKERS],
}

fn node_of(slot: usize) -> u16 {
    slot as u16 / 2 + 1
}

impl Crew<'_> {
    fn kill(&mut self, slot: usize) {
        if let Some(child) = self.workers[slot].take() {
            child.signal(Signal::SIGKILL);
            let code = child.status().code();
            assert!(matches!(code, None | Some(0)), "a worker's check failed");
        }
    }

    fn replace(&mut self, slot: usize) {
        self.kill(slot);
        let child = self
            .cluster
            .child(node_of(slot), Via::BOTH[slot % 2], worker);
        child.line.say(self.tally);
        child.line.say(self.lives[slot] * WORKERS + slot);
        self.lives[slot] += 1;
        self.workers[slot] = Some(child);
    }

    /// Kills for `time`, requires every worker to reach every other, and ends them all. Returns
    /// how many daemons it killed.
    fn storm(&mut self, time: Duration, random: &mut Rng) -> usize {
        let (end, mut daemons) = (Instant::now() + time, 0);
        (0..WORKERS).for_each(|slot| self.replace(slot));
        while Instant::now() < end {
            sleep(Duration::from_millis(random.u64(..500)));
            let slot = random.usize(..WORKERS);
            let node = node_of(slot);
            if node != 1 && (daemons == 0 || random.u8(..5) == 0) {
                self.cluster.stop_daemon(node, Signal::SIGKILL).unwrap();
                self.cluster.start_daemon(node).unwrap();
                self.replace(slot ^ 1);
                daemons += 1;
            }
            self.replace(slot);
        }
        let lines = || self.workers.iter().flatten().map(|child| &child.line);
        lines().for_each(|line| line.say("reach them all"));
        lines().for_each(|line| assert_eq!(line.hear(), "reached"));
        (0..WORKERS).for_each(|slot| self.kill(slot));
        daemons
    }
}

#[test]
fn random_deaths_leave_no_wrong_byte_and_no_leak() {
    let seconds = env::var("MBCF_SOAK_SECONDS").map_or(2, |text| text.parse().unwrap());
    // The pools of frame buffers hold up to 8 MiB, and a short run is still filling them.
    let (storms, slack_kib) = if seconds < 300 { (2, 8192) } else { (10, 1024) };
    in_parallel([Link::Ethernet, Link::Udp], |link| {
        let config = impatient(link, "2s").nodes(3).loss(2.0).offload(false);
        let (cluster, mut random) = (Cluster::start(config), Rng::with_seed(link as u64));
        let tally = cluster.attach(1, Via::Daemon).export(8).unwrap();
        // The first lane makes the node memory, which stays.
        drop(cluster.attach(1, Via::Lane));
        eventually("the lane has gone", || cluster.tasks(1) == 1);
        let pid = cluster.daemon_pid(1).unwrap();
        let before = process::holdings(pid);
        let mut crew = Crew {
            cluster: &cluster,
            tally: tally.handle(),
            workers: Default::default(),
            lives: [0; WORKERS],
        };
        let (mut daemons, mut memory) = (0, Vec::new());
        for _ in 0..storms {
            daemons += crew.storm(Duration::from_secs(seconds) / storms, &mut random);
            eventually("descriptors and mappings are as they were", || {
                let (fds, maps) = process::holdings(pid);
                fds <= before.0 && maps <= before.1
            });
            memory.push(process::own_memory_kib(pid));
        }
        println!(
            "{link:?}: {} tasks and {daemons} daemons killed, {} bytes checked, \
             {:?} descriptors and mappings, KiB after each storm: {memory:?}",
            crew.lives.iter().sum::<usize>(),
            tally.atomic_u64(0).load(Acquire),
            process::holdings(pid),
        );
        let settled = memory[..memory.len() / 2].iter().max().unwrap();
        assert!(memory.iter().all(|kib| *kib <= settled + slack_kib));
    });
}
