//! Any length at any address.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::thread;

use mbcf_lab::Link;
use mbcf_user::{Fault, Fence, Logic, MAX_RECORD, PBox, Rights};

use crate::support::*;

/// Writes and reads back each length, from ordinary and from exported memory in turn. The bytes
/// on either side must stay as they were.
pub fn sweep(Pair { sender, target, .. }: &Pair<'_>, lengths: impl IntoIterator<Item = usize>) {
    const ROOM: usize = 1 << 20;
    let (region, own) = (target.export(ROOM).unwrap(), sender.export(ROOM).unwrap());
    let source = noise(1, ROOM);
    for (turn, len) in lengths.into_iter().enumerate() {
        let (at, data) = (1 + turn % 67, &source[turn..][..len]);
        let (remote, mut back) = (region.handle().at(at), vec![0; len]);
        let mut expected = region.to_vec(..at + len + 8);
        expected[at..][..len].copy_from_slice(data);
        // Lengths come in runs, so both kinds of memory meet every multiple of 4.
        if turn % 3 == 0 {
            own.write(3, data);
            sender.write(remote, own.slice(3..3 + len)).unwrap();
            let read = PBox::read_into(remote, own.slice(8..8 + len));
            sender.call(&read).unwrap();
            own.read(8, &mut back);
        } else {
            sender.write(remote, data).unwrap();
            sender.read(remote, &mut back).unwrap();
        }
        assert_same(&region.to_vec(..at + len + 8), &expected, ("write", len));
        assert_same(&back, data, ("read", len));
    }
}

/// Every length at which a payload could just fill one frame of `mtu` bytes, or two.
pub fn around_fragments(mtu: usize) -> impl Iterator<Item = usize> {
    (mtu - 140..mtu - 40).chain(2 * mtu - 290..2 * mtu - 110)
}

#[test]
fn lengths_around_fragment_boundaries_arrive_intact() {
    on_network_paths(|pair| sweep(pair, around_fragments(1500)));
}

#[test]
fn lengths_around_staging_boundaries_arrive_intact() {
    let edges = [256, 2048, 8192, MAX_RECORD, 2 * MAX_RECORD, 9 * MAX_RECORD];
    let around = edges.into_iter().flat_map(|edge| edge - 2..edge + 3);
    let lengths: Vec<_> = (0..70).chain(around).collect();
    on_every_path(|pair| sweep(pair, lengths.clone()));
}

#[test]
fn a_gibibyte_goes_in_one_operation() {
    const GIB: usize = 1 << 30;
    // A prime length, so that a misplaced piece of any usual size shows.
    let tile = noise(2, 1_000_003);
    let cluster = Cluster::start(config(Link::Ethernet).mtu(9000));
    let Pair { sender, target, .. } = cluster.pair(Path::NETWORK[2]);
    let region = target.export(GIB).unwrap();
    let mut buffer = vec![0; GIB];
    for piece in buffer.chunks_mut(tile.len()) {
        piece.copy_from_slice(&tile[..piece.len()]);
    }
    let reply = sender.call(&PBox::write(region.handle(), &buffer)).unwrap();
    assert_eq!(reply.status(), GIB as u32);
    drop(buffer);

    let own = sender.export(GIB).unwrap();
    let read = PBox::read_into(region.handle(), own.slice(..));
    sender.call(&read).unwrap();
    for at in (0..GIB).step_by(tile.len()) {
        let piece = own.to_vec(at..GIB.min(at + tile.len()));
        assert_same(&piece, &tile[..piece.len()], at);
    }
}

#[test]
fn addresses_above_4_gib_work_at_both_ends() {
    on_every_path(|Pair { sender, target, .. }| {
        let export = |task: &mbcf_user::Task, addr| task.export_at(addr, 8192, Rights::all());
        let own = export(sender, 1 << 62).unwrap();
        // The first lies across the boundary, and the second shares its low 32 bits.
        let regions = [(1 << 32) - 4096, (1 << 50) - 4096].map(|at| export(target, at).unwrap());
        for (seed, region) in (0..).zip(&regions) {
            let (remote, data) = (region.handle(), noise(seed, 8000));
            sender
                .write_flag(remote, &data, remote.at(8000), 5)
                .unwrap();
            assert_eq!(sender.fetch_add(remote.at(8000), 1).unwrap(), 5);
            let read = PBox::read_into(remote, own.slice(..8000)).status_into(own.slice(8000..));
            sender.call(&read).unwrap();
            assert_same(&own.to_vec(..8000), &data, seed);
            assert_eq!(own.atomic_u32(8000).load(Acquire), 1);
        }
        assert_same(&regions[0].to_vec(..8000), &noise(0, 8000), "the first");
    });
}

