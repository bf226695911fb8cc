//! The workloads, on random clusters in random weather.

use mbcf_sim::{Cluster, commands, directory, for_seeds, journal};

#[test]
fn every_command_matches_the_model() {
    for_seeds(100, |seed| commands::run(&mut Cluster::random(seed), 3));
}

#[test]
fn partitions_deaths_and_restarts_keep_the_promises() {
    for_seeds(150, |seed| journal::run(&mut Cluster::random(seed), 150));
}

#[test]
fn each_key_of_the_directory_has_one_owner() {
    for_seeds(150, |seed| {
        directory::run(&mut Cluster::random_directories(seed), 3);
    });
}
