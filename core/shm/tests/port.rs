//! Both sides of a port against plain queues.

use std::collections::VecDeque;

use fastrand::Rng;
use mbcf_proto::Fault;
use mbcf_proto::layout::{Descriptor, IN_PORT, Invocation};
use mbcf_shm::port::{
    EngineSide, INLINE, INVOCATIONS, Port, SLOTS, STAGING, STAGING_ADDR, Slot, TaskSide,
};

#[test]
fn slots_go_round_with_their_descriptors_and_statuses() {
    let (port, mut random) = (Port::private(), Rng::with_seed(1));
    let (mut task, mut engine) = (TaskSide::default(), EngineSide::default());
    let mut free: Vec<_> = (0..SLOTS as u16).map(Slot).collect();
    let (mut requests, mut under_way, mut completions) =
        (VecDeque::new(), Vec::new(), VecDeque::new());
    for _ in 0..200 {
        let batch = free.split_off(random.usize(..=free.len()));
        for &slot in &batch {
            let descriptor = Descriptor {
                addr: random.u64(..),
                track: random.u32(..),
                ..Descriptor::default()
            };
            port.describe(slot, &descriptor);
            port.data(slot.inline_addr(), INLINE as u64)
                .unwrap()
                .write(&[0xff; INLINE][..]);
            requests.push_back((slot, descriptor));
        }
        task.submit(&port, &batch);
        for _ in 0..random.usize(..SLOTS) {
            assert_eq!(engine.has_work(&port), !requests.is_empty());
            let request = engine
                .request(&port)
                .map(|slot| (slot, port.descriptor(slot)));
            assert_eq!(request, requests.pop_front());
            under_way.extend(request.map(|(slot, _)| slot));
        }
        random.shuffle(&mut under_way);
        for slot in under_way.split_off(random.usize(..=under_way.len())) {
            let status = if random.bool() {
                Ok(random.u32(1..1 << 31))
            } else {
                Err(Fault::Full)
            };
            engine.complete(&port, slot, status);
            completions.push_back((slot, status));
        }
        for _ in 0..random.usize(..SLOTS) {
            let completion = task.completion(&port);
            assert_eq!(completion, completions.pop_front());
            free.extend(completion.map(|(slot, _)| slot));
        }
    }
}

#[test]
fn handler_calls_keep_their_order_up_to_the_limit() {
    let (port, mut random, mut model) = (Port::private(), Rng::with_seed(2), VecDeque::new());
    for step in 0..40_000 {
        assert_eq!(
            port.has_room_for_invocation(),
            model.len() < INVOCATIONS as usize
        );
        if random.u8(..10) >= [8, 2][step / 4000 % 2] {
            assert_eq!(port.take_invocation(), model.pop_front());
        } else if port.has_room_for_invocation() {
            let call = Invocation {
                signal: random.u64(..),
                task: random.u32(..),
                ..Invocation::default()
            };
            port.queue_invocation(&call);
            model.push_back(call);
        }
    }
}

#[test]
fn local_addresses_reach_neither_the_rings_nor_past_the_end() {
    let port = Port::private();
    assert!(port.data(STAGING_ADDR, STAGING as u64).is_some());
    for (addr, len) in [
        (IN_PORT, 4),
        (IN_PORT | 4096, 4),
        (STAGING_ADDR, STAGING as u64 + 1),
        (u64::MAX, 2),
    ] {
        assert!(port.data(addr, len).is_none(), "{addr:#x}");
    }
}

#[test]
fn a_rest_is_ended_by_one_bell_and_a_request_ack_is_taken_once() {
    let (port, mut engine) = (Port::private(), EngineSide::default());
    assert!(!port.resting().must_ring());
    port.resting().begin();
    assert_eq!([(); 2].map(|()| port.resting().must_ring()), [true, false]);
    port.request_ack();
    assert!(engine.has_work(&port));
    assert_eq!(
        [(); 2].map(|()| engine.take_request_ack(&port)),
        [true, false]
    );
}

#[test]
fn every_turn_differs_from_the_last_and_names_its_core() {
    let port = Port::private();
    let turns = port.turns();
    assert!(!turns.last().was_on(|| 0), "an old daemon tells of no turn");
    // The count wraps on the way.
    for core in [0, 8191].repeat(40_000) {
        let last = turns.last();
        assert!(!turns.end(core));
        assert_ne!(turns.last(), last);
        assert!(turns.last().was_on(|| core) && !turns.last().was_on(|| core + 1));
    }
    turns.await_next();
    assert_eq!([(); 2].map(|()| turns.end(0)), [true, false]);
}
