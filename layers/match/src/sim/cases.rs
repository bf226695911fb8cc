//! Ways in which one end could wait for ever or give up too soon, each set up step by step.

use std::cell::RefCell;
use std::rc::Rc;

use mbcf_engine::Config;
use mbcf_proto::Lane;
use mbcf_proto::Nanos;
use mbcf_sim::Cluster;
use mbcf_user::{Fault, PBox, Rights};

use super::task::Task;
use crate::{Address, Completion, Delay, EAGER_LIMIT, Envelope, Error, Pattern, Window};

type Endpoint = crate::Endpoint<&'static str>;

/// Several rounds of probes, and less than the timeout for a silent peer.
const A_WHILE: Nanos = Nanos::millis(3000);

const LONG: usize = 2 * EAGER_LIMIT;

const POLL: Nanos = Nanos::millis(10);

/// Two hosts on a network with no faults.
struct Stage(Rc<RefCell<Cluster>>);

impl Stage {
    /// With the task that each host has on its daemon.
    fn new() -> (Self, [Task; 2]) {
        let cluster = Rc::new(RefCell::new(Cluster::plain(1, 2)));
        let tasks = [0, 1].map(|index| Task::adopt(&cluster, index));
        (Self(cluster), tasks)
    }

    /// With a direct lane on each host.
    fn with_lanes() -> (Self, [Task; 2]) {
        let (stage, _) = Self::new();
        let lanes = [0, 1].map(|host| stage.0.borrow_mut().attach(host, Lane(1)));
        let tasks = lanes.map(|index| Task::adopt(&stage.0, index));
        (stage, tasks)
    }

    fn now(&self) -> Nanos {
        self.0.borrow().now
    }

    fn pass(&self, time: Nanos) {
        self.0.borrow_mut().run_for(time);
    }

    fn run(&self, time: Nanos, endpoints: &mut [&mut Endpoint]) {
        let end = self.now() + time;
        while self.now() < end {
            for endpoint in &mut *endpoints {
                while endpoint.progress() {}
            }
            self.pass(POLL);
        }
    }

    /// Has a task carry out an operation that succeeds.
    fn call(&self, task: &Task, pbox: &PBox<'_>) {
        let mut ticket = task.try_submit(pbox).unwrap();
        task.request_ack();
        self.pass(POLL);
        task.redeem(&mut ticket).unwrap().unwrap();
    }

    /// Has `sender`, on host 0, give up a peer on host 1 that notices nothing. The network stays cut.
    fn estrange(&self, sender: &mut Endpoint, peer: Address) {
        self.0.borrow_mut().network.cuts.insert((0, 1));
        sender.send(peer, Envelope::tag(0).confirmed(), vec![], "lost");
        self.run(Config::PEER_TIMEOUT + A_WHILE, &mut [sender]);
        let outcome = sender.take_completion().unwrap().outcome;
        assert!(matches!(outcome, Err(Error::PeerGone(_))), "{outcome:?}");
    }

    fn heal(&self) {
        self.0.borrow_mut().network.heal();
    }
}

fn open(task: &Task) -> Endpoint {
    Endpoint::open(task).unwrap()
}

fn expect(endpoint: &mut Endpoint, source: Address) {
    endpoint.receive(Pattern::tag(1).from(source), vec![0; 8], "awaited");
}

#[track_caller]
fn awaited(endpoint: &mut Endpoint) -> Completion<&'static str> {
    let mut all = std::iter::from_fn(|| endpoint.take_completion());
    let found = all.find(|done| done.token == "awaited");
    found.expect("the receive still waits")
}

#[track_caller]
fn check_gone(endpoint: &mut Endpoint, why: Fault) {
    let outcome = awaited(endpoint).outcome;
    let is_right = matches!(outcome, Err(Error::PeerGone(fault)) if fault == why);
    assert!(is_right, "{outcome:?}");
}

#[test]
fn a_closed_endpoint_is_missed_though_a_region_ends_where_its_fifo_began() {
    let (stage, [here, there]) = Stage::new();
    let neighbour = there.export_with(4096, Rights::WRITE).unwrap();
    let (mut waiter, closed) = (open(&here), open(&there).address());
    assert_eq!(neighbour.addr() + 4096, closed.fifo().addr());
    expect(&mut waiter, closed);
    stage.run(A_WHILE, &mut [&mut waiter]);
    check_gone(&mut waiter, Fault::OutOfRange);
}

#[test]
fn a_closed_endpoint_is_missed_though_accesses_to_its_window_never_pause() {
    let (stage, [here, _]) = Stage::new();
    let index = stage.0.borrow_mut().attach(1, Lane(1));
    let there = Task::adopt(&stage.0, index);
    let window = Window::new(&there, vec![0; 8], Rights::all()).unwrap();
    let (mut waiter, closed) = (open(&here), open(&there).address());
    expect(&mut waiter, closed);
    while stage.now() < A_WHILE {
        waiter.read(closed, window.key().at(0), vec![0; 8], "read");
        waiter.progress();
        stage.pass(POLL);
    }
    assert_eq!(waiter.counters().served_accesses, 0);
    check_gone(&mut waiter, Fault::OutOfRange);
}

