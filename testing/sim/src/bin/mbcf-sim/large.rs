//! What the runs on large clusters share.

use std::alloc::System;

use mbcf_engine::Nanos;
use mbcf_proto::control::Capacity;
use mbcf_proto::{Lane, NodeId};
use mbcf_sim::{Cluster, Link, directory};
use mdir::Response;
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static HEAP: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// A cluster with no hosts yet, whose daemons will run the directory.
pub fn cluster(link: Link) -> Cluster {
    let mut cluster = Cluster::new((link == Link::Ethernet).into());
    cluster.has_directory = true;
    cluster
}

/// Starts `count` hosts, `gap` apart. Each has one task, with the host's own index.
pub fn add_hosts(cluster: &mut Cluster, count: usize, gap: Nanos) {
    let capacity = Capacity {
        frame: 1514,
        window: 256,
    };
    for _ in 0..count {
        let host = cluster.add_host(NodeId(cluster.hosts() as u32 + 1), capacity);
        cluster.attach(host, Lane::DAEMON);
        cluster.run_for(gap);
    }
}

/// Has a host register a key, which takes a vote from every node that it knows.
pub fn publish(cluster: &mut Cluster, host: usize, key: String) {
    let client = cluster.client();
    cluster.ask(host, client, directory::register(key.into()));
    let answer = cluster.answer(client, Nanos::millis(5000));
    assert!(matches!(answer, Response::Entry(_)), "{answer:?}");
}

/// The bytes of heap that a host's daemon has beyond those of a new one, which takes its place.
pub fn weigh(cluster: &mut Cluster, host: usize) -> usize {
    let held = || {
        let stats = HEAP.stats();
        stats.bytes_allocated - stats.bytes_deallocated
    };
    let before = held();
    cluster.restart(host, None);
    before.saturating_sub(held())
}
