//! MDIR's promises, with its messages carried by real engines.
//!
//! Clients race for a few keys, and the model is the list of those who have won and not let go.
//! While the nodes can reach each other a key has one winner, whom every node names. A partition,
//! or a restart in bad weather, may give it several. Once that is over the oldest remains, and
//! each of the others has been told.

use std::collections::{BTreeMap, BTreeSet};

use mbcf_engine::Nanos;
use mbcf_proto::TaskId;
use mdir::{Change, Client, Flags, Name, Refusal, Request, Response};

use crate::{Cluster, NetworkFaults};

/// No request waits longer, whatever happens.
const TIMEOUT: Nanos = Nanos::millis(120_000);

/// In fair weather, the time for every node to announce itself and then be checked on.
const RECOVERY: Nanos = Nanos::millis(4000);

#[derive(Clone, Copy, Debug)]
struct Winner {
    host: usize,
    client: Client,
    /// The lower rank is the older entry.
    rank: (u64, usize),
}

struct Model<'a> {
    cluster: &'a mut Cluster,
    network_faults: NetworkFaults,
    winners: BTreeMap<Name, Vec<Winner>>,
    /// The keys that a client had or wanted when it went, since the nodes last agreed.
    orphaned: BTreeSet<Name>,
}

/// Runs `rounds` rounds of races and incidents on a cluster whose daemons have directories, then
/// heals it and requires every node to register a key that all can find.
pub fn run(cluster: &mut Cluster, rounds: usize) {
    let mut model = Model {
        network_faults: cluster.network.network_faults,
        cluster,
        winners: BTreeMap::new(),
        orphaned: BTreeSet::new(),
    };
    model.recover();
    for _ in 0..rounds {
        model.race_in_order();
        model.let_some_go();
        match model.cluster.random.u8(..4) {
            0 => model.restart_calmly(),
            _ => model.storm(),
        }
        model.recover();
        model.require_agreement();
    }
    model.require_progress();
}

/// A request for a key that every node is to know of.
pub fn register(name: Name) -> Request {
    let flags = name.id().map_or(Flags::empty(), |_| Flags::PUBLIC);
    Request::Set {
        name,
        owner: TaskId(1),
        flags: flags | Flags::OPEN,
        contents: None,
    }
}

/// Strings, and IDs whose homes are among the hosts.
fn names() -> Vec<Name> {
    let kinds = |number: u32| [Name::U4(number << 16 | 1), number.to_string().into()];
    (1..=3).flat_map(kinds).collect()
}