#[test]
fn a_closed_endpoint_is_missed_though_another_floods_the_fifo() {
    let (stage, [here, there]) = Stage::new();
    let (mut waiter, mut flooder) = (open(&here), open(&there));
    expect(&mut waiter, open(&there).address());
    while stage.now() < A_WHILE {
        while (flooder.try_send(waiter.address(), Envelope::tag(2), &[])).is_ok() {}
        stage.pass(POLL * 10);
        flooder.progress();
        waiter.progress();
    }
    check_gone(&mut waiter, Fault::OutOfRange);
    stage.run(A_WHILE, &mut [&mut waiter, &mut flooder]);
}

#[test]
fn an_abort_is_repeated_until_it_is_neither_lost_nor_refused() {
    let (stage, [here, there]) = Stage::new();
    let (mut leaver, mut waiter) = (open(&here), open(&there));
    stage.call(&there, &PBox::stop(waiter.address().fifo()));
    stage.estrange(&mut leaver, waiter.address());
    stage.run(Config::PEER_TIMEOUT, &mut [&mut leaver]);
    stage.heal();
    stage.run(Config::PEER_TIMEOUT, &mut [&mut leaver]);
    stage.call(&there, &PBox::resume(waiter.address().fifo()));
    expect(&mut waiter, leaver.address());
    stage.run(A_WHILE, &mut [&mut leaver, &mut waiter]);
    check_gone(&mut waiter, Fault::PeerReset);
}

#[test]
fn a_stopped_peer_is_waited_for() {
    let (stage, [here, there]) = Stage::new();
    let (mut caller, mut stopped) = (open(&here), open(&there));
    stage.call(&there, &PBox::stop(stopped.address().fifo()));
    expect(&mut caller, stopped.address());
    stage.run(A_WHILE, &mut [&mut caller]);
    caller.send(stopped.address(), Envelope::tag(1), vec![1; 8], "question");
    stage.run(A_WHILE, &mut [&mut caller]);
    stage.call(&there, &PBox::resume(stopped.address().fifo()));
    expect(&mut stopped, caller.address());
    stopped.send(caller.address(), Envelope::tag(1), vec![2; 8], "answer");
    stage.run(A_WHILE, &mut [&mut caller, &mut stopped]);
    assert_eq!(awaited(&mut stopped).buffer.into_vec(), [1; 8]);
    assert_eq!(awaited(&mut caller).buffer.into_vec(), [2; 8]);
}

#[test]
fn what_a_closed_endpoint_lost_costs_the_next_on_its_task_nothing() {
    let (stage, [here, there]) = Stage::new();
    let (mut first, mut receiver) = (open(&here), open(&there));
    stage.estrange(&mut first, receiver.address());
    // Its abort is under way, and nobody is left to hear that it was lost.
    drop(first);
    stage.pass(Config::PEER_TIMEOUT + A_WHILE);
    stage.heal();
    let mut next = open(&here);
    expect(&mut receiver, next.address());
    next.send(receiver.address(), Envelope::tag(1), vec![3; 8], "greeting");
    stage.run(A_WHILE, &mut [&mut next, &mut receiver]);
    assert_eq!(awaited(&mut receiver).buffer.into_vec(), [3; 8]);
}

#[test]
fn a_message_whose_write_is_refused_comes_through_the_fifo() {
    let (stage, [here, there]) = Stage::with_lanes();
    let (mut sender, mut receiver) = (open(&here), open(&there));
    let to = receiver.address();
    receiver.receive(Pattern::tag(1), vec![0; LONG], "awaited");
    sender.send(to, Envelope::tag(1), vec![4; LONG], "awaited");
    stage.pass(POLL);
    receiver.progress();
    stage.pass(POLL);
    stage.call(&there, &PBox::stop(to.fifo()));
    sender.progress();
    stage.pass(POLL);
    stage.call(&there, &PBox::resume(to.fifo()));
    stage.run(A_WHILE, &mut [&mut sender, &mut receiver]);
    assert_eq!(awaited(&mut receiver).buffer.into_vec(), [4; LONG]);
    awaited(&mut sender).outcome.unwrap();
    assert_eq!(sender.counters().fifo_bytes, LONG as u64);
}

#[test]
fn a_receive_with_a_request_is_cancelled_with_no_help_from_its_source() {
    let (stage, [here, there]) = Stage::with_lanes();
    let (mut sender, mut receiver) = (open(&here), open(&there));
    let pattern = Pattern::tag(1).from(sender.address());
    for _ in 0..2 {
        receiver.receive(pattern, vec![0; LONG], "awaited");
    }
    stage.run(A_WHILE, &mut [&mut sender, &mut receiver]);
    assert_eq!(receiver.counters().requests_sent, 2);
    assert!(receiver.cancel(|_| true));
    let cancelled = awaited(&mut receiver);
    assert!(matches!(cancelled.outcome, Err(Error::Cancelled)));
    // The sender has not heard, and writes to the room of the first.
    sender.send(receiver.address(), Envelope::tag(1), vec![5; LONG], "long");
    stage.run(A_WHILE, &mut [&mut sender, &mut receiver]);
    assert_eq!(awaited(&mut receiver).buffer.into_vec(), [5; LONG]);
    assert_eq!(cancelled.buffer.into_vec(), [0; LONG]);
}

