//! A lab, with the means to attach to its daemons and read their reports.

use std::ops::Deref;
use std::thread;

use mbcf_lab::{Config, Lab, Link};
use mbcf_user::{Options, Task};
use serde_json::Value;

use super::Via;

/// Two nodes whose daemons wait so long for a peer that a loaded machine cannot fail a test.
pub fn config(link: Link) -> Config {
    impatient(link, "50s")
}

pub fn impatient(link: Link, peer_timeout: &str) -> Config {
    let config = Config::new(mbcf_tests::MBCFCTL).nodes(2);
    config
        .link(link)
        .daemon_args(["--peer-timeout", peer_timeout])
}

/// A running lab. If a test fails while it exists, the daemons' logs are printed.
pub struct Cluster(Lab);

impl Cluster {
    pub fn start(config: Config) -> Self {
        Self(Lab::start(config).unwrap_or_else(|error| panic!("{error}")))
    }

    /// As [`config`], for tests that wait for a peer to be given up.
    pub fn with_peer_timeout(link: Link, peer_timeout: &str) -> Self {
        Self::start(impatient(link, peer_timeout))
    }

    pub fn options(&self, node: u16, via: Via) -> Options {
        let options = Options::new().socket(self.socket(node));
        options.direct(via == Via::Lane)
    }

    /// A new task of this process.
    #[track_caller]
    pub fn attach(&self, node: u16, via: Via) -> Task {
        self.options(node, via).attach().unwrap()
    }

    #[track_caller]
    pub fn report(&self, node: u16) -> Value {
        serde_json::from_str(&mbcf_user::admin::report(&self.socket(node)).unwrap()).unwrap()
    }

    /// One of the daemon's own counters, without its lanes'. Each is absent until it moves.
    #[track_caller]
    pub fn counter(&self, node: u16, name: &str) -> u64 {
        self.report(node)["lane_counters"]["0"][name]
            .as_u64()
            .unwrap_or(0)
    }

    /// How many tasks the daemon knows, lanes included.
    #[track_caller]
    pub fn tasks(&self, node: u16) -> usize {
        self.report(node)["tasks"].as_array().unwrap().len()
    }
}

impl Deref for Cluster {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.0
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for node in (1..=self.nodes()).filter(|_| thread::panicking()) {
            eprintln!("log of node {node}:\n{}", self.daemon_log(node));
        }
    }
}
