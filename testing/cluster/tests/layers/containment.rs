//! A peer that is silent or stopped holds up nothing that a task does with its other peers.
//!
//! The daemons' peer timeout is longer than [`SOON`], so whatever happens within that has not waited
//! for a silent peer to be given up.

use std::thread;
use std::time::{Duration, Instant};

use mbcf_active::Endpoint;
use mbcf_lab::{Link, Signal};
use mbcf_user::{Error, Fault, Handle, MAX_RECORD, PBox, Task};
use tokio::time::timeout;

use crate::support::{Cluster, HANG, MOMENT, Via, config, eventually, fault, noise};
use crate::tokio_runtime;

const SOON: Duration = Duration::from_secs(20);

/// One length for a slot alone, and one for each size of staging buffer.
const LENGTHS: [usize; 5] = [8, 200, 2000, 4096, 16 * 1024];

fn three_nodes() -> Cluster {
    Cluster::start(config(Link::Ethernet).nodes(3))
}

/// Posts reads until the task takes no more for that peer, and returns how many it took.
fn fill(task: &Task, remote: Handle, len: usize) -> usize {
    let posts = std::iter::repeat_with(|| task.try_post(&PBox::read(remote, len)));
    posts.take_while(Result::is_ok).count()
}

#[track_caller]
fn assert_reads(task: &Task, remote: Handle) {
    for len in LENGTHS {
        let mut read = task.try_start(&PBox::read(remote, len)).unwrap();
        assert_eq!(read.wait_timeout(SOON).unwrap().data().len(), len);
    }
}

#[test]
fn one_peer_gets_the_documented_share() {
    let cluster = three_nodes();
    let (child, stopped) = cluster.exporter(2, Via::Lane);
    child.stop();
    let fill_each = |via| {
        let tasks = LENGTHS.map(|_| cluster.attach(1, via));
        let taken = (tasks.iter().zip(LENGTHS)).map(|(task, len)| fill(task, stopped, len));
        assert_eq!(Vec::from_iter(taken), [1824, 800, 272, 72, 18]);
        tasks
    };
    // Nobody is left to see what their reads bring, so this waits for none.
    drop(fill_each(Via::Daemon));
    let _lanes = fill_each(Via::Lane);
    child.signal(Signal::SIGCONT);
}

#[test]
fn a_dead_node_and_stopped_lanes_leave_room_for_a_healthy_peer() {
    let cluster = three_nodes();
    let dead: Vec<_> = (0..40).map(|_| cluster.attach(2, Via::Daemon)).collect();
    let dead: Vec<_> = dead
        .iter()
        .map(|it| it.export(MAX_RECORD).unwrap())
        .collect();
    let stopped = [(); 3].map(|()| cluster.exporter(3, Via::Lane));
    let healthy = cluster.attach(3, Via::Daemon).export(MAX_RECORD).unwrap();
    let tasks = Via::BOTH.map(|via| cluster.attach(1, via));
    (tasks.iter()).for_each(|task| assert_reads(task, dead[0].handle()));
    stopped.iter().for_each(|(child, _)| child.stop());
    cluster.set_link_up(2, false).unwrap();
    for task in &tasks {
        let lanes = stopped.iter().map(|(_, remote)| *remote);
        for silent in dead.iter().map(|it| it.handle()).chain(lanes) {
            (LENGTHS.into_iter().rev()).for_each(|len| _ = fill(task, silent, len));
        }
        assert_reads(task, healthy.handle());
    }
}

#[test]
fn long_writes_to_a_stopped_lane_leave_room_for_one_to_another_peer() {
    let cluster = three_nodes();
    let (task, (child, stopped)) = (
        cluster.attach(1, Via::Daemon),
        cluster.exporter(2, Via::Lane),
    );
    let healthy = cluster.attach(2, Via::Daemon).export(1 << 20).unwrap();
    let bytes = noise(1, 1 << 20);
    child.stop();
    thread::scope(|scope| {
        // One more than there are tracks.
        for _ in 0..16 {
            scope.spawn(|| task.write(stopped, &bytes).unwrap());
        }
        thread::sleep(5 * MOMENT);
        let writer = scope.spawn(|| task.write(healthy.handle(), &bytes).unwrap());
        let deadline = Instant::now() + SOON;
        eventually("the write ends", || {
            writer.is_finished() || Instant::now() > deadline
        });
        let has_ended = writer.is_finished();
        child.signal(Signal::SIGCONT);
        assert!(has_ended);
    });
    assert!(healthy.to_vec(..) == bytes);
}

#[test]
fn a_server_answers_while_clients_that_fetch_long_replies_are_cut_off() {
    let cluster = three_nodes();
    let server = Endpoint::open(&cluster.attach(1, Via::Daemon)).unwrap();
    let asked = std::rc::Rc::new(std::cell::RefCell::new(Vec::new()));
    let keep = asked.clone();
    let long = server.register_deferred("long", move |_, later| keep.borrow_mut().push(later));
    let short = server.register("short", |_, reply| {
        reply.resize(8000, 7);
        Ok(())
    });
    let open = |node| {
        server
            .open_beside(&cluster.attach(node, Via::Daemon))
            .unwrap()
    };
    let (lost, healthy, long) = ([2; 8].map(open), open(3), long.unwrap());
    let fetches = lost
        .each_ref()
        .map(|client| client.start(long, "").unwrap());
    server
        .serve_until(HANG, || asked.borrow().len() == 8)
        .unwrap();

    cluster.set_link_up(2, false).unwrap();
    (asked.take().into_iter()).for_each(|later| later.reply(noise(1, 1 << 20)));
    server.serve(MOMENT).unwrap();
    healthy.set_timeout(SOON);
    assert_eq!(healthy.call(short.unwrap(), b"").unwrap(), [7; 8000]);

    cluster.set_link_up(2, true).unwrap();
    for fetch in fetches {
        assert!(fetch.wait().unwrap() == noise(1, 1 << 20));
    }
}

#[test]
fn cancelling_a_future_that_owns_a_region_does_not_wait_for_its_read() {
    let cluster = three_nodes();
    for via in Via::BOTH {
        let (task, (child, stopped)) = (cluster.attach(1, via), cluster.exporter(2, Via::Lane));
        let region = task.export(4096).unwrap();
        let (handle, slice) = (region.handle(), region.slice(..));
        child.stop();
        let read = async {
            let region = region;
            task.call_async(&PBox::read_into(stopped, region.slice(..)))
                .await
        };
        assert!(
            tokio_runtime()
                .block_on(async { timeout(MOMENT, read).await })
                .is_err()
        );

        // Peers are shut out at once, and the read still has somewhere to land.
        let peer = cluster.attach(3, Via::Daemon);
        assert_eq!(fault(peer.fetch_add(handle, 1)), Fault::OutOfRange);
        child.signal(Signal::SIGCONT);
        task.fence().unwrap();
        eventually("the memory is given back", || {
            _ = task.wait_until(MOMENT, || false);
            let outcome = task.call(&PBox::read_into(stopped, slice));
            matches!(outcome, Err(Error::Failed(_)))
        });
    }
}
