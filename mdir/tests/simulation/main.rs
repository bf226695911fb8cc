//! The directory's promises, on a seeded network. A failure names the seed that replays it.

mod cluster;
mod handover;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cluster::{Cluster, PEER_TIMEOUT, set};
use mbcf_proto::NodeId;
use mdir::{Change, Client, Codec, Flags, Name, Refusal, Request, Response};

const SECOND: Duration = Duration::from_secs(1);

fn for_seeds(count: u64, test: impl Fn(u64) + std::panic::RefUnwindSafe) {
    for seed in 0..count {
        assert!(
            std::panic::catch_unwind(|| test(seed)).is_ok(),
            "seed {seed} fails"
        );
    }
}

/// One of a few keys of every kind, with IDs whose homes are among the hosts.
fn some_name(cluster: &mut Cluster) -> Name {
    let number = cluster.random.u32(..3);
    match cluster.random.u8(..3) {
        0 => Name::U4(number << 16 | 1),
        1 => Name::U8(u64::from(number) << 48 | 1),
        _ => number.to_string().into(),
    }
}

fn holder(cluster: &mut Cluster, host: usize, name: &Name) -> Option<usize> {
    let client = cluster.client();
    match cluster.call(
        host,
        client,
        Request::Query {
            name: name.clone(),
            fresh: false,
        },
    ) {
        Response::Entry(entry) => Some(entry.node.0 as usize),
        Response::Refused(Refusal::NotFound) => None,
        other => panic!("a query gave {other:?}"),
    }
}

/// Has clients of `hosts` try for keys at about the same time. Returns the keys that were tried
/// and the winners.
fn race(cluster: &mut Cluster, hosts: &[usize]) -> (BTreeSet<Name>, Vec<(Name, usize, Client)>) {
    let mut runners = Vec::new();
    for _ in 0..20 {
        let (name, host, client) = (
            some_name(cluster),
            *cluster.random.choice(hosts).unwrap(),
            cluster.client(),
        );
        cluster.ask(host, client, set(&name, Flags::OPEN));
        (0..cluster.random.u8(..4)).for_each(|_| cluster.step());
        runners.push((name, host, client));
    }
    let tried = runners.iter().map(|(name, ..)| name.clone()).collect();
    runners.retain(|(.., client)| match cluster.answer(*client) {
        Response::Entry(_) => true,
        Response::Refused(Refusal::Exists) => false,
        other => panic!("a claim gave {other:?}"),
    });
    (tried, runners)
}

#[test]
fn each_key_has_one_owner_through_races_deletions_deaths_and_restarts() {
    for_seeds(300, |seed| {
        let mut cluster = Cluster::new(seed, 5, 3);
        let (mut owners, mut hosts) = (BTreeMap::new(), vec![0, 1, 2]);
        for _ in 0..6 {
            let (tried, winners) = race(&mut cluster, &hosts);
            for (name, host, client) in winners {
                assert_eq!(owners.insert(name, (host, client)), None);
            }
            for name in &tried {
                let host = *cluster.random.choice(&hosts).unwrap();
                assert_eq!(holder(&mut cluster, host, name), Some(owners[name].0));
            }
            owners.retain(|name, &mut (host, client)| match cluster.random.u8(..3) {
                0 => {
                    let delete = Request::Change {
                        name: Some(name.clone()),
                        change: Change::Delete,
                    };
                    assert_eq!(cluster.call(host, client, delete), Response::Done);
                    false
                }
                1 => {
                    cluster.drive(host, |node, _| _ = node.dismiss(client));
                    false
                }
                _ => true,
            });
            let victim = cluster.random.usize(..5);
            owners.retain(|_, (host, _)| *host != victim);
            hosts.retain(|host| *host != victim);
            if hosts.len() > 1 && cluster.random.u8(..4) == 0 {
                cluster.kill(victim);
                cluster.run_for(PEER_TIMEOUT * 4);
            } else {
                cluster.start(victim);
                hosts.push(victim);
                // Long enough for the old life's entries to leave every cache.
                cluster.run_for(SECOND * 2);
            }
        }
    });
}

#[test]
fn a_newcomer_that_has_not_heard_the_owner_still_cannot_take_its_key() {
    for_seeds(200, |seed| {
        let mut cluster = Cluster::new(seed, 3, 2);
        let (name, [owner, rival]) = (some_name(&mut cluster), [(); 2].map(|()| cluster.client()));
        cluster.call(0, owner, set(&name, Flags::OPEN));
        cluster.start(2);
        cluster.deaf = Some((2, 0));
        assert_eq!(
            cluster.call(2, rival, set(&name, Flags::OPEN)),
            Response::Refused(Refusal::Exists)
        );
    });
}

#[test]
fn a_generated_id_is_never_one_that_another_node_has_or_is_claiming() {
    for_seeds(200, |seed| {
        let mut cluster = Cluster::new(seed, 2, 2);
        let [home, guest] = [(); 2].map(|()| cluster.client());
        let id = |response| match response {
            Response::Entry(entry) => entry.name.id(),
            _ => None,
        };
        let mut last = id(cluster.call(0, home, set(Name::NEW_U8, Flags::OPEN))).unwrap();
        for _ in 0..10 {
            cluster.ask(1, guest, set(last + 1, Flags::OPEN));
            (0..cluster.random.u8(..8)).for_each(|_| cluster.step());
            last = id(cluster.call(0, home, set(Name::NEW_U8, Flags::OPEN))).unwrap();
            assert_ne!(id(cluster.answer(guest)), Some(last));
        }
    });
}

