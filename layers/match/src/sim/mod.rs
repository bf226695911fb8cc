//! The protocol in the seeded simulator: real endpoints, ports and engines, in bad weather.
//!
//! `MBCF_SIM_SEED=n` replays one seed, and `MBCF_SIM_SEEDS=n` runs the first `n` in each test.

mod cases;
mod ending;
mod model;
mod programs;
pub(crate) mod task;
mod world;

use std::collections::BTreeSet;

use mbcf_sim::for_seeds;

use world::World;

const SEEDS: u64 = 40;
const STEPS: usize = 150;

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
        for counters in world.programs.all.iter().map(|program| program.counters) {
            let paths = [
                ("a request that was used", counters.requests_used > 0),
                ("a request that crossed", counters.requests_crossed > 0),
                ("a full FIFO", counters.records_repeated > 0),
                ("a full heap", counters.unexpected_peak > 8_000_000),
            ];
            taken.extend(paths.iter().filter(|path| path.1).map(|path| path.0));
        }
        seeds += 1;
    });
    assert!(
        seeds < SEEDS || taken.len() == 4,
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
