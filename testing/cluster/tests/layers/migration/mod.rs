//! Tasks that move to other nodes: what their tests share.

mod failures;
mod files;
mod moves;
mod names;

use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::thread::{self, sleep};
use std::time::Duration;

use mbcf_lab::{Link, Throttle};
use mbcf_migrate::{Arrival, Departure, Error, Follower, Host, Image, MAX_IMAGE};
use mbcf_migrate::{Result, migrate, suspend};
use mbcf_user::dir::{Flags, MAX_CONTENTS, Name, Refusal};
use mbcf_user::{Fault, Fifo, Handle, Key, Options, PBox, Region, Rights, SignalSpec, Task};

use crate::support::child::Line;
use crate::support::{Cluster, HANG, MOMENT, Via, assert_same, config, eventually, fault};
use crate::support::{impatient, in_parallel, noise};

const FIRST_VERSION: &[u8] =
    include_bytes!("../../../../../layers/migrate/fixtures/version-1.image");
const HOST: &str = "host";

fn lossy() -> Cluster {
    let cluster = Cluster::start(config(Link::Ethernet).nodes(3));
    cluster.set_loss(3.0).unwrap();
    cluster
}

fn host(cluster: &Cluster, node: u16, via: Via, name: &str) -> Host {
    Host::open(&cluster.options(node, via), name).unwrap()
}

/// Runs the two sides of a move.
fn meet<A: Send, B>(host: impl FnOnce() -> A + Send, task: impl FnOnce() -> B) -> (A, B) {
    thread::scope(|scope| {
        let (host, task) = (scope.spawn(host), task());
        (host.join().unwrap(), task)
    })
}

#[track_caller]
fn refusal<T: std::fmt::Debug>(outcome: mbcf_user::Result<T>) -> Refusal {
    match outcome {
        Err(mbcf_user::Error::Directory(refusal)) => refusal,
        other => panic!("the directory did not refuse: {other:?}"),
    }
}

/// The task that moves.
struct Server {
    task: Task,
    counter: Region,
    inbox: Fifo,
}

impl Server {
    fn start(cluster: &Cluster, via: Via) -> Self {
        let task = cluster.attach(1, via);
        let (counter, inbox) = (task.export(1 << 18).unwrap(), task.fifo(512).unwrap());
        let directory = task.directory();
        directory.publish("counter", counter.handle()).unwrap();
        directory.publish("inbox", inbox.handle()).unwrap();
        Self {
            task,
            counter,
            inbox,
        }
    }

    fn of(arrival: Arrival) -> Self {
        assert_eq!(arrival.lost, []);
        let own = |name| arrival.task.directory().lookup(name).unwrap();
        Self {
            counter: arrival.region(own("counter")).unwrap(),
            inbox: arrival.fifo(own("inbox")).unwrap(),
            task: arrival.task,
        }
    }

    fn count(&self) -> u64 {
        self.counter.atomic_u64(0).load(Acquire)
    }

    /// A peer on node 3 finds it by name, and it takes that peer's addition.
    #[track_caller]
    fn assert_serves(&self, cluster: &Cluster) {
        let (peer, before) = (cluster.attach(3, Via::Daemon), self.count());
        eventually("the name leads to the task", || {
            peer.directory().lookup("counter").ok() == Some(self.counter.handle())
        });
        assert_eq!(peer.fetch_add(self.counter.handle(), 1).unwrap(), before);
        let directory = self.task.directory();
        assert_eq!(directory.query("counter").unwrap().flags, Flags::OPEN);
        assert_eq!(directory.take_lost().unwrap(), None);
    }

    #[track_caller]
    fn assert_stopped(&self) {
        let attempt = self.task.fetch_add(self.counter.handle(), 1);
        assert_eq!(fault(attempt), Fault::Stopped);
    }
}