#[test]
fn long_operations_from_ordinary_memory_act_as_one() {
    const LEN: usize = 5 * MAX_RECORD + 12;
    on_every_path(|Pair { sender, target, .. }| {
        let region = target.export(LEN + 12).unwrap();
        let (remote, counter) = (region.handle(), region.handle().at(LEN + 4));
        let (first, second) = (noise(1, LEN), noise(2, LEN));
        let write = PBox::write_add(remote, &first, counter, 3);
        assert_eq!(sender.call(&write).unwrap().status(), LEN as u32);
        assert_eq!(region.atomic_u64(LEN + 4).load(Acquire), 3);
        let swapped = sender.start(&PBox::swap(remote, &second)).unwrap();
        assert_same(swapped.wait().unwrap().data(), &first, "SWAP");
        let xor = PBox::logical(remote, Logic::Xor, &second);
        sender.post(&xor).unwrap();
        sender.fence().unwrap();
        assert_same(&region.to_vec(..LEN), &vec![0; LEN], "XOR");
    });
}

#[test]
fn a_flag_is_seen_only_after_its_data() {
    const LEN: usize = 100_000;
    on_every_path(|Pair { sender, target, .. }| {
        let (inbox, credit) = (target.export(LEN + 4).unwrap(), sender.export(4).unwrap());
        thread::scope(|scope| {
            scope.spawn(|| {
                for round in 1..=10 {
                    let (to, data) = (inbox.handle(), vec![round as u8; LEN]);
                    let write = PBox::write_flag(to, data, to.at(LEN), round);
                    sender.post(&write).unwrap();
                    credit.wait_flag(0, round, HANG).unwrap();
                }
            });
            for round in 1..=10 {
                inbox.wait_flag(LEN, round, HANG).unwrap();
                assert_same(&inbox.to_vec(..LEN), &vec![round as u8; LEN], round);
                target.write(credit.handle(), round).unwrap();
            }
        });
    });
}

#[test]
fn exposed_heap_memory_is_served_and_given_back() {
    on_every_path(|Pair { sender, target, .. }| {
        let mut expected = noise(3, 70_001);
        let heap = expected.clone();
        let place = heap.as_ptr();
        let region = target.expose(heap, Rights::all()).unwrap();
        let remote = region.handle();
        let read = sender.call(&PBox::read(remote, expected.len())).unwrap();
        assert_same(read.data(), &expected, "read");
        sender.write(remote.at(69_996), b"hello").unwrap();
        expected[69_996..].copy_from_slice(b"hello");
        let heap = region.into_vec();
        assert_same(&heap, &expected, "given back");
        assert!(heap.as_ptr() == place || !target.is_direct());
        assert_eq!(fault(sender.write(remote, 0u8)), Fault::OutOfRange);
    });
}

#[test]
fn two_tasks_flooding_each_other_with_reads_finish() {
    const LEN: usize = 32 * 1024;
    on_every_path(|Pair { sender, target, .. }| {
        let regions = [sender, target].map(|task| task.export(2 * LEN).unwrap());
        regions[0].write(0, &noise(0, LEN));
        regions[1].write(0, &noise(1, LEN));
        thread::scope(|scope| {
            for (own, other) in [(0, 1), (1, 0)] {
                let (own, remote) = (&regions[own], regions[other].handle());
                scope.spawn(move || {
                    let read = PBox::read_into(remote, own.slice(LEN..));
                    (0..200).for_each(|_| own.task().post(&read).unwrap());
                    own.task().fence_on(Fence::ALL, HANG).unwrap();
                    assert_same(&own.to_vec(LEN..), &noise(other as u64, LEN), other);
                });
            }
        });
    });
}

#[test]
fn dropping_a_region_or_a_task_completes_its_operations_first() {
    on_every_path(|pair| {
        let (region, data) = (pair.target.export(1 << 20).unwrap(), noise(4, 500_000));
        let task = pair.cluster.attach(1, pair.path.sender);
        let own = task.expose(data.clone(), Rights::empty()).unwrap();
        let write = PBox::write(region.handle().at(8), own.slice(..));
        task.post(&write).unwrap();
        drop(own);
        assert_same(&region.to_vec(8..8 + data.len()), &data, "the write");
        (0..500).for_each(|_| task.post(&PBox::add(region.handle(), 1u64)).unwrap());
        drop(task);
        assert_eq!(region.atomic_u64(0).load(Relaxed), 500);
    });
}
