//! What a daemon's engine tells its tasks of how closely it watches their ports.

use mbcf_proto::{Flags, Op};
use mbcf_shm::turn::Sequel;
use mbcf_shm::wake::Rest;
use mbcf_sim::Cluster;

/// Its first task's port is watched.
fn watching() -> Cluster {
    let mut cluster = Cluster::plain(1, 2);
    let id = cluster.tasks[0].id;
    cluster.engine(0).watch(id);
    cluster
}

/// The simulator rests after it, so the port must be watched again.
fn request(cluster: &mut Cluster) {
    let nop = cluster.tasks[0].target(Op::Nop, Flags::empty(), 0, 0);
    assert_eq!(cluster.call(0, &nop), Ok(1));
    let id = cluster.tasks[0].id;
    cluster.engine(0).watch(id);
}

#[test]
fn a_task_must_ring_after_a_sleep_but_not_after_a_nap() {
    for (rest, afterwards) in [(Rest::Nap, None), (Rest::Sleep, Some(Rest::Sleep))] {
        let (mut cluster, mut told) = (watching(), Vec::new());
        let engine = cluster.engine(0);
        assert!(engine.rest(rest, |port| told.push(port.resting().state())));
        engine.resume();
        assert_eq!(told, [Some(rest)]);
        assert_eq!(cluster.tasks[0].port.resting().state(), afterwards);
    }
}

#[test]
fn a_request_that_has_come_prevents_either_rest() {
    for rest in [Rest::Nap, Rest::Sleep] {
        let mut cluster = watching();
        cluster.tasks[0].port.request_ack();
        let engine = cluster.engine(0);
        assert!(!engine.rest(rest, |_| ()));
        engine.resume();
        assert_eq!(cluster.tasks[0].port.resting().state(), None);
    }
}

#[test]
fn a_burst_gets_one_nap_unless_a_task_waits_to_be_woken() {
    for (is_awaited, first) in [(false, Sequel::Burst), (true, Sequel::Work)] {
        let mut cluster = watching();
        cluster.tasks[0].port.set_sequel(Sequel::Burst);
        request(&mut cluster);
        if is_awaited {
            cluster.tasks[0].port.turns().await_next();
        }
        let sequels = [(); 2].map(|()| cluster.engine(0).take_sequel());
        assert_eq!(sequels, [first, Sequel::Wait]);
    }
}