#[test]
fn a_receive_that_has_been_written_to_is_not_cancelled() {
    let (stage, [here, there]) = Stage::with_lanes();
    let (mut sender, mut receiver) = (open(&here), open(&there));
    let pattern = Pattern::tag(1).from(sender.address());
    receiver.receive(pattern, vec![0; LONG], "awaited");
    stage.run(A_WHILE, &mut [&mut sender, &mut receiver]);
    sender.send(receiver.address(), Envelope::tag(1), vec![6; LONG], "long");
    stage.run(A_WHILE, &mut [&mut sender]);
    assert!(receiver.cancel(|_| true));
    receiver.progress();
    let done = awaited(&mut receiver);
    done.outcome.unwrap();
    assert_eq!(done.buffer.into_vec(), [6; LONG]);
}

#[test]
fn a_send_that_waits_on_the_limit_is_reported_and_goes_once_there_is_room() {
    let (stage, [here, there]) = Stage::new();
    let (mut sender, mut receiver) = (open(&here), open(&there));
    let to = receiver.address();
    receiver.set_unexpected_limit(150_000);
    sender.watch_delays();
    for _ in 0..3 {
        (sender.try_send(to, Envelope::tag(0), &[0; 60_000])).unwrap();
    }
    stage.run(A_WHILE, &mut [&mut sender, &mut receiver]);
    sender.send(to, Envelope::tag(1), vec![7; 8], "awaited");
    stage.run(A_WHILE * 2, &mut [&mut sender, &mut receiver]);
    assert!(sender.take_completion().is_none());
    let delays = [sender.take_delay(), sender.take_delay()];
    assert_eq!(delays, [Some(Delay::AtLimit(to)), None]);
    receiver.receive(Pattern::tag(0), vec![0; 60_000], "first");
    stage.run(A_WHILE, &mut [&mut sender, &mut receiver]);
    awaited(&mut sender).outcome.unwrap();
}

#[test]
fn a_silent_peer_is_reported_once() {
    let (stage, [here, there]) = Stage::new();
    let (mut waiter, silent) = (open(&here), open(&there));
    waiter.watch_delays();
    expect(&mut waiter, silent.address());
    stage.run(A_WHILE * 2, &mut [&mut waiter]);
    assert_eq!(waiter.take_delay(), None, "its node answers");
    stage.0.borrow_mut().network.cuts.insert((0, 1));
    stage.run(A_WHILE * 2, &mut [&mut waiter]);
    let delays = [waiter.take_delay(), waiter.take_delay()];
    assert_eq!(delays, [Some(Delay::Silent(silent.address())), None]);
    stage.heal();
}

#[test]
fn an_endpoint_that_outlives_peers_tells_a_close_from_a_death() {
    let (stage, [here, there]) = Stage::new();
    let (mut waiter, mut closer, mut dier) = (open(&here), open(&there), open(&there));
    waiter.outlive_peers();
    let closed = closer.address();
    waiter.receive(Pattern::tag(1).from(closed), vec![], "closed");
    expect(&mut waiter, dier.address());
    stage.run(A_WHILE, &mut [&mut waiter, &mut closer, &mut dier]);
    closer.send(
        waiter.address(),
        Envelope::tag(2),
        vec![8; 20 * LONG],
        "long",
    );
    closer.begin_close();
    stage.run(A_WHILE, &mut [&mut waiter, &mut closer]);
    assert!(!closer.is_busy());
    drop((closer, dier));
    stage.run(A_WHILE, &mut [&mut waiter]);
    check_gone(&mut waiter, Fault::OutOfRange);
    assert!(waiter.failure(Some(closed)).is_none());
    assert!(waiter.cancel(|token| *token == "closed"));
    waiter.receive(Pattern::tag(2).from(closed), vec![0; 20 * LONG], "awaited");
    assert!(awaited(&mut waiter).buffer.into_vec() == [8; 20 * LONG]);
}

#[test]
fn a_message_behind_the_last_match_stays_in_the_fifo_for_the_next_receive() {
    let (stage, [here, there]) = Stage::new();
    let (mut sender, mut receiver) = (open(&here), open(&there));
    for byte in [1, 2] {
        sender.send(receiver.address(), Envelope::tag(1), vec![byte; 8], "sent");
    }
    stage.run(A_WHILE, &mut [&mut sender]);
    for byte in [1, 2] {
        expect(&mut receiver, sender.address());
        receiver.progress();
        assert_eq!(awaited(&mut receiver).buffer.into_vec(), [byte; 8]);
    }
    assert_eq!(receiver.counters().unexpected_peak, 0);
}
