//! Clusters that are ready for a workload.

use mbcf_engine::seal::{Keyring, SEAL, Secret};
use mbcf_proto::control::Capacity;
use mbcf_proto::{Lane, NodeId};

use super::Cluster;
use crate::{NetworkFaults, StreamFaults};

impl Cluster {
    /// Hosts with standard frames and one task each, on a network with no faults.
    pub fn plain(seed: u64, hosts: u32) -> Self {
        let mut cluster = Self::new(seed);
        for node in 1..=hosts {
            let host = cluster.add_host(
                NodeId(node),
                Capacity {
                    frame: 1514,
                    window: 256,
                },
            );
            cluster.attach(host, Lane::DAEMON);
        }
        cluster
    }

    /// Two or three unlike hosts with four tasks among them, on a faulty network.
    pub fn random(seed: u64) -> Self {
        let mut cluster = Self::new(seed);
        cluster.add_unlike_hosts(3);
        for task in 0..4 {
            let lane = if cluster.random.u8(..3) == 0 {
                task + 1
            } else {
                0
            };
            cluster.attach(usize::from(task) % cluster.hosts(), Lane(lane));
        }
        cluster
    }

    /// Two to four unlike hosts that run the directory, on a faulty network.
    pub fn random_directories(seed: u64) -> Self {
        let mut cluster = Self::new(seed);
        cluster.has_directory = true;
        cluster.add_unlike_hosts(4);
        cluster
    }

    /// One such cluster in three has a secret. Two in three have streams, though not on every host.
    fn add_unlike_hosts(&mut self, most: usize) {
        let mut random = self.random.fork();
        self.network.network_faults = NetworkFaults::random(&mut random);
        self.network.mtu = random.choice([600, 1514, 4000, 9014, 9014]).unwrap();
        let hosts = random.usize(2..=most);
        let secrets = usize::from(random.u8(..3) == 0);
        self.keyring = Keyring::new(&[Secret([1; 32])][..secrets]).unwrap();
        let smallest = 256 + (secrets * SEAL) as u32;
        self.network.streams.lock().faults = StreamFaults::random(&mut random);
        let has_streams = random.u8(..3) > 0;
        for host in 0..hosts {
            let threshold = random.choice([64, 64, 200, 1000, 6000]);
            self.stream_threshold = threshold.filter(|_| has_streams && random.u8(..8) > 0);
            // Sequence and command numbers start at an epoch, and epochs at the boot number.
            self.next_boot = random
                .bool()
                .then(|| u32::MAX - random.u32(..64) * 4 - host as u32);
            let capacity = Capacity {
                frame: random.choice([smallest, 1514, 1514, 9014, 9014]).unwrap(),
                window: random.choice([2, 64, 256, 1024]).unwrap(),
            };
            self.add_host(NodeId(host as u32 + 1), capacity);
        }
    }
}
