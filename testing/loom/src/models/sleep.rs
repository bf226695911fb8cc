//! Nobody sleeps through work that is meant for them.

use mbcf_proto::Lane;
use mbcf_proto::layout::Invocation;
use mbcf_proto::link::Address;

use super::rings::{push_record, record_ring};
use crate::explore::spawn;
use crate::neighbours::Neighbours;
use crate::port::{EngineSide, Port, Slot, TaskSide};
use crate::socket::Connection;
use crate::sync::atomic::Ordering::Relaxed;
use crate::wake::{Events, Rest};
use crate::{Block, Doorbell, NodeShm, futex, lane_wake};

fn rest_during(work: fn(&Port)) {
    let port = Port::private();
    let shared = port.clone();
    let task = spawn(move || {
        work(&shared);
        shared.resting().must_ring()
    });
    port.resting().begin();
    let has_work = EngineSide::default().has_work(&port);
    assert!(task.join().unwrap() || has_work);
}

/// A task that takes the engine for awake neither rings nor leaves it to the end of a nap.
pub fn a_napping_engine_sees_a_request_or_is_seen_to_nap() {
    let port = Port::private();
    let shared = port.clone();
    let task = spawn(move || {
        TaskSide::default().submit(&shared, &[Slot(0)]);
        shared.resting().state()
    });
    port.resting().begin_as(Rest::Nap);
    let has_work = EngineSide::default().has_work(&port);
    assert!(task.join().unwrap() == Some(Rest::Nap) || has_work);
}

pub fn a_resting_engine_sees_a_request_or_is_rung() {
    rest_during(|port| TaskSide::default().submit(port, &[Slot(0)]));
}

pub fn a_resting_engine_sees_a_request_ack_or_is_rung() {
    rest_during(Port::request_ack);
}

/// The daemon ends a turn as it starts to rest, and ends none while it does.
pub fn a_task_that_gives_a_turn_is_woken_or_sees_the_daemon_rest() {
    let port = Port::private();
    let shared = port.clone();
    let daemon = spawn(move || {
        shared.resting().begin();
        lane_wake::end_turn(&shared, 0)
    });
    port.turns().await_next();
    let sleeps = !port.resting().is_on();
    assert!(daemon.join().unwrap() || !sleeps);
}

/// Ending a turn uses up every thread's request, so one that asks late must find the word changed.
pub fn a_task_that_gives_a_turn_misses_no_end() {
    let port = Port::private();
    let (shared, last) = (port.clone(), port.turns().last());
    let daemon = spawn(move || lane_wake::end_turn(&shared, 0));
    port.turns().await_next();
    let sleeps = port.turns().last() == last;
    assert!(daemon.join().unwrap() || !sleeps);
}

fn complete(port: &Port) {
    EngineSide::default().complete(port, Slot(0), Ok(1));
}

fn has_completion(port: &Port) -> bool {
    TaskSide::default().completion(port).is_some()
}

/// Returns the generation in which the thread goes to sleep, unless it has found its work.
fn fall_asleep(port: &Port, events: Events, check: impl Fn(&Port) -> bool) -> Option<u32> {
    let generation = port.generation().current();
    port.sleepers().register(events);
    (!check(port)).then_some(generation)
}

fn is_stranded(asleep_in: Option<u32>) -> bool {
    asleep_in.is_some_and(|generation| futex::WOKEN_AT.get() <= generation)
}

pub fn a_sleeping_thread_sees_its_completion_or_is_woken() {
    let port = Port::private();
    let shared = port.clone();
    let engine = spawn(move || {
        complete(&shared);
        lane_wake::threads(&shared, Events::COMPLETION);
    });
    let asleep_in = fall_asleep(&port, Events::COMPLETION, has_completion);
    if asleep_in.is_some_and(|generation| generation != port.generation().current()) {
        assert!(has_completion(&port), "it was woken too early");
    }
    engine.join().unwrap();
    assert!(!is_stranded(asleep_in));
}

