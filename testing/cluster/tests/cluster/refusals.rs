//! Bad input gets an error of its own, changes nothing, and can be sent again.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::thread;

use mbcf_lab::Link;
use mbcf_user::Fault::*;
use mbcf_user::{Error, Handle, Key, Logic, MAX_RECORD, NodeId, PBox, Rights, TaskId};

use crate::queues::status_word;
use crate::support::*;

#[test]
fn each_refusal_has_its_own_cause_and_changes_nothing() {
    const LEN: usize = 300_000;
    on_every_path(|Pair { sender, target, .. }| {
        let (region, own) = (target.export(LEN).unwrap(), sender.export(LEN).unwrap());
        region.write(64, &noise(1, LEN - 64));
        let (small, broken) = (
            region.fifo(64..192).unwrap(),
            region.fifo(192..320).unwrap(),
        );
        region.atomic_u64(192 + 24).store(1 << 40, Relaxed);
        let read_only = target.export_with(64, Rights::READ).unwrap();
        let write_only = target.export_with(64, Rights::WRITE).unwrap();
        let withdrawn = sender.export(8).unwrap().slice(..);

        let (at, end) = (region.handle(), region.handle().at(LEN));
        let forged = |task, key, addr| Handle::new(at.node(), TaskId(task), Key(key), addr, 8);
        let (task, key, ones) = (at.task().0, at.key().0, vec![0xff; LEN]);
        let cases = [
            (WrongKey, PBox::write(forged(task, !key, at.addr()), 1u8)),
            (WrongKey, PBox::nop(forged(task, !key, 0))),
            (
                NoSuchTask,
                PBox::read(forged(task ^ 1 << 20, key, at.addr()), 8),
            ),
            (NoSuchTask, PBox::nop(forged(40 << 24, key, 0))),
            (NoSuchTask, PBox::nop(forged(u32::MAX, key, 0))),
            (OutOfRange, PBox::write(forged(task, key, 0), 1u8)),
            (OutOfRange, PBox::write(forged(task, key, u64::MAX), 1u64)),
            (OutOfRange, PBox::read(forged(task, key, 1 << 63), 8)),
            (OutOfRange, PBox::write(at.at(LEN - 7), 1u64)),
            (OutOfRange, PBox::write(at.at(1), &ones)),
            (OutOfRange, PBox::write(at.at(1), own.slice(..))),
            (OutOfRange, PBox::read(at.at(1), LEN)),
            (OutOfRange, PBox::swap(at.at(8), &ones)),
            (OutOfRange, PBox::logical(at.at(1), Logic::Not, &ones)),
            (OutOfRange, PBox::write_flag(at, &ones, end, 1)),
            (OutOfRange, PBox::write_add(at.at(1), &ones, at, 1)),
            (OutOfRange, PBox::zbuf_pack(at, at.at(4), &ones)),
            (NoRights, PBox::write(read_only.handle(), 1u8)),
            (NoRights, PBox::read(write_only.handle(), 1)),
            (NoRights, PBox::add(write_only.handle(), 1u64)),
            (NoRights, PBox::write_add(at, &ones, write_only.handle(), 1)),
            (Misaligned, PBox::fetch_add(at.at(4), 1u64)),
            (Misaligned, PBox::swap_if_zero(at.at(1), 1u16)),
            (Misaligned, PBox::write_flag(at, &ones, at.at(2), 1)),
            (Misaligned, PBox::fifo(small.handle().at(8), 1u8)),
            (BadLength, PBox::fetch_add(at, &[1; 3])),
            (BadLength, PBox::swap_if_zero(at, &[1; 16])),
            (BadLength, PBox::zbuf_pack24(at, at.at(64), &[0xff; 12])),
            (
                BadLength,
                PBox::fifo(small.handle(), &ones[..MAX_RECORD + 1]),
            ),
            (TooLarge, PBox::fifo(small.handle(), &ones[..5000])),
            (NotInitialised, PBox::stream(at, 1u8)),
            (CorruptQueue, PBox::fifo(broken.handle(), 1u8)),
            (BadSignal, PBox::signal(at, 1u32)),
            (BadLocalAddress, PBox::write(at, withdrawn)),
            (BadLocalAddress, PBox::read_into(at, withdrawn)),
        ];
        let memory = || [&region, &read_only, &write_only, &own].map(|one| one.to_vec(..));
        let before = memory();
        for (cause, pbox) in cases {
            assert_eq!(fault(sender.call(&pbox)), cause, "{pbox} called");
            sender.post(&pbox).unwrap();
            assert_eq!(fault(sender.fence()), cause, "{pbox} posted");
            assert!(memory() == before, "{pbox} changed something");
        }
        assert_eq!(fault({ broken }.try_recv()), CorruptQueue);
        sender.write(at, &ones).unwrap();
        assert_same(&region.to_vec(..), &ones, "a good write afterwards");
    });
}

