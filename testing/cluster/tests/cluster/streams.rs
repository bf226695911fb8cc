//! Large payloads on TCP streams, and in frames wherever there is none.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use std::process::Stdio;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use mbcf_lab::{Link, Signal};
use mbcf_tests::LAST_RELEASE;
use mbcf_user::{Logic, MAX_RECORD, PBox, Region};
use serde_json::Value;

use crate::support::child::Line;
use crate::support::*;

const LEN: usize = 1 << 20;

/// A counter of a whole node.
fn total(cluster: &Cluster, node: u16, name: &str) -> u64 {
    cluster.report(node)["counters"][name].as_u64().unwrap_or(0)
}

/// The sender's channel to the target, as node 1 reports it.
fn channel(pair: &Pair<'_>) -> Value {
    let lanes = [pair.sender.id(), pair.target.id()].map(|task| task.lane().0);
    let is_it = |peer: &&Value| {
        peer["node"] == 2 && peer["local_lane"] == lanes[0] && peer["lane"] == lanes[1]
    };
    let report = pair.cluster.report(1);
    let found = report["peers"].as_array().unwrap().iter().find(is_it);
    found.cloned().unwrap_or_default()
}

/// Memory at both ends of a pair.
struct Ends<'a> {
    pair: &'a Pair<'a>,
    near: Region,
    far: Region,
}

impl<'a> Ends<'a> {
    fn new(pair: &'a Pair<'a>) -> Self {
        let (near, far) = (pair.sender.export(LEN), pair.target.export(LEN + 8));
        let (near, far) = (near.unwrap(), far.unwrap());
        Self { pair, near, far }
    }

    /// Writes `len` fresh bytes and reads them back.
    #[track_caller]
    fn exchange(&self, len: usize) {
        let (task, bytes) = (&self.pair.sender, noise(fastrand::u64(..), len));
        self.near.write(0, &bytes);
        let (to, local) = (self.far.handle(), self.near.slice(..len));
        task.call(&PBox::write(to, local)).unwrap();
        assert_same(&self.far.to_vec(..len), &bytes, "written");
        self.near.write(0, &vec![0; len]);
        task.call(&PBox::read_into(to, local)).unwrap();
        assert_same(&self.near.to_vec(..len), &bytes, "read");
    }

    /// Writes from the start of a page to places just after one, which are read through a buffer.
    fn write_off_page(&self) {
        for (offset, len) in [(1, 200_003), (16, LEN - 16), (31, 600_000)] {
            let bytes = noise(offset as u64, len);
            self.near.write(0, &bytes);
            let write = PBox::write(self.far.handle().at(offset), self.near.slice(..len));
            self.pair.sender.call(&write).unwrap();
            assert_same(&self.far.to_vec(offset..offset + len), &bytes, "off a page");
        }
    }

    /// The bytes that `work` has put on streams, from node 1 and from node 2.
    fn streamed(&self, work: impl FnOnce()) -> [usize; 2] {
        let sent = |node| total(self.pair.cluster, node, "stream_bytes_sent") as usize;
        let before = [sent(1), sent(2)];
        work();
        [sent(1) - before[0], sent(2) - before[1]]
    }

    fn await_streams(&self) {
        eventually("both ways use a stream", || {
            let streamed = self.streamed(|| self.exchange(100_000));
            streamed.iter().all(|bytes| *bytes >= 100_000)
        });
    }

    fn await_obstacle(&self, name: &str) {
        eventually(name, || {
            self.exchange(100_000);
            channel(self.pair)["no_stream"] == name
        });
        assert_eq!(channel(self.pair)["carrier"], "frames");
    }
}

