//! The ways in which one task can reach another.

use mbcf_lab::Link;
use mbcf_user::Task;

use super::{Cluster, config};

/// Who runs a task's engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    Daemon,
    Lane,
}

impl Via {
    pub const BOTH: [Self; 2] = [Self::Daemon, Self::Lane];
}

/// From a task on node 1 to a task on `node`.
#[derive(Clone, Copy, Debug)]
pub struct Path {
    pub sender: Via,
    pub target: Via,
    pub node: u16,
}

impl Path {
    pub const ONE_NODE: [Self; 4] = Self::to(1);
    pub const NETWORK: [Self; 4] = Self::to(2);

    const fn to(node: u16) -> [Self; 4] {
        const fn path(sender: Via, target: Via, node: u16) -> Path {
            Path {
                sender,
                target,
                node,
            }
        }
        [
            path(Via::Daemon, Via::Daemon, node),
            path(Via::Lane, Via::Lane, node),
            path(Via::Daemon, Via::Lane, node),
            path(Via::Lane, Via::Daemon, node),
        ]
    }

    pub fn all() -> impl Iterator<Item = Self> + Clone {
        Self::NETWORK.into_iter().chain(Self::ONE_NODE)
    }
}

/// Two fresh tasks at the ends of a path.
pub struct Pair<'a> {
    pub cluster: &'a Cluster,
    pub path: Path,
    pub sender: Task,
    pub target: Task,
}

impl Cluster {
    /// Prints the path too, so that the output of a failed test ends with the one it failed on.
    pub fn pair(&self, path: Path) -> Pair<'_> {
        println!("{:?}, {path:?}", self.link());
        Pair {
            cluster: self,
            path,
            sender: self.attach(1, path.sender),
            target: self.attach(path.node, path.target),
        }
    }
}

/// Runs `test` on each of `paths`, over Ethernet and over UDP.
pub fn on_paths(paths: impl IntoIterator<Item = Path> + Clone, test: impl Fn(&Pair<'_>)) {
    for link in [Link::Ethernet, Link::Udp] {
        let cluster = Cluster::start(config(link));
        for path in paths.clone() {
            test(&cluster.pair(path));
        }
    }
}

pub fn on_every_path(test: impl Fn(&Pair<'_>)) {
    on_paths(Path::all(), test);
}

pub fn on_network_paths(test: impl Fn(&Pair<'_>)) {
    on_paths(Path::NETWORK, test);
}