#[test]
fn status_words_hold_the_guides_values() {
    on_every_path(|Pair { sender, target, .. }| {
        let region = target.export(256).unwrap();
        let (at, end) = (region.handle(), region.handle().at(256));
        let nobody = Handle::new(at.node(), TaskId(at.task().0 ^ 1 << 20), at.key(), 16, 8);
        for (status, pbox) in [
            (-1, PBox::write_flag(at, 1u8, end, 1)),
            (-1, PBox::write(at, vec![0; 100_000])),
            (-2, PBox::logical(end, Logic::Or, 1u8)),
            (-1, PBox::swap_if_zero(at, &[1; 3])),
            (-2, PBox::fifo(at, 1u8)),
            (-2, PBox::fifo(at.at(4), 1u8)),
            (-2, PBox::fifo(nobody, 1u8)),
            (-2, PBox::signal(nobody, 1u8)),
        ] {
            assert_eq!(status_word(sender, &pbox), status, "{pbox}");
        }
    });
}

#[test]
fn a_failed_request_comes_back_and_can_be_sent_again() {
    on_every_path(|Pair { sender, target, .. }| {
        let (region, own) = (
            target.export(200_000).unwrap(),
            sender.export(5000).unwrap(),
        );
        let (remote, data) = (region.handle(), noise(2, 200_000));
        own.write(0, &data[..5000]);
        let resend = |pbox: PBox<'_>| {
            region.revoke().unwrap();
            sender.post(&pbox).unwrap();
            let Err(Error::Failed(failure)) = sender.fence() else {
                panic!("{pbox} reached a revoked region");
            };
            assert_eq!(failure.fault, OutOfRange);
            region.write(0, &vec![0; data.len()]);
            region.set_rights(Rights::all()).unwrap();
            failure.request
        };
        for len in [8, 300, MAX_RECORD] {
            sender
                .call(&resend(PBox::write(remote, &data[..len])))
                .unwrap();
            assert_same(&region.to_vec(..len), &data[..len], len);
        }
        sender
            .call(&resend(PBox::write(remote, own.slice(..))))
            .unwrap();
        assert_same(&region.to_vec(..5000), &data[..5000], "a slice");

        let add = resend(PBox::fetch_add(remote, 5u64));
        assert_eq!([0, 1].map(|_| sender.call(&add).unwrap().value()), [0, 5]);

        let long = resend(PBox::write(remote, &data));
        assert!(matches!(sender.call(&long), Err(Error::Invalid(_))));
        sender.call(&long.data(&data)).unwrap();
        assert_same(&region.to_vec(..), &data, "a long write");
    });
}

#[test]
fn nothing_lands_once_revoke_has_returned() {
    on_every_path(|Pair { sender, target, .. }| {
        let region = target.export(8).unwrap();
        let (remote, count) = (region.handle(), || region.atomic_u64(0).load(Acquire));
        thread::scope(|scope| {
            let adds = || (0..).take_while(|_| sender.fetch_add(remote, 1).is_ok());
            let adder = scope.spawn(move || adds().count() as u64);
            eventually("adds land", || count() > 10);
            region.revoke().unwrap();
            let at_revocation = count();
            assert_eq!(adder.join().unwrap(), at_revocation);
            assert_eq!(count(), at_revocation);
        });
        drop(region);
        let _successor = target.export(8).unwrap();
        assert_eq!(fault(sender.write(remote, 1u8)), OutOfRange);
    });
}