#[test]
fn after_a_partition_one_owner_remains_and_the_other_is_told() {
    for_seeds(200, |seed| {
        let mut cluster = Cluster::new(seed, 4, 4);
        cluster.run_for(SECOND);
        cluster.sides = vec![false, false, true, true];
        let winners = [race(&mut cluster, &[0, 1]).1, race(&mut cluster, &[2, 3]).1].concat();
        let apart = SECOND * cluster.random.u32(..40);
        cluster.run_for(apart);
        cluster.sides.fill(false);
        cluster.run_for(PEER_TIMEOUT);

        let mut owners = BTreeMap::new();
        for (name, host, client) in &winners {
            match cluster.call(*host, *client, Request::TakeLost) {
                Response::Lost(lost) => assert_eq!(&lost, name),
                _ => assert_eq!(owners.insert(name, *host), None),
            }
        }
        for (name, ..) in &winners {
            (0..4)
                .for_each(|host| assert_eq!(holder(&mut cluster, host, name), Some(owners[name])));
        }
    });
}

#[test]
fn a_claimant_that_dies_leaves_the_key_to_its_rival() {
    for_seeds(200, |seed| {
        let mut cluster = Cluster::new(seed, 3, 3);
        (0..3).for_each(|host| _ = cluster.list(host));
        let [doomed, rival] = [(); 2].map(|()| cluster.client());
        cluster.ask(0, doomed, set("key", Flags::OPEN));
        (0..cluster.random.u8(..6)).for_each(|_| cluster.step());
        match cluster.random.bool() {
            true => cluster.kill(0),
            false => cluster.drive(0, |node, _| _ = node.dismiss(doomed)),
        }
        assert!(matches!(
            cluster.call(1, rival, set("key", Flags::OPEN)),
            Response::Entry(_)
        ));
    });
}

#[test]
fn an_unused_directory_and_a_cached_query_send_nothing() {
    let mut cluster = Cluster::new(1, 3, 3);
    cluster.run_for(SECOND * 60);
    assert!(cluster.traffic.is_empty());
    let client = cluster.client();
    cluster.call(0, client, set(7_u32, Flags::PUBLIC));
    cluster.list(1);
    let before = (cluster.now, cluster.traffic.len());
    assert_eq!(holder(&mut cluster, 1, &Name::U4(7)), Some(0));
    assert_eq!((cluster.now, cluster.traffic.len()), before);
}

#[test]
fn the_4_byte_ids_of_a_node_run_out_cleanly_and_last_for_root() {
    let mut cluster = Cluster::new(1, 1, 1);
    let mut take_all = |uid| {
        let client = cluster.client();
        let issued = (0..).take_while(|_| {
            cluster.ask_as(
                0,
                mdir::Caller { client, uid },
                set(Name::NEW_U4, Flags::OPEN),
            );
            match cluster.answer(client) {
                Response::Entry(_) => true,
                other => {
                    assert_eq!(other, Response::Refused(Refusal::TableFull));
                    false
                }
            }
        });
        issued.count()
    };
    assert_eq!(take_all(1000), 65_536 / 8 * 7);
    assert_eq!(Vec::from_iter((1..=12).map(&mut take_all)), [512; 12]);
    assert_eq!([13, 0].map(take_all), [0, 512]);
}

#[test]
fn many_entries_spread_and_go_a_batch_at_a_time() {
    let mut cluster = Cluster::new(1, 2, 1);
    let client = cluster.client();
    let place = mdir::Place {
        task: Default::default(),
        key: Default::default(),
        addr: 16,
        len: 1,
        seal: 0,
    };
    for id in 1..=100_000_u64 {
        let request = Request::Set {
            name: id.into(),
            owner: place.task,
            flags: Flags::PUBLIC,
            contents: Some(place),
        };
        cluster.call(0, client, request);
    }
    cluster.start(1);
    assert_eq!(cluster.list(1).len(), 100_000);
    cluster.drive(0, |node, _| _ = node.dismiss(client));
    cluster.run_for(PEER_TIMEOUT);
    assert_eq!(cluster.list(1), []);
    assert!(cluster.most_outputs < 1000 && cluster.traffic.len() < 2500);
}

#[test]
fn garbage_panics_nobody_and_a_restart_undoes_it() {
    for_seeds(50, |seed| {
        let mut cluster = Cluster::new(seed, 3, 3);
        race(&mut cluster, &[0, 1, 2]);
        let samples = cluster.traffic.clone();
        for _ in 0..500 {
            let (_, mut bytes) = cluster.random.choice(&samples).unwrap().clone();
            let index = cluster.random.usize(..bytes.len());
            match cluster.random.u8(..4) {
                0 => bytes.truncate(index),
                _ => bytes[index] = cluster.random.u8(..),
            }
            _ = (
                Request::decode(&bytes[index.min(bytes.len())..]),
                Response::decode(&bytes),
            );
            let host = cluster.random.usize(..2);
            cluster.drive(host, |node, now| node.receive(now, NodeId(2), &bytes));
            cluster.step();
        }
        cluster.start(2);
        cluster.run_for(PEER_TIMEOUT * 2);
        let client = cluster.client();
        assert!(matches!(
            cluster.call(0, client, set("fresh", Flags::OPEN)),
            Response::Entry(_)
        ));
        assert_eq!(holder(&mut cluster, 2, &"fresh".into()), Some(0));
    });
}
