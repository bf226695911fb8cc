//! Third-party copies: A, on node 1, orders them from B to C.

use std::sync::atomic::Ordering::Acquire;

use mbcf_lab::{Link, Signal};
use mbcf_user::{Effect, Error, Fault, Handle, Key, PBox, Rights};

use crate::support::*;

fn with_key(handle: Handle, key: Key) -> Handle {
    Handle::new(
        handle.node(),
        handle.task(),
        key,
        handle.addr(),
        handle.size(),
    )
}

#[test]
fn copies_land_whole_and_are_counted_once_under_loss() {
    for link in [Link::Ethernet, Link::Udp] {
        let cluster = Cluster::start(config(link).nodes(3).loss(10.0));
        let places = [(2, 3), (2, 2), (1, 3), (2, 1), (1, 1)];
        for (via, (from, to)) in places.iter().flat_map(|at| Via::BOTH.map(|via| (via, *at))) {
            let [a, b, c] = [1, from, to].map(|node| cluster.attach(node, via));
            let [source, landing] = [&b, &c].map(|task| task.export(1 << 18).unwrap());
            let (counter, copier) = (c.export(8).unwrap(), a.copier().unwrap());
            let bytes = noise(1, 1 << 18);
            source.write(0, &bytes);

            let (mut expected, mut copies, mut at) = (vec![0; 1 << 18], Vec::new(), 0);
            for len in [0, 1, 1400, 1500, 65_537, 100_000] {
                let (from, to) = (source.handle().at(at + 3), landing.handle().at(at));
                copies.push(copier.start(from, to, len, Some(counter.handle())).unwrap());
                expected[at..at + len].copy_from_slice(&bytes[at + 3..][..len]);
                at += len + 5;
            }
            // Nobody calls the library meanwhile.
            eventually("all are counted", || {
                counter.atomic_u64(0).load(Acquire) == 6
            });
            assert_same(&landing.to_vec(..), &expected, (link, via, from, to));
            copies.into_iter().for_each(|copy| copy.wait().unwrap());
            assert_eq!(counter.atomic_u64(0).load(Acquire), 6);
        }
    }
}

#[test]
fn a_copy_between_stopped_processes_does_not_pass_through_its_orderer() {
    let cluster = Cluster::start(config(Link::Ethernet).nodes(3).loss(5.0));
    let [(b, from), (c, to)] = [2, 3].map(|node| cluster.exporter(node, Via::Daemon));
    let (bytes, checker) = (noise(2, 1 << 20), cluster.attach(2, Via::Daemon));
    checker.write(from, &bytes).unwrap();
    b.stop();
    c.stop();

    let copier = cluster.attach(1, Via::Daemon).copier().unwrap();
    copier.copy(from, to, bytes.len()).unwrap();
    assert!(cluster.counter(1, "bytes_received") < bytes.len() as u64 / 10);
    let landed = checker.call(&PBox::read(to, bytes.len())).unwrap();
    assert_same(landed.data(), &bytes, "the copy");
}

#[test]
fn a_copy_needs_both_keys_and_both_rights_and_a_refused_one_changes_nothing() {
    let cluster = Cluster::start(config(Link::Ethernet).nodes(3).loss(5.0));
    for via in Via::BOTH {
        let [a, b, c] = [1, 2, 3].map(|node| cluster.attach(node, via));
        let [source, landing] = [&b, &c].map(|task| task.export(8192).unwrap());
        let unreadable = b.export_with(8192, Rights::WRITE).unwrap();
        let unwritable = c.export_with(8192, Rights::READ).unwrap();
        let only_from_b = c.export_to(source.handle(), 8192, Rights::all()).unwrap();
        let only_for_c = b.export_to(landing.handle(), 8192, Rights::all()).unwrap();
        for region in [&source, &unreadable, &only_for_c] {
            region.write(0, &[7; 8192]);
        }
        let (from, to, copier) = (source.handle(), landing.handle(), a.copier().unwrap());
        for (from, to, notify, expected) in [
            (with_key(from, Key(!b.key().0)), to, None, Fault::WrongKey),
            (from, with_key(to, Key(!c.key().0)), None, Fault::WrongKey),
            (unreadable.handle(), to, None, Fault::NoRights),
            (from, unwritable.handle(), None, Fault::NoRights),
            (from, to, Some(unwritable.handle()), Fault::NoRights),
            (from.at(1), to, None, Fault::OutOfRange),
            (from, to.at(1), None, Fault::OutOfRange),
            // The orderer gains nothing from what B and C allow each other.
            (from, only_from_b.handle(), None, Fault::OutOfRange),
            (only_for_c.handle(), to, None, Fault::OutOfRange),
        ] {
            let outcome = copier
                .start(from, to, 8192, notify)
                .and_then(|copy| copy.wait());
            assert_eq!(fault(outcome), expected, "{via:?}");
        }
        for region in [&landing, &unwritable, &only_from_b] {
            assert_eq!(region.to_vec(..), [0; 8192]);
        }
        let elsewhere = copier.start(from, to, 8, Some(from));
        assert!(matches!(elsewhere, Err(Error::Invalid(_))));
        b.fence().expect("B hears nothing of other tasks' failures");
    }
}

#[test]
fn a_source_with_its_hands_full_refuses_and_one_that_dies_is_reported() {
    let cluster = Cluster::start(config(Link::Ethernet).nodes(3));
    let (b, from) = cluster.exporter(2, Via::Daemon);
    let (c, to) = cluster.exporter(3, Via::Lane);
    c.stop();
    let copier = cluster.attach(1, Via::Daemon).copier().unwrap();
    let start = || copier.start(from, to, 8, None);
    let copies: Vec<_> = (0..256).map(|_| start().unwrap()).collect();
    assert_eq!(fault(start()), Fault::Overloaded);

    b.signal(Signal::SIGKILL);
    let mut copies = copies.into_iter();
    assert_eq!(
        fault(copies.next().unwrap().wait()).effect(),
        Effect::Unknown
    );
    // Each would take a fifth of a second to give up on.
    std::mem::forget(copies);
}
