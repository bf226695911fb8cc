//! A task that writes what it likes in its port, and in its queue's and signal's headers and its order.

use std::sync::Arc;

use mbcf_engine::{Config, Nanos, User};
use mbcf_proto::Key;
use mbcf_proto::layout::{Descriptor, IN_PORT, Rights};
use mbcf_shm::Block;
use mbcf_shm::port::{self, Port, SLOTS, Slot, TaskSide};
use mbcf_sim::{Cluster, vary_fields};

use crate::scene::{self, EDGES, OPEN, SIZE, TASKS};
use crate::script::Script;

/// Other users' operations go on, no right is overstepped, and all is freed when the task has gone.
pub fn rings(input: &[u8]) {
    let script = &mut Script(input);
    let mut cluster = scene::populate(Cluster::new(1), script);
    let (witness, region) = (Arc::new(()), Block::zeroed(SIZE));
    let (held, shared) = (witness.clone(), Block::zeroed(port::SIZE));
    let port = Port::new(shared.clone()).unwrap();
    let watched = Port::new(shared.clone().on_release(move |_| drop(held))).unwrap();
    let (key, mut side) = (Key(7), TaskSide::default());
    let vandal = cluster.engine(0).attach(watched, key).unwrap();
    cluster.engine(0).set_user(vandal, User(1000));
    scene::lay_out(&cluster, region.span());

    let aim = |at: Descriptor| Descriptor {
        task: vandal.0,
        key: key.0,
        ..at
    };
    let mut slots = (0..SLOTS as u16).cycle().map(Slot);
    let mut is_exported = false;
    while let Some(step) = script.step(10) {
        match step {
            0..3 => {
                let sound = scene::operation(&cluster, script.below(TASKS), script);
                let sound = if step == 0 { aim(sound) } else { sound };
                let next = slots.next().unwrap();
                let slot = Slot(script.vary(next.0.into(), &[0]) as u16);
                port.describe(slot, &spoil(sound, script));
                side.submit(&port, &[slot]);
            }
            3 => {
                let at = script.pick(&[0, 2048, 4096, 20_480]) + script.below(256);
                shared.span().split(at).1.write(script.bytes());
            }
            4 => {
                let value = script.vary(0, &EDGES);
                region.span().put(0x2000 + 4 * script.below(48), &value);
            }
            5 => {
                let operation = aim(scene::operation(&cluster, 0, script));
                cluster.submit(script.below(TASKS), &operation);
            }
            6 => {
                if let Some(space) = cluster.engine(0).space(vandal) {
                    is_exported = !is_exported;
                    match is_exported {
                        true => space.insert(OPEN, region.clone(), Rights::all()).unwrap(),
                        false => drop(space.remove(OPEN).unwrap()),
                    }
                }
            }
            7 => cluster.stall(2, Nanos::millis(script.pick(&[0, 1, 15_000]))),
            8 => assert_eq!(cluster.call(0, &scene::probe(&cluster, 1)), Ok(1)),
            _ => {
                cluster.engine(0).watch(vandal);
                cluster.ring(0);
                scene::pause(&mut cluster, script);
            }
        }
    }
    cluster.engine(0).detach(vandal);
    cluster.ring(0);
    let limit = Config::PEER_TIMEOUT + Nanos::millis(1);
    cluster.run_until(limit, |_| Arc::strong_count(&witness) == 1);
    for target in 0..TASKS {
        assert_eq!(cluster.call(0, &scene::probe(&cluster, target)), Ok(1));
    }
    cluster.settle(Nanos::millis(60_000));
    scene::check_memory(&cluster);
}

fn spoil(sound: Descriptor, script: &mut Script<'_>) -> Descriptor {
    let edges = [
        &EDGES[..],
        &[port::STAGING_ADDR, IN_PORT | port::SIZE as u64],
    ]
    .concat();
    let mut chosen = script.word();
    vary_fields(sound, |usual, _| {
        chosen = chosen.rotate_right(1);
        match chosen & 1 {
            0 => usual,
            _ => script.vary(usual, &edges),
        }
    })
}
