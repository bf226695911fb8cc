//! Active messages.

use std::cell::{Cell, RefCell};
use std::io::{self, Read, Write};
use std::rc::Rc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Barrier};
use std::time::Duration;
use std::{fs, thread};

use mbcf_active::{Endpoint, Error, MAX_CALLS, MAX_WHOLE, Reason, Receiver, Refusal, Request};
use mbcf_active::{Result, Target};
use mbcf_lab::Link;
use mbcf_user::{Fault, Task};

use crate::support::child::Line;
use crate::support::{Cluster, HANG, MOMENT, Via};
use crate::support::{assert_same, config, eventually, in_parallel, noise};

fn lossy(percent: f64) -> Cluster {
    let cluster = Cluster::start(config(Link::Ethernet));
    cluster.set_loss(percent).unwrap();
    cluster
}

fn open(task: &Task) -> Endpoint {
    let endpoint = Endpoint::open(task).unwrap();
    endpoint.set_timeout(HANG);
    endpoint
}

/// A client on node 1 and a server on node 2, which this one thread serves together.
fn pair(cluster: &Cluster, via: Via) -> (Endpoint, Endpoint) {
    let client = open(&cluster.attach(1, via));
    let server = client.open_beside(&cluster.attach(2, via)).unwrap();
    (client, server)
}

fn echo(request: Request<'_>, reply: &mut Vec<u8>) -> Result<(), Refusal> {
    reply.extend_from_slice(&request);
    Ok(())
}

/// The reason, whether the handler may have run, and the request.
#[track_caller]
fn returned<T>(outcome: Result<T>) -> (Reason, bool, Vec<u8>) {
    match outcome {
        Err(Error::Returned(it)) => (it.reason, it.may_have_run, it.request),
        other => panic!("nothing came back: {:?}", other.err()),
    }
}

#[test]
fn each_handler_runs_once_and_in_order_at_30_percent_loss() {
    let cluster = lossy(30.0);
    in_parallel(Via::BOTH, |via| {
        let (client, server) = pair(&cluster, via);
        let request = |i: u64| noise(i, [0, 8, 300, 8147, 8148, 20_000][i as usize % 6]);
        let seen = Rc::new(RefCell::new(Vec::new()));
        let log = seen.clone();
        let name = format!("log/{via:?}");
        let handler = move |request: Request<'_>, reply: &mut Vec<u8>| {
            assert_eq!(request.caller().0.0, 1);
            log.borrow_mut().push(request.to_vec());
            reply.extend(request.iter().rev());
            Ok(())
        };
        server.register(&name, handler).unwrap();
        let target = client.find(&name, HANG).unwrap();

        let start = |i| client.start(target, request(i)).unwrap();
        let pending: Vec<_> = (0..100).map(start).collect();
        let mut replies: Vec<_> = pending.into_iter().map(|it| it.wait().unwrap()).collect();
        replies.extend((100..130).map(|i| client.call(target, &request(i)).unwrap()));
        client.serve(MOMENT).unwrap();

        let requests: Vec<_> = (0..130).map(request).collect();
        assert!(*seen.borrow() == requests);
        replies.iter_mut().for_each(|reply| reply.reverse());
        assert!(replies == requests);
    });
}

fn peak_memory() -> usize {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find(|line| line.starts_with("VmHWM:"));
    let kib = line.unwrap().split_whitespace().nth(1).unwrap();
    kib.parse::<usize>().unwrap() * 1024
}

/// Sends its peer 100 MB of requests and never waits for a reply. Tells how its memory grew.
#[test]
#[ignore = "a role"]
fn flooder() {
    const CALLS: usize = 10_000;
    let Some(parent) = Line::to_parent() else {
        return;
    };
    let task = Task::attach().unwrap();
    let (endpoint, served) = (open(&task), Rc::new(Cell::new(0)));
    let count = served.clone();
    let handler = move |request: Request<'_>, reply: &mut Vec<u8>| {
        count.set(count.get() + 1);
        echo(request, reply)
    };
    let name = |node| format!("flood/{node}");
    endpoint.register(name(task.node().0), handler).unwrap();
    let peer = endpoint.find(name(3 - task.node().0), HANG).unwrap();

    let (before, data) = (peak_memory(), noise(0, 20_000));
    for i in 0..CALLS {
        drop(endpoint.start(peer, &data[..i * 7919 % 20_000]).unwrap());
    }
    assert_eq!(endpoint.call(peer, b"last").unwrap(), b"last");
    let all = || served.get() == CALLS + 1;
    endpoint.serve_until(HANG, all).unwrap();
    parent.say(peak_memory() - before);
}

#[test]
fn endpoints_that_flood_each_other_finish_in_bounded_memory() {
    let cluster = lossy(1.0);
    let flooders = [(1, Via::Daemon), (2, Via::Lane)];
    for child in flooders.map(|(node, via)| cluster.child(node, via, flooder)) {
        let growth: usize = child.line.hear().parse().unwrap();
        assert!(growth < 16 << 20, "it grew by {growth} bytes");
        assert!(child.status().success());
    }
}