fn every_large_operation(ends: &Ends<'_>) {
    let (task, target, to) = (&ends.pair.sender, &ends.pair.target, ends.far.handle());
    for len in [16_384, 16_385, 65_535, 65_536, 65_537, 65_600, 200_003, LEN] {
        let streamed = ends.streamed(|| ends.exchange(len));
        assert!(streamed.iter().all(|bytes| *bytes >= len), "{len}");
    }
    ends.write_off_page();
    let (bytes, mut fifo) = (noise(1, LEN), target.fifo(4 * MAX_RECORD).unwrap());
    let [streamed, _] = ends.streamed(|| {
        task.call(&PBox::write_flag(to, &bytes, to.at(LEN), 7))
            .unwrap();
        assert_eq!(ends.far.atomic_u32(LEN).load(Acquire), 7);
        assert_same(&ends.far.to_vec(..LEN), &bytes, "flagged");
        task.call(&PBox::logical(to, Logic::Xor, &bytes)).unwrap();
        assert_same(&ends.far.to_vec(..LEN), &vec![0; LEN], "combined");
        task.call(&PBox::fifo(fifo.handle(), &bytes[..MAX_RECORD]))
            .unwrap();
        assert_same(
            &fifo.recv().unwrap().to_vec(),
            &bytes[..MAX_RECORD],
            "queued",
        );
    });
    assert!(streamed >= 2 * LEN + MAX_RECORD);

    ends.far.write(0, &bytes);
    let copy = || {
        task.copier()
            .unwrap()
            .copy(to, ends.near.handle(), LEN)
            .unwrap()
    };
    assert!(ends.streamed(copy)[1] >= LEN);
    assert_same(&ends.near.to_vec(..), &bytes, "copied");
}

#[test]
fn large_payloads_of_every_kind_go_on_streams_with_no_setting() {
    let labs = [
        (Link::Ethernet, false),
        (Link::Ethernet, true),
        (Link::Udp, false),
        (Link::Udp6, true),
    ];
    in_parallel(labs, |(link, secret)| {
        let cluster = Cluster::start(config(link).secret(secret));
        for path in Path::NETWORK {
            let pair = cluster.pair(path);
            let ends = Ends::new(&pair);
            ends.await_streams();
            every_large_operation(&ends);
            assert_eq!(channel(&pair)["carrier"], "stream");
            assert_eq!(total(&cluster, 2, "stream_frames_damaged"), 0);
        }
    });
}

#[test]
fn a_run_of_medium_writes_shares_the_stream_and_one_alone_takes_a_frame() {
    const SIZE: usize = 1000;
    let cluster = Cluster::start(config(Link::Ethernet).mtu(1500));
    for path in Path::NETWORK {
        let pair = cluster.pair(path);
        let ends = Ends::new(&pair);
        ends.await_streams();
        let bytes = noise(5, 60 * SIZE);
        // Each overwrites half of the one before, so only the right order gives the model's bytes.
        let writes = || (0..).step_by(SIZE / 2).zip(bytes.chunks(SIZE));
        let mut model = vec![0; 61 * SIZE / 2];
        writes().for_each(|(at, data)| model[at..][..SIZE].copy_from_slice(data));
        let write = |(at, data)| PBox::write(ends.far.handle().at(at), data);
        let chain: Vec<_> = writes().map(write).collect();
        let streamed = |chain| {
            ends.streamed(|| {
                pair.sender.post_chain(chain).unwrap();
                pair.sender.fence().unwrap();
            })[0]
        };
        assert_eq!(streamed(&chain[..1]), 0);
        assert!(streamed(&chain) >= bytes.len());
        assert_same(&ends.far.to_vec(..model.len()), &model, "written");
    }
}

#[test]
fn lanes_of_one_node_use_a_stream_that_never_touches_the_network() {
    let cluster = Cluster::start(config(Link::Ethernet).secret(true));
    let is_between_engines = |path: &Path| [path.sender, path.target].contains(&Via::Lane);
    for path in Path::ONE_NODE.into_iter().filter(is_between_engines) {
        let pair = cluster.pair(path);
        let ends = Ends::new(&pair);
        let streamed = |len| ends.streamed(|| ends.exchange(len))[0];
        eventually("both ways use a stream", || streamed(LEN) >= 2 * LEN);
        for len in [65_535, 65_537, 200_003, LEN - 1] {
            assert!(streamed(len) >= 2 * len, "{len}");
        }
        ends.write_off_page();
    }
    assert_eq!(total(&cluster, 2, "stream_bytes_received"), 0);
    assert_eq!(total(&cluster, 1, "stream_frames_damaged"), 0);
}