#[test]
fn calls_that_make_no_sense_are_refused_before_anything_is_sent() {
    let cluster = Cluster::start(config(Link::Ethernet));
    for path in &Path::NETWORK[..2] {
        let Pair { sender, target, .. } = cluster.pair(*path);
        let (region, own) = (target.export(8).unwrap(), sender.export(64).unwrap());
        let (remote, long) = (region.handle(), vec![0; MAX_RECORD + 1]);
        let export_at = |addr| sender.export_at(addr, 8, Rights::all()).map(drop);
        let outcomes = [
            sender.post(&PBox::write(remote, region.slice(..))),
            sender.post(&PBox::write_flag(remote, 1u8, own.handle(), 1)),
            sender.post(&PBox::read(remote, 8).result_into(own.slice(..4))),
            sender.post(&PBox::nop(remote).status_into(own.slice(1..))),
            sender.post(&PBox::nop(remote).data(1u8)),
            sender.try_post(&PBox::write(remote, &long)),
            sender.export(0).map(drop),
            export_at(0),
            export_at(100),
            export_at(own.addr()),
            export_at(1 << 63),
            export_at(u64::MAX - 4095),
            own.fifo(8..).map(drop),
            own.stream(..32).map(drop),
            sender.counts(8, mbcf_user::Class::Read).map(drop),
        ];
        for (case, outcome) in outcomes.iter().enumerate() {
            assert!(
                matches!(outcome, Err(Error::Invalid(_))),
                "{case}: {outcome:?}"
            );
        }
        assert!(matches!(sender.export(usize::MAX), Err(Error::Limit(_))));
        assert!(matches!(sender.fifo(usize::MAX), Err(Error::Limit(_))));
        let huge = sender.call(&PBox::read(remote, usize::MAX));
        assert!(matches!(huge, Err(Error::Limit(_))));
        assert_eq!(cluster.counter(2, "commands_served"), 0);
        let nowhere = Handle::new(NodeId(u32::MAX), remote.task(), remote.key(), 16, 8);
        assert_eq!(fault(sender.write(nowhere, 1u8)), Unreachable);
    }
}

#[test]
fn a_region_at_the_top_of_the_address_space_leaves_room_for_others() {
    let cluster = Cluster::start(config(Link::Ethernet).nodes(1));
    let task = cluster.attach(1, Via::Daemon);
    let top = task
        .export_at((1 << 63) - 8192, 4096, Rights::all())
        .unwrap();
    let other = task.export(1 << 20).unwrap();
    for region in [top, other] {
        assert_eq!(task.swap(region.handle(), 1).unwrap(), 0);
    }
}

#[test]
fn a_long_write_that_meets_a_revocation_is_partial_and_sets_no_flag() {
    const LEN: usize = 64 << 20;
    on_paths([Path::NETWORK[0], Path::NETWORK[1]], |pair| {
        // Too slow for the write to end first.
        let throttle = mbcf_lab::Throttle::new(8_000_000, 100_000);
        pair.cluster.throttle_from(1, Some(throttle)).unwrap();
        let (data, flag) = (vec![1; LEN], pair.target.export(4).unwrap());
        let region = pair.target.export(LEN).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| {
                eventually("it begins", || region.to_vec(..1) == [1]);
                region.revoke().unwrap();
            });
            let outcome = pair
                .sender
                .write_flag(region.handle(), &data, flag.handle(), 1);
            assert_eq!(fault(outcome).effect(), mbcf_user::Effect::Partial);
        });
        region.set_rights(Rights::all()).unwrap();
        pair.sender.write(region.handle(), &data[..70_000]).unwrap();
        assert_eq!(flag.atomic_u32(0).load(Acquire), 0);
    });
}