#[test]
fn more_clients_than_the_fifo_holds_lose_nothing() {
    const CLIENTS: usize = 8;
    let cluster = lossy(1.0);
    let server = open(&cluster.attach(2, Via::Daemon));
    let target = server.register("echo", echo).unwrap();
    let (filled, finished) = (Barrier::new(CLIENTS + 1), AtomicUsize::new(0));
    let client = |seed| {
        let task = cluster.attach(1, Via::Daemon);
        let (endpoint, request) = (open(&task), |i| noise(seed * 100 + i, 8000));
        let start = |i| endpoint.start(target, request(i)).unwrap();
        let mut pending: Vec<_> = (0..30).map(start).collect();
        task.fence().unwrap();
        filled.wait();
        pending.extend((30..100).map(start));
        for (i, reply) in (0..).zip(pending) {
            assert_same(&reply.wait().unwrap(), &request(i), (seed, i));
        }
        finished.fetch_add(1, Relaxed);
    };
    thread::scope(|scope| {
        (0..CLIENTS as u64).for_each(|seed| _ = scope.spawn(move || client(seed)));
        // They have sent 1.9 MB at a FIFO of 1 MiB.
        filled.wait();
        let all = || finished.load(Relaxed) == CLIENTS;
        server.serve_until(HANG, all).unwrap();
    });
}

/// Counts a request's bytes as they come, and replies with a stream without end.
#[derive(Clone, Default)]
struct Tally {
    received: Arc<AtomicUsize>,
    sent: Arc<AtomicUsize>,
}

impl Receiver for Tally {
    fn piece(&mut self, piece: Request<'_>) -> Result<(), Refusal> {
        let from = self.received.fetch_add(piece.len(), Relaxed);
        let is_right = piece.iter().copied().eq(counting(from).take(piece.len()));
        is_right.then_some(()).ok_or("wrong data".into())
    }

    fn reply(self) -> Result<impl Read + 'static, Refusal> {
        Ok(self)
    }
}

impl Read for Tally {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let bytes = counting(self.sent.fetch_add(into.len(), Relaxed));
        into.iter_mut().zip(bytes).for_each(|(to, byte)| *to = byte);
        Ok(into.len())
    }
}

fn counting(from: usize) -> impl Iterator<Item = u8> {
    (from..).map(|at| (at % 251) as u8)
}

#[test]
fn streams_are_read_as_they_arrive_and_only_as_fast() {
    let cluster = lossy(2.0);
    let (client, server) = pair(&cluster, Via::Daemon);
    let (tally, data): (_, Vec<_>) = (Tally::default(), counting(0).take(2 << 20).collect());
    let original = tally.clone();
    let target = server.register_streaming("tally", move || original.clone());
    let (target, echo) = (target.unwrap(), server.register("echo", echo).unwrap());

    let mut request = client.stream(target).unwrap();
    request.write_all(&data[..100]).unwrap();
    let has_begun = || tally.received.load(Relaxed) == 100;
    client.serve_until(HANG, has_begun).unwrap();
    request.write_all(&data[100..]).unwrap();

    let (mut reply, mut found) = (request.finish().unwrap(), vec![0; data.len()]);
    reply.read_exact(&mut found).unwrap();
    assert_same(&found, &data, "the reply");
    assert_eq!(tally.received.load(Relaxed), data.len());

    // The unread reply holds up no other, and runs only so far ahead.
    assert_same(&client.call(echo, &data).unwrap(), &data, "the echo");
    assert!(tally.sent.load(Relaxed) <= data.len() + 256 * 1024);

    let others: Vec<_> = (1..MAX_CALLS).map(|_| client.stream(target)).collect();
    assert!(others.iter().all(Result::is_ok));
    assert!(matches!(client.call(echo, b""), Err(Error::TooManyStreams)));
    drop((reply, others));
    let has_dropped_them = || Arc::strong_count(&tally.sent) == 2;
    assert_eq!(client.call(echo, b"again").unwrap(), b"again");
    client.serve_until(HANG, has_dropped_them).unwrap();
}

#[test]
fn one_sleeping_wait_serves_endpoints_of_one_task_and_of_several() {
    let cluster = lossy(5.0);
    let task = cluster.attach(2, Via::Daemon);
    for others in [
        vec![task.clone()],
        Via::BOTH.map(|via| cluster.attach(2, via)).into(),
    ] {
        let first = open(&task);
        let beside: Vec<_> = others
            .iter()
            .map(|it| first.open_beside(it).unwrap())
            .collect();
        let served = Rc::new(Cell::new(0));
        let register = |(index, endpoint): (u8, &Endpoint)| {
            let served = served.clone();
            let handler = move |_: Request<'_>, reply: &mut Vec<u8>| {
                served.set(served.get() + 1);
                reply.push(index);
                Ok(())
            };
            endpoint.register(format!("{index}"), handler).unwrap()
        };
        let targets: Vec<_> = (0..)
            .zip(beside.iter().chain([&first]))
            .map(register)
            .collect();
        thread::scope(|scope| {
            scope.spawn(|| {
                let client = open(&cluster.attach(1, Via::Daemon));
                for (index, target) in (0..).zip(&targets) {
                    thread::sleep(MOMENT);
                    assert_eq!(client.call(*target, b"").unwrap(), [index]);
                }
            });
            let all = || served.get() == targets.len();
            first.serve_until(HANG, all).unwrap();
        });
    }
}

