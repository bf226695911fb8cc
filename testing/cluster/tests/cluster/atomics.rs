//! Atomics under contention and loss.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::thread;

use mbcf_lab::Link;
use mbcf_user::{Logic, PBox};

use crate::support::*;

#[test]
fn atomics_are_atomic_against_the_targets_own() {
    const ADDS: u64 = 4000;
    const BIT: u64 = 1 << 63;
    on_every_path(|Pair { sender, target, .. }| {
        let (region, done) = (target.export(8).unwrap(), AtomicBool::new(false));
        let (word, remote) = (region.atomic_u64(0), region.handle());
        let own_adds = thread::scope(|scope| {
            let owner = scope.spawn(|| {
                let running = std::iter::repeat_with(|| word.fetch_add(1, SeqCst));
                running.take_while(|_| !done.load(Relaxed)).count() as u64 + 1
            });
            let round = [
                PBox::add(remote, 1u64),
                PBox::logical(remote, Logic::Xor, BIT),
            ];
            let posted = (0..ADDS).try_for_each(|_| sender.post_chain(&round));
            let outcome = posted.and_then(|()| sender.fence());
            done.store(true, Relaxed);
            outcome.unwrap();
            owner.join().unwrap()
        });
        assert_eq!(word.load(SeqCst), own_adds + ADDS);
    });
}

#[test]
fn compare_and_swap_makes_a_lock_between_nodes() {
    on_every_path(|Pair { sender, target, .. }| {
        let region = target.export(16).unwrap();
        let (lock, count) = (region.handle(), region.handle().at(8));
        in_parallel([(sender, 1), (target, 2)], |(task, id)| {
            for _ in 0..30 {
                while task.compare_swap(lock, 0, id).unwrap() != 0 {
                    thread::yield_now();
                }
                let before = task.call(&PBox::read(count, 8)).unwrap().value();
                task.post(&PBox::write(count, before + 1)).unwrap();
                assert_eq!(task.swap(lock, 0).unwrap(), id);
            }
        });
        assert_eq!(region.atomic_u64(8).load(SeqCst), 60);
    });
}

#[test]
fn eight_tasks_reach_the_exact_total_at_30_percent_loss() {
    const EACH: u64 = 200;
    let cases = [Link::Ethernet, Link::Udp].map(|link| Via::BOTH.map(|via| (link, via)));
    in_parallel(cases.concat(), |(link, via)| {
        let cluster = Cluster::start(config(link).nodes(3).loss(30.0).offload(false));
        let counter = cluster.attach(3, via).export(8).unwrap();
        let add = PBox::fetch_add(counter.handle(), 1u64);
        let tickets = in_parallel(0..8, |n: u16| {
            let task = cluster.attach(1 + n % 2, Via::BOTH[usize::from(n / 4)]);
            let mut tickets = Vec::new();
            for _ in 0..10 {
                let started = Vec::from_iter((0..EACH / 10).map(|_| task.start(&add).unwrap()));
                tickets.extend(started.into_iter().map(|one| one.wait().unwrap().value()));
            }
            assert!(tickets.is_sorted());
            tickets
        });
        let mut tickets = tickets.concat();
        tickets.sort_unstable();
        assert!(tickets.into_iter().eq(0..8 * EACH));
        assert_eq!(counter.atomic_u64(0).load(SeqCst), 8 * EACH);
    });
}
