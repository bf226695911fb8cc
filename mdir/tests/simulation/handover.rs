//! Entries that go from one task to another.

use mbcf_proto::{NodeId, TaskId};
use mdir::{Change, Client, Flags, Name, Party, Refusal, Request, Response};

use crate::cluster::{Cluster, PEER_TIMEOUT, set};
use crate::{SECOND, for_seeds, holder, some_name};

const HOSTS: usize = 4;

/// The task that every client of the simulation stands for.
const TASK: TaskId = TaskId(1);

type Owner = (usize, Client);

fn party(host: usize) -> Party {
    let node = NodeId(host as u32);
    Party { node, task: TASK }
}

fn change_all(change: Change) -> Request {
    Request::Change { name: None, change }
}

fn name_successor(successor: Option<usize>) -> Request {
    change_all(Change::NameSuccessor(successor.map(party)))
}

fn inherit(giver: usize) -> Request {
    let (owner, giver) = (TASK, party(giver));
    Request::Inherit { owner, giver }
}

fn expect(owner: TaskId, giver: usize, count: u32) -> Request {
    let giver = party(giver);
    Request::Expect {
        owner,
        giver,
        count,
    }
}

#[track_caller]
fn done(cluster: &mut Cluster, (host, client): Owner, request: Request) {
    assert_eq!(cluster.call(host, client, request), Response::Done);
}

/// A cluster whose host 0 has a key of some kind.
fn with_a_key(seed: u64) -> (Cluster, Name, Owner) {
    let mut cluster = Cluster::new(seed, HOSTS, HOSTS);
    (0..HOSTS).for_each(|host| _ = cluster.list(host));
    let (name, client) = (some_name(&mut cluster), cluster.client());
    cluster.call(0, client, set(&name, Flags::OPEN));
    (cluster, name, (0, client))
}

#[test]
fn no_rival_wins_a_key_that_goes_from_hand_to_hand() {
    for_seeds(300, |seed| {
        let (mut cluster, name, mut owner) = with_a_key(seed);
        let mut rivals = Vec::new();
        for _ in 0..4 {
            let successor = (cluster.random.usize(..HOSTS), cluster.client());
            for (who, request) in [
                (owner, name_successor(Some(successor.0))),
                (successor, expect(TASK, owner.0, 1)),
                (successor, inherit(owner.0)),
                (successor, change_all(Change::Lower(Flags::STOP))),
            ] {
                let (host, rival) = (cluster.random.usize(..HOSTS), cluster.client());
                cluster.ask(host, rival, set(&name, Flags::OPEN));
                rivals.push(rival);
                (0..cluster.random.u8(..3)).for_each(|_| cluster.step());
                done(&mut cluster, who, request);
            }
            cluster.drive(owner.0, |node, _| _ = node.dismiss(owner.1));
            owner = successor;
        }
        for rival in rivals {
            assert_eq!(cluster.answer(rival), Response::Refused(Refusal::Exists));
        }
        cluster.run_for(SECOND);
        (0..HOSTS).for_each(|host| assert_eq!(holder(&mut cluster, host, &name), Some(owner.0)));
    });
}

#[test]
fn a_giver_that_was_cut_off_yields_to_the_successor_of_its_successor() {
    for_seeds(100, |seed| {
        let (mut cluster, name, giver) = with_a_key(seed);
        let [first, second] = [1, 2].map(|host| (host, cluster.client()));
        done(&mut cluster, giver, name_successor(Some(1)));
        cluster.sides[0] = true;
        done(&mut cluster, first, inherit(0));
        done(&mut cluster, first, name_successor(Some(2)));
        done(&mut cluster, second, inherit(1));
        done(&mut cluster, second, change_all(Change::Lower(Flags::STOP)));
        cluster.drive(1, |node, _| _ = node.dismiss(first.1));
        cluster.run_for(PEER_TIMEOUT * 3);
        cluster.sides[0] = false;
        cluster.run_for(PEER_TIMEOUT);
        let lost = cluster.call(0, giver.1, Request::TakeLost);
        assert_eq!(lost, Response::Lost(name.clone()));
        (0..HOSTS).for_each(|host| assert_eq!(holder(&mut cluster, host, &name), Some(2)));
    });
}

#[test]
fn only_the_successor_inherits_and_only_while_it_is_named() {
    for_seeds(50, |seed| {
        let (mut cluster, name, giver) = with_a_key(seed);
        let host = cluster.random.usize(..HOSTS);
        let (successor, stranger) = ((host, cluster.client()), cluster.client());
        done(&mut cluster, successor, inherit(0));
        done(&mut cluster, giver, name_successor(Some(host)));
        let (owner, from) = (TaskId(2), party(0));
        let refusal = cluster.call(host, stranger, expect(owner, 0, 1));
        assert_eq!(refusal, Response::Refused(Refusal::NotFound));
        let theft = Request::Inherit { owner, giver: from };
        done(&mut cluster, (host, stranger), theft);
        done(&mut cluster, ((host + 1) % HOSTS, stranger), inherit(0));
        done(&mut cluster, giver, name_successor(None));
        done(&mut cluster, successor, inherit(0));
        for client in [successor.1, stranger] {
            let own = cluster.call(host, client, Request::ListOwn { after: None });
            assert_eq!(own, Response::Entries(Vec::new()));
        }
        done(&mut cluster, giver, change_all(Change::Delete));
        let fresh = cluster.call(host, stranger, set(&name, Flags::OPEN));
        assert!(matches!(fresh, Response::Entry(_)), "{fresh:?}");
    });
}

#[test]
fn an_successor_learns_beforehand_that_it_has_no_room() {
    const COUNT: u32 = 1000;
    let mut cluster = Cluster::new(1, 2, 1);
    cluster.user_limit = COUNT as usize;
    cluster.start(1);
    let [giver, successor] = [0, 1].map(|host| (host, cluster.client()));
    for id in 1..=COUNT {
        cluster.call(0, giver.1, set(id, Flags::PUBLIC));
    }
    done(&mut cluster, giver, name_successor(Some(1)));
    cluster.call(1, successor.1, set("one too many", Flags::OPEN));
    let refusal = cluster.call(1, successor.1, expect(TASK, 0, COUNT));
    assert_eq!(refusal, Response::Refused(Refusal::OverLimit));
    done(&mut cluster, successor, change_all(Change::Delete));
    done(&mut cluster, successor, expect(TASK, 0, COUNT));
    done(&mut cluster, successor, inherit(0));
    let owners = cluster.list(1).into_iter().map(|entry| entry.node);
    assert!(owners.eq([NodeId(1); COUNT as usize]));
}