#[test]
fn a_stream_that_is_cut_midway_loses_nothing_and_repeats_nothing() {
    in_parallel([false, true], |secret| {
        let cluster = Cluster::start(config(Link::Ethernet).secret(secret));
        let pair = cluster.pair(Path::NETWORK[usize::from(secret)]);
        let ends = Ends::new(&pair);
        ends.await_streams();
        let (to, bytes, rounds) = (ends.far.handle(), noise(2, LEN), 12);
        ends.near.write(0, &bytes);
        ends.far.write(0, &vec![0; LEN]);
        // Each XOR undoes the last, so a repeat or a loss of any part would show.
        let xor = PBox::logical(to, Logic::Xor, ends.near.slice(..));
        for round in 1..=rounds {
            pair.sender.post(&xor).unwrap();
            pair.sender
                .post(&PBox::fetch_add(to.at(LEN), 1_u64))
                .unwrap();
            if round == rounds / 2 {
                cluster.set_tcp_blocked(2, true).unwrap();
            }
        }
        pair.sender.call(&xor).unwrap();
        pair.sender.fence().unwrap();
        assert_same(&ends.far.to_vec(..LEN), &bytes, "an odd number of XORs");
        assert_eq!(ends.far.atomic_u64(LEN).load(Relaxed), rounds);
        assert_eq!(channel(&pair)["no_stream"], "stalled");
        assert!(total(&cluster, 1, "fragments_sent") > 0);
        assert_eq!(total(&cluster, 1, "peers_lost"), 0);
    });
}

fn doctor(cluster: &Cluster) -> Value {
    let mut doctor = cluster.command(1, "mbcfctl");
    let output = doctor.args(["doctor", "--json"]).output().unwrap();
    let findings: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
    let found = findings.into_iter().find(|it| it["check"] == "streams");
    found.unwrap()
}

#[test]
fn a_blocked_port_leaves_frames_and_the_doctor_says_so() {
    let cluster = Cluster::start(config(Link::Ethernet));
    cluster.set_tcp_blocked(2, true).unwrap();
    let pair = cluster.pair(Path::NETWORK[0]);
    let ends = Ends::new(&pair);
    assert_eq!(ends.streamed(|| ends.exchange(LEN)), [0, 0]);
    let finding = doctor(&cluster);
    assert_eq!(finding["verdict"], "warn");
    assert!(finding["cure"].as_str().unwrap().contains("6666"));
    assert_eq!(channel(&pair)["no_stream"], "unanswered");

    cluster.set_tcp_blocked(2, false).unwrap();
    assert_eq!(doctor(&cluster)["verdict"], "ok");
    ends.await_streams();
}

#[test]
fn with_streams_off_or_no_address_all_goes_in_frames() {
    let off = Cluster::start(config(Link::Udp).streams(false));
    assert_eq!(off.report(1)["stream_port"], Value::Null);
    // The standby interface has no IP address, and the first one's must not be used for it.
    let bare = Cluster::start(config(Link::Ethernet).standby(true).daemons(false));
    bare.set_link_up(1, false).unwrap();
    (1..=2).for_each(|node| bare.start_daemon(node).unwrap());
    for (cluster, obstacle) in [(off, "off"), (bare, "peer_no_address")] {
        for path in &Path::NETWORK[..2] {
            Ends::new(&cluster.pair(*path)).await_obstacle(obstacle);
        }
        assert_eq!(total(&cluster, 1, "stream_bytes_sent"), 0);
    }
}

#[test]
fn streams_come_back_on_an_interface_that_is_made_again() {
    let config = config(Link::Ethernet).daemon_args(["--stream-port", "7777"]);
    let cluster = Cluster::start(config);
    assert_eq!(cluster.report(1)["stream_port"], 7777);
    let pair = cluster.pair(Path::NETWORK[0]);
    let ends = Ends::new(&pair);
    ends.await_streams();
    cluster.recreate_link(2).unwrap();
    ends.exchange(LEN);
    ends.await_streams();
}

#[test]
fn a_daemon_of_the_last_release_works_beside_this_one() {
    in_parallel([false, true], |secret| {
        let cluster = Cluster::start(config(Link::Ethernet).secret(secret));
        cluster.stop_daemon(2, Signal::SIGTERM).unwrap();
        let mut command = cluster.command(2, LAST_RELEASE);
        command.args(["daemon", "--node", "2", "--interface", "e0"]);
        command
            .args(["--peer-timeout", "50s"])
            .stderr(Stdio::null());
        if secret {
            command.arg("--secret-file").arg(cluster.secret_file(2));
        }
        let mut old = command.spawn().expect("scripts/last-release builds it");
        eventually("it is up", || {
            mbcf_user::admin::report(&cluster.socket(2)).is_ok()
        });
        // A lane has this library's engine, whose daemon then has no streams to give it.
        for (path, obstacle) in Path::NETWORK.into_iter().zip(["peer_too_old", "peer_off"]) {
            let pair = cluster.pair(path);
            let ends = Ends::new(&pair);
            ends.await_obstacle(obstacle);
            ends.exchange(LEN);
            let (bytes, back) = (noise(3, LEN), ends.near.handle());
            pair.target.call(&PBox::write(back, &bytes)).unwrap();
            let read = pair.target.call(&PBox::read(back, LEN)).unwrap();
            assert_same(read.data(), &bytes, "from the old node");
        }
        let counters = cluster.report(2)["counters"].clone();
        assert_eq!(counters["malformed_unknown_command"], 0);
        old.kill().and_then(|()| old.wait()).unwrap();
    });
}

