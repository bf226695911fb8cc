//! Every task sends random commands to every task, itself included, and all that they leave
//! behind must match the model.

use std::sync::atomic::Ordering::Relaxed;

use mbcf_engine::Nanos;

use crate::Cluster;
use crate::model::Model;
use crate::pair::Pair;

/// Runs `rounds` rounds with the network's faults, and one more after healing it.
pub fn run(cluster: &mut Cluster, rounds: usize) {
    let tasks = cluster.tasks.len();
    let mut pairs: Vec<_> = (0..tasks * tasks)
        .map(|pair| Pair::new(cluster, pair / tasks, pair % tasks))
        .collect();
    for _ in 0..rounds {
        // At worst a broken stream's long frames go in the smallest fragments, half of which are lost.
        round(cluster, &mut pairs, Nanos::millis(600_000));
    }
    cluster.network.heal();
    round(cluster, &mut pairs, Nanos::millis(3000));
}

fn round(cluster: &mut Cluster, pairs: &mut [Pair], limit: Nanos) {
    let blocks_signals = cluster.random.bool();
    for task in &cluster.tasks {
        task.port
            .signal_mask()
            .store(blocks_signals.into(), Relaxed);
        task.port.handlers().store(Model::HANDLERS, Relaxed);
    }
    for pair in pairs.iter_mut() {
        pair.arena.rearrange(cluster);
        pair.arena.model.blocks_signals = blocks_signals;
    }
    for _ in 0..40 {
        let pair = &mut pairs[cluster.random.usize(..pairs.len())];
        (0..cluster.random.usize(1..12)).for_each(|_| pair.issue(cluster));
        if cluster.random.bool() {
            cluster.request_ack(pair.sender);
        }
        let pause = Nanos::micros(cluster.random.choice([0, 0, 3, 50, 3000]).unwrap());
        if cluster.random.u8(..40) == 0 {
            cluster.stall(pair.arena.task, pause * 100);
        }
        cluster.run_for(pause);
    }
    cluster.settle(limit);

    pairs.iter_mut().for_each(|pair| pair.check(cluster));
    for (index, task) in cluster.tasks.iter().enumerate() {
        let calls: Vec<_> = std::iter::from_fn(|| task.port.take_invocation()).collect();
        let mut wakeups = 0;
        for pair in pairs.iter_mut().filter(|pair| pair.arena.task == index) {
            pair.arena.check(task, &calls);
            wakeups += pair.wakeups;
        }
        assert_eq!(task.port.wakeups().load(Relaxed), wakeups);
    }
}
