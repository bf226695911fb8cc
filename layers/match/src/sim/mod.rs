//! The protocol in the seeded simulator: real endpoints, ports and engines, on a faulty network.
//!
//! `MBCF_SIM_SEED=n` replays one seed, and `MBCF_SIM_SEEDS=n` runs the first `n` in each test.

mod cases;
mod ending;
mod model;
mod programs;
pub(crate) mod published;
pub(crate) mod task;
mod windows;
mod world;

use std::collections::BTreeSet;

use mbcf_sim::for_seeds;

use world::World;

const SEEDS: u64 = 40;
const STEPS: usize = 150;
const PATHS: usize = 7;

/// Runs the seeds. Unless they are fewer than usual, they must take every path that is counted.
fn run(incidents: bool) {
    let (mut seeds, mut taken) = (0, BTreeSet::new());
    for_seeds(SEEDS, |seed| {
        let mut world = World::new(seed);
        for _ in 0..STEPS {
            world.act();
            if incidents {
                world.suffer();
            }
        }
        world.heal_and_check();
        for program in &world.programs.all {
            let (counters, limit) = (program.counters, program.limit as u64);
            let paths: [_; PATHS] = [
                ("a request that was used", counters.requests_used > 0),
                ("a request that crossed", counters.requests_crossed > 0),
                (
                    "a record taken from its frame",
                    counters.consumed_records > 0,
                ),
                ("a full FIFO", counters.records_repeated > 0),
                ("a receiver at its limit", counters.unexpected_peak > limit),
                ("an access by an engine", counters.direct_accesses > 0),
                ("an access by an endpoint", counters.served_accesses > 0),
            ];
            taken.extend(paths.iter().filter(|path| path.1).map(|path| path.0));
        }
        seeds += 1;
    });
    assert!(
        seeds < SEEDS || taken.len() == PATHS,
        "there was only {taken:?}"
    );
}

#[test]
fn messages_match_as_the_model_says_in_any_network_faults() {
    run(false);
}

#[test]
fn partitions_deaths_and_restarts_leave_nothing_wrong_or_waiting() {
    run(true);
}