#[test]
fn a_live_endpoint_returns_requests_with_their_reasons() {
    let cluster = lossy(1.0);
    let (client, server) = pair(&cluster, Via::Lane);
    let picky = |request: Request<'_>, _: &mut Vec<u8>| match &*request {
        b"panic" => panic!("as asked"),
        _ => Err("not\ntoday".into()),
    };
    let picky = server.register("picky", picky).unwrap();
    let refused = |text: &str, request: &[u8]| (Reason::Refused(text.into()), true, request.into());
    assert_eq!(
        returned(client.call(picky, b"a")),
        refused("not\ntoday", b"a")
    );
    assert_eq!(
        returned(client.call(picky, b"panic")),
        refused("it panicked", b"panic")
    );
    let (reason, may_have_run, request) = returned(client.call(picky, &vec![0; MAX_WHOLE + 1]));
    assert_eq!((reason, may_have_run), (Reason::TooLarge, false));
    assert_eq!(request.len(), MAX_WHOLE + 1);

    let inner = client.open_beside(&cluster.attach(1, Via::Daemon)).unwrap();
    let nested = move |_: Request<'_>, _: &mut Vec<u8>| Ok(inner.call(picky, b"").map(drop)?);
    let nested = server.register("nested", nested).unwrap();
    let text = Error::InHandler.to_string();
    assert_eq!(returned(client.call(nested, b"")), refused(&text, b""));

    server.unregister("picky").unwrap();
    let outcome = client.start(picky, "b").unwrap().wait();
    assert_eq!(returned(outcome), (Reason::NoHandler, false, b"b".into()));
    let outcome = client.find("picky", Duration::ZERO);
    assert!(matches!(outcome, Err(Error::NotFound(_))));

    let other = cluster.attach(1, Via::Daemon);
    other.directory().insert("plain", "text").unwrap();
    let outcome = client.find("plain", HANG);
    assert!(matches!(outcome, Err(Error::NotAHandler(_))));
}

/// Serves until its handler is asked to stall, and then says so.
#[test]
#[ignore = "a role"]
fn staller() {
    let Some(parent) = Line::to_parent() else {
        return;
    };
    let endpoint = open(&Task::attach().unwrap());
    let handler = move |_: Request<'_>, _: &mut Vec<u8>| {
        parent.say("running");
        Err(parent.hear().into())
    };
    endpoint.register("stall", handler).unwrap();
    endpoint.serve(HANG).unwrap();
}

#[test]
fn requests_to_an_endpoint_that_has_gone_come_back() {
    let cluster = lossy(5.0);
    let task = cluster.attach(1, Via::Daemon);
    let client = open(&task);
    let comes_back = |target: Target, reason| {
        let outcome = client.call(target, b"late");
        assert_eq!(returned(outcome), (reason, false, b"late".into()));
    };

    let home = cluster.attach(2, Via::Daemon);
    let server = open(&home);
    let target = server.register("echo", echo).unwrap();
    let answered = client.start(target, "first").unwrap();
    task.fence().unwrap();
    server.serve(Duration::ZERO).unwrap();
    let unread = client.start(target, "second").unwrap();
    client.set_timeout(MOMENT);
    let outcome = client.call(target, b"third");
    assert_eq!(returned(outcome), (Reason::TimedOut, true, b"third".into()));
    client.set_timeout(HANG);
    task.fence().unwrap();
    drop(server);
    assert_eq!(answered.wait().unwrap(), b"first");
    assert_eq!(
        returned(unread.wait()),
        (Reason::Closed, false, b"second".into())
    );
    comes_back(target, Reason::Closed);

    for via in Via::BOTH {
        let child = cluster.child(2, via, staller);
        let target = client.find("stall", HANG).unwrap();
        let pending = client.start(target, "fatal").unwrap();
        assert_eq!(child.line.hear(), "running");
        drop(child);
        let gone = Reason::Fault(Fault::NoSuchTask);
        assert_eq!(
            returned(pending.wait()),
            (gone.clone(), true, b"fatal".into())
        );
        comes_back(target, gone);
        eventually("its name goes", || task.directory().query("stall").is_err());
    }
    task.fence().unwrap();
}

#[test]
fn calls_work_again_after_a_partition() {
    let cluster = Cluster::with_peer_timeout(Link::Ethernet, "1s");
    let (client, server) = pair(&cluster, Via::Daemon);
    let target = server.register("echo", echo).unwrap();
    client.call(target, b"before").unwrap();

    cluster.set_link_up(2, false).unwrap();
    let (reason, _, request) = returned(client.call(target, b"during"));
    assert!(
        matches!(reason, Reason::Fault(fault) if fault.is_loss()),
        "{reason}"
    );
    assert_eq!(request, b"during");

    cluster.set_link_up(2, true).unwrap();
    eventually("a call gets through", || {
        client
            .call(target, b"after")
            .is_ok_and(|reply| reply == b"after")
    });
}