impl Model<'_> {
    fn some_host(&mut self) -> usize {
        self.cluster.random.usize(..self.cluster.hosts())
    }

    fn pause(&mut self, choices: &[u64]) {
        let micros = *self.cluster.random.choice(choices).unwrap();
        self.cluster.run_for(Nanos::micros(micros));
    }

    fn call(&mut self, host: usize, client: Client, request: Request) -> Response {
        self.cluster.ask(host, client, request);
        self.cluster.answer(client, TIMEOUT)
    }

    /// Requires `host` to name the model's holder of a key.
    fn look_up(&mut self, host: usize, name: &Name) {
        let query = Request::Query {
            name: name.clone(),
            fresh: self.cluster.random.bool(),
        };
        let client = self.cluster.client();
        let found = match self.call(host, client, query) {
            Response::Entry(entry) => Some(entry.node),
            Response::Refused(Refusal::NotFound) => None,
            other => panic!("a query gave {other:?}"),
        };
        let holder = self.winners.get(name).and_then(|winners| winners.first());
        let expected = holder.map(|holder| self.cluster.node(holder.host));
        assert_eq!(found, expected, "where host {host} finds {name:?}");
    }

    fn start_race(&mut self) -> Vec<(Name, usize, Client)> {
        let runner = |_| {
            let name = self.cluster.random.choice(names()).unwrap();
            let (host, client) = (self.some_host(), self.cluster.client());
            self.cluster.ask(host, client, register(name.clone()));
            self.pause(&[0, 0, 3, 20, 300]);
            (name, host, client)
        };
        (0..10).map(runner).collect()
    }

    fn finish_race(&mut self, runners: &[(Name, usize, Client)]) {
        for &(ref name, host, client) in runners {
            let rank = match self.cluster.answer(client, TIMEOUT) {
                Response::Entry(entry) => (entry.since, host),
                Response::Refused(Refusal::Exists) => continue,
                other => panic!("a claim gave {other:?}"),
            };
            let winners = self.winners.entry(name.clone()).or_default();
            winners.push(Winner { host, client, rank });
        }
    }

    /// A race after which each key that was tried for has exactly one holder.
    fn race_fairly(&mut self) -> Vec<Name> {
        let runners = self.start_race();
        self.finish_race(&runners);
        for (name, ..) in &runners {
            let winners = self.winners.get(name).map_or(&[][..], Vec::as_slice);
            assert_eq!(winners.len(), 1, "{name:?} is held by {winners:?}");
        }
        runners.into_iter().map(|(name, ..)| name).collect()
    }

    fn race_in_order(&mut self) {
        self.cluster.network.network_faults = self.network_faults;
        for name in self.race_fairly() {
            let host = self.some_host();
            self.look_up(host, &name);
        }
    }

    /// When a deletion returns, every node sees it.
    fn let_some_go(&mut self) {
        for name in names() {
            let goes = self.cluster.random.bool();
            let winners = goes.then(|| self.winners.remove(&name)).flatten();
            for Winner { host, client, .. } in winners.unwrap_or_default() {
                let delete = Request::Change {
                    name: Some(name.clone()),
                    change: Change::Delete,
                };
                assert_eq!(self.call(host, client, delete), Response::Done);
                let host = self.some_host();
                self.look_up(host, &name);
            }
        }
    }

    fn restart(&mut self) -> usize {
        let host = self.some_host();
        self.cluster.restart(host, None);
        for (name, winners) in &mut self.winners {
            let gone = winners.extract_if(.., |winner| winner.host == host);
            self.orphaned.extend(gone.map(|_| name.clone()));
        }
        host
    }

    /// A node that has just started must not take a key from a node that it could have heard.
    fn restart_calmly(&mut self) {
        self.recover();
        self.pause(&[0, 500_000, 1_000_000, 1_500_000]);
        let (host, client) = (self.restart(), self.cluster.client());
        let held = self.winners.iter().find(|(_, winners)| !winners.is_empty());
        if let Some((name, _)) = held.filter(|_| self.cluster.random.bool()) {
            let response = self.call(host, client, register(name.clone()));
            assert_eq!(response, Response::Refused(Refusal::Exists));
        }
        self.race_fairly();
    }

    /// Links fail one way, nodes restart and owners die, in the middle of a race and after it.
    fn storm(&mut self) {
        let mut runners = Vec::new();
        for _ in 0..2 {
            for _ in 0..self.cluster.random.usize(..4) {
                let cut = (self.some_host(), self.some_host());
                self.cluster.network.cuts.insert(cut);
            }
            if self.cluster.random.u8(..3) == 0 {
                let restarted = self.restart();
                let gone = runners.extract_if(.., |(_, host, _)| *host == restarted);
                self.orphaned.extend(gone.map(|(name, ..)| name));
            }
            runners.extend(self.start_race());
            self.pause(&[0, 100, 10_000, 1_000_000]);
        }
        let (name, host, client) = runners.swap_remove(self.cluster.random.usize(..runners.len()));
        self.cluster.dismiss(host, client);
        self.orphaned.insert(name);
        if self.cluster.random.bool() {
            self.cluster.network.cuts.clear();
        }
        // Nothing may hang even while the partitions last.
        self.finish_race(&runners);
    }

    fn recover(&mut self) {
        self.cluster.network.heal();
        self.cluster.run_for(RECOVERY);
    }

    fn require_agreement(&mut self) {
        for (name, winners) in std::mem::take(&mut self.winners) {
            let (oldest, mut kept) = (winners.iter().map(|it| it.rank).min(), Vec::new());
            for winner in winners {
                match self.call(winner.host, winner.client, Request::TakeLost) {
                    Response::Lost(lost) => assert_eq!(lost, name),
                    _ => kept.push(winner),
                }
            }
            assert!(kept.len() <= 1, "{name:?} is still held by {kept:?}");
            // One who has gone may have taken the key from all the others first.
            if !self.orphaned.contains(&name) {
                assert_eq!(kept.first().map(|it| it.rank), oldest, "{name:?}");
            }
            self.winners.insert(name, kept);
        }
        self.orphaned.clear();
        for name in names() {
            (0..self.cluster.hosts()).for_each(|host| self.look_up(host, &name));
        }
    }

    fn require_progress(&mut self) {
        let start = self.cluster.now;
        for host in 0..self.cluster.hosts() {
            let (name, client) = (Name::from(format!("host {host}")), self.cluster.client());
            let response = self.call(host, client, register(name.clone()));
            assert!(matches!(response, Response::Entry(_)), "{response:?}");
            let rank = (0, host);
            self.winners
                .insert(name.clone(), vec![Winner { host, client, rank }]);
            (0..self.cluster.hosts()).for_each(|other| self.look_up(other, &name));
        }
        assert!(self.cluster.now - start < Nanos::millis(1000));
    }
}
