//! Floods, full FIFOs and peers that go.

use std::time::Duration;

use mbcf_lab::{Link, Signal};
use mbcf_match::{Envelope, Error, Pattern};

use crate::ends::{Endpoint, Ends};
use crate::support::{Cluster, HANG, MOMENT, Path, Via, assert_same, config, eventually, noise};

/// The last message is received first, so its header must pass all those that the peer cannot hold.
#[test]
fn two_ends_that_flood_each_other_lose_nothing_and_hold_little() {
    const COUNT: usize = 600;
    const LEN: usize = 8000;
    const LIMIT: u64 = 1 << 20;
    let cluster = Cluster::start(config(Link::Ethernet).mtu(9000).loss(1.0));
    for path in &Path::NETWORK[..2] {
        let Ends { sender, target } = Ends::open(&cluster.pair(*path));
        let flood = |mut endpoint: Endpoint, peer| {
            endpoint.set_unexpected_limit(LIMIT as usize);
            for number in 0..COUNT {
                endpoint.send(
                    peer,
                    Envelope::tag(number as u64),
                    noise(number as u64, LEN),
                    COUNT,
                );
            }
            for number in [COUNT - 1].into_iter().chain(0..COUNT - 1) {
                endpoint.receive(Pattern::tag(number as u64), vec![0; LEN], number);
                if number == COUNT - 1 {
                    endpoint
                        .wait_for(HANG, |token| *token == number)
                        .unwrap()
                        .outcome
                        .unwrap();
                }
            }
            for _ in 1..2 * COUNT {
                let done = endpoint.wait(HANG).unwrap();
                done.outcome.unwrap();
                if done.token < COUNT {
                    assert_same(
                        &done.buffer.into_vec(),
                        &noise(done.token as u64, LEN),
                        done.token,
                    );
                }
            }
            let held = endpoint.counters().unexpected_peak;
            assert!((LIMIT..LIMIT + (600 << 10)).contains(&held), "{held}");
            endpoint
        };
        let (to_target, to_sender) = (target.address(), sender.address());
        std::thread::scope(|scope| {
            let other = scope.spawn(|| flood(target, to_sender));
            _ = (flood(sender, to_target), other.join().unwrap());
        });
    }
}

#[test]
fn more_senders_than_the_fifo_holds_keep_their_order() {
    const COUNT: u64 = 100;
    let cluster = Cluster::start(config(Link::Ethernet));
    let mut target = Endpoint::open(&cluster.attach(2, Via::Daemon)).unwrap();
    let open = |_| Endpoint::open(&cluster.attach(1, Via::Daemon)).unwrap();
    let mut senders: Vec<_> = (0..7).map(open).collect();
    // Mixed lengths let a short record in after a long one has been refused.
    let bytes = |number| noise(number, if number % 2 == 0 { 12_000 } else { 10 });
    for sender in &mut senders {
        (0..COUNT)
            .for_each(|number| sender.send(target.address(), Envelope::tag(0), bytes(number), 0));
    }
    eventually("a record is repeated", || {
        senders.iter_mut().for_each(|sender| _ = sender.progress());
        senders
            .iter()
            .any(|sender| sender.counters().records_repeated > 0)
    });
    for source in senders.iter().map(Endpoint::address).collect::<Vec<_>>() {
        for number in 0..COUNT {
            target.receive(Pattern::tag(0).from(source), vec![0; 12_000], 0);
            eventually("the message arrives", || {
                senders.iter_mut().for_each(|sender| _ = sender.progress());
                let done = target.wait(Duration::ZERO);
                done.map(|done| {
                    assert_same(&done.buffer.into_vec()[..done.len], &bytes(number), number)
                })
                .is_some()
            });
        }
    }
}

#[test]
fn receives_from_any_source_follow_the_order_of_arrival() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let task = cluster.attach(1, Via::Daemon);
    let [mut target, first, second] = [(); 3].map(|()| Endpoint::open(&task).unwrap());
    let (mut senders, turns) = ([first, second], [1, 0, 0, 1, 0]);
    for turn in turns {
        senders[turn]
            .try_send(target.address(), Envelope::untagged(), &[])
            .unwrap();
    }
    task.fence().unwrap();
    for turn in turns {
        target.receive(Pattern::untagged(), vec![], 0);
        assert_eq!(
            target.wait(HANG).unwrap().message.unwrap().source,
            senders[turn].address()
        );
    }
}

#[test]
fn a_peer_that_closes_fails_what_waits_for_it_but_not_what_it_sent() {
    let cluster = Cluster::start(config(Link::Ethernet));
    for path in [Path::NETWORK[0], Path::NETWORK[1], Path::ONE_NODE[2]] {
        let pair = cluster.pair(path);
        let Ends {
            mut sender,
            mut target,
        } = Ends::open(&pair);
        let (peer, own) = (sender.address(), target.address());
        sender
            .try_send(own, Envelope::tag(1), b"last words")
            .unwrap();
        target.send(peer, Envelope::tag(0), vec![0; 300_000], 0);
        target.receive(Pattern::tag(2).from(peer), vec![0; 100_000], 0);
        assert!(target.wait(MOMENT).is_none());
        drop(sender);
        for _ in 0..2 {
            assert!(matches!(
                target.wait(HANG).unwrap().outcome,
                Err(Error::PeerGone(_))
            ));
        }
        target.receive(Pattern::tag(1).from(peer), vec![0; 10], 0);
        assert_eq!(target.wait(HANG).unwrap().buffer.into_vec(), b"last words");
    }
}

#[test]
fn a_killed_daemon_fails_receives_on_both_nodes() {
    for path in &Path::NETWORK[..2] {
        let cluster = Cluster::with_peer_timeout(Link::Ethernet, "1s");
        let Ends {
            mut sender,
            mut target,
        } = Ends::open(&cluster.pair(*path));
        sender.receive(Pattern::tag(0).from(target.address()), vec![], 0);
        target.receive(Pattern::tag(0), vec![], 0);
        cluster.stop_daemon(2, Signal::SIGKILL).unwrap();
        assert!(matches!(
            target.wait(HANG).unwrap().outcome,
            Err(Error::Task(_))
        ));
        assert!(matches!(
            sender.wait(HANG).unwrap().outcome,
            Err(Error::PeerGone(_))
        ));
    }
}

#[test]
fn a_record_that_is_not_ours_is_ignored() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let pair = cluster.pair(Path::NETWORK[0]);
    let mut ends = Ends::open(&pair);
    let fifo = ends.target.address().to_string().parse().unwrap();
    for len in [1, 39, 40, 200] {
        pair.sender
            .call(&mbcf_user::PBox::fifo(fifo, noise(9, len)))
            .unwrap();
    }
    ends.sender
        .try_send(ends.target.address(), Envelope::tag(3), b"ours")
        .unwrap();
    assert_eq!(ends.until(|ends| ends.target.probe(Pattern::tag(3))).len, 4);
}