/// A wake-up uses up the interest of every thread, and not only of the one that it is for.
pub fn waking_one_thread_does_not_strand_another() {
    let port = Port::private();
    port.sleepers().register(Events::SIGNAL);
    let shared = port.clone();
    let engine = spawn(move || {
        shared.queue_invocation(&Invocation::default());
        lane_wake::threads(&shared, Events::SIGNAL);
        complete(&shared);
        lane_wake::threads(&shared, Events::COMPLETION);
    });
    let asleep_in = fall_asleep(&port, Events::COMPLETION, has_completion);
    engine.join().unwrap();
    assert!(!is_stranded(asleep_in) && !is_stranded(Some(0)));
}

pub fn an_armed_descriptor_misses_no_event() {
    let (port, socket) = (Port::private(), Connection::default());
    let (shared, theirs) = (port.clone(), socket.clone());
    let engine = spawn(move || {
        complete(&shared);
        lane_wake::descriptor(&shared, Events::COMPLETION, || Some(&theirs));
    });
    port.armed().register(Events::all());
    let has_seen = has_completion(&port);
    engine.join().unwrap();
    assert!(has_seen || !socket.0.rung().is_empty());
}

/// Lanes 0 to 2. The number of each one's doorbell is its own.
fn lanes() -> ([Neighbours; 3], Doorbell) {
    let (node_shm, doorbell) = (NodeShm::new(), Doorbell::default());
    let lanes = [0, 1, 2].map(|lane| {
        node_shm
            .cell(Lane(lane))
            .doorbell
            .store(lane.into(), Relaxed);
        Neighbours::new(Lane(lane), node_shm.clone(), doorbell.clone())
    });
    (lanes, doorbell)
}

pub fn a_resting_lane_gets_every_frame_or_is_rung() {
    let ([mut lane, first, second], doorbell) = lanes();
    // One frame waits already, so the other's notice can come while that is being taken.
    first.send(Lane(0), &[&mut [1]]);
    let sender = spawn(move || second.send(Lane(0), &[&mut [2]]));
    let mut frames = Vec::new();
    let mut receive = |lane: &mut Neighbours| {
        lane.receive(|from, frame| frames.push((from, frame.to_vec())));
    };
    receive(&mut lane);
    let sleeps = lane.rest();
    sender.join().unwrap();
    if !sleeps || doorbell.rung() == [0] {
        lane.resume();
        receive(&mut lane);
    }
    assert_eq!(
        frames,
        [1, 2].map(|from| (Address::Neighbour(from), vec![from]))
    );
}

pub fn a_challenged_lane_sees_its_orders() {
    let (([daemon, mut lane, _], doorbell), lane_status) = (lanes(), Block::zeroed(4));
    let shared = lane_status.clone();
    let daemon = spawn(move || {
        shared.span().put(0, &7_u32);
        assert!(!daemon.challenge(Lane(1)));
    });
    if lane.receive(|_, _| {}).is_none() {
        lane.accept_challenge();
        assert_eq!(lane_status.span().source().value(0), Some(7_u32));
    }
    daemon.join().unwrap();
    assert_eq!(doorbell.rung(), [1]);
}

/// The reader rests twice, and the ring for the first record may use up either request.
pub fn a_resting_reader_of_a_ring_sees_a_record_or_is_rung() {
    let (mut writer, mut reader) = record_ring();
    let writer = spawn(move || {
        let rings = [1, 2].map(|byte| push_record(&mut writer, byte) && writer.must_ring());
        (writer, rings.contains(&true))
    });
    reader.rest();
    if reader.take(|_| {}) {
        reader.rest();
    }
    let sleeps = reader.is_empty();
    let (writer, has_rung) = writer.join().unwrap();
    let is_still_asking = writer.must_ring();
    assert!(!sleeps || (has_rung && !is_still_asking));
}