#[test]
fn a_program_of_the_last_release_works_on_this_daemon() {
    let cluster = Cluster::start(config(Link::Ethernet));
    // Within a node its lanes and this release's share pipes, where only it wants CRCs.
    let clients = [(1, LAST_RELEASE), (2, LAST_RELEASE), (2, "mbcfctl")];
    let paths = [&[][..], &["--direct"]];
    for (flags, (node, client)) in paths.into_iter().flat_map(|it| clients.map(|on| (it, on))) {
        let bench = |node, program, test| {
            let mut command = cluster.command(node, program);
            command
                .args(["bench", test])
                .args(flags)
                .stderr(Stdio::null());
            command
        };
        let mut server = bench(2, LAST_RELEASE, "serve")
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        server
            .stdout
            .as_mut()
            .unwrap()
            .read_exact(&mut [0])
            .unwrap();
        let before = total(&cluster, 2, "commands_served");
        let mut client = bench(node, client, "write-bw");
        let output = client.args(["--peer", "2", "--seconds", "0.05"]).output();
        assert!(output.as_ref().unwrap().status.success(), "{output:?}");
        assert!(total(&cluster, 2, "commands_served") > before + 16);
        server.kill().and_then(|()| server.wait()).unwrap();
        eventually("it has gone", || cluster.tasks(2) == 0);
    }
}

/// Connects to the address that it is told: idly, with rubbish, and with a wrong cookie.
#[test]
#[ignore = "a role"]
fn stranger() {
    let Some(parent) = Line::to_parent() else {
        return;
    };
    let address = parent.hear();
    let greetings = [
        &b""[..],
        b"MBCF",
        &noise(4, 5000),
        b"MBCFTCP10123456789abcdef",
    ];
    let connect = |greeting: &&[u8]| {
        let mut stream = TcpStream::connect(&address).ok()?;
        _ = stream.write_all(greeting);
        Some(stream)
    };
    while !parent.hear().is_empty() {
        let held: Vec<_> = greetings.iter().cycle().take(300).map(connect).collect();
        parent.say(held.iter().flatten().count());
        parent.hear();
    }
}

#[test]
fn strangers_at_the_port_cost_little_and_disturb_nothing() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let descriptors = || {
        let pid = cluster.daemon_pid(2).unwrap();
        std::fs::read_dir(format!("/proc/{pid}/fd"))
            .unwrap()
            .count()
    };
    let child = cluster.child(1, Via::Daemon, stranger);
    child.line.say(format_args!("{}:6666", cluster.ip(2)));
    let before = descriptors();
    for path in Path::NETWORK {
        let pair = cluster.pair(path);
        let ends = Ends::new(&pair);
        child.line.say("connect");
        ends.await_streams();
        assert!(child.line.hear().parse::<usize>().unwrap() > 100);
        ends.exchange(LEN);
        assert!(descriptors() < before + 128 + 32);
        child.line.say("let go");
    }
    assert_eq!(total(&cluster, 2, "stream_frames_damaged"), 0);
}

/// Holds the stream port.
#[test]
#[ignore = "a role"]
fn squatter() {
    let Some(parent) = Line::to_parent() else {
        return;
    };
    let _listener = TcpListener::bind("0.0.0.0:6666").unwrap();
    parent.say("listening");
    parent.hear();
}

#[test]
fn a_port_that_is_taken_is_reported_and_tried_again() {
    let cluster = Cluster::start(config(Link::Ethernet).daemons(false));
    let child = cluster.child(2, Via::Daemon, squatter);
    child.line.hear();
    (1..=2).for_each(|node| cluster.start_daemon(node).unwrap());
    let pair = cluster.pair(Path::NETWORK[0]);
    let ends = Ends::new(&pair);
    ends.await_obstacle("peer_port_taken");
    drop(child);
    ends.await_streams();
}
