//! The options of a command, and chains.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::thread;

use mbcf_lab::Link;
use mbcf_user::{Error, Fault, PBox};

use crate::support::tap::contains;
use crate::support::*;

#[test]
fn a_chain_shares_one_frame() {
    on_network_paths(|pair| {
        let region = pair.target.export(4096).unwrap();
        pair.sender.call(&PBox::nop(region.handle())).unwrap();
        let tap = pair.cluster.tap(2);
        let texts: Vec<_> = (0..10).map(|n| format!("link {n:03}")).collect();
        let write = |(n, text)| PBox::write(region.handle().at(8 * n), text);
        let chain: Vec<_> = texts.iter().enumerate().map(write).collect();
        pair.sender.post_chain(&chain).unwrap();
        pair.sender.fence().unwrap();
        assert_eq!(region.to_vec(..80), texts.concat().as_bytes());
        let frame = &tap.frames_with(b"link 000")[0];
        assert!(frame.len() <= 1514);
        assert!(texts.iter().all(|text| contains(frame, text.as_bytes())));
    });
}

#[test]
fn a_long_chain_reaches_several_nodes() {
    const EACH: u64 = 1000;
    for link in [Link::Ethernet, Link::Udp] {
        let cluster = Cluster::start(config(link).nodes(3));
        let regions = [(1, Via::Lane), (2, Via::Daemon), (3, Via::Lane)]
            .map(|(node, via)| cluster.attach(node, via).export(8).unwrap());
        let round = regions
            .each_ref()
            .map(|to| PBox::fetch_add(to.handle(), 1u64));
        let chain: Vec<_> = (0..EACH).flat_map(|_| round.clone()).collect();
        for (before, via) in [0, EACH].into_iter().zip(Via::BOTH) {
            let started = cluster.attach(1, via).start_chain(&chain).unwrap();
            for (n, pending) in (0..).zip(started) {
                assert_eq!(pending.wait().unwrap().value(), before + n / 3);
            }
        }
    }
}

#[test]
fn a_chain_with_a_malformed_link_sends_nothing() {
    on_every_path(|Pair { sender, target, .. }| {
        let region = target.export(8).unwrap();
        let add = PBox::add(region.handle(), 1u64);
        let outcome = sender.post_chain(&[add.clone(), add.level(8)]);
        assert!(matches!(outcome, Err(Error::Invalid(_))));
        assert_eq!(sender.fetch_add(region.handle(), 0).unwrap(), 0);
    });
}

/// The guide's example spins on the word and makes no further call.
#[test]
fn a_status_word_is_zeroed_and_then_set_with_no_further_call() {
    on_every_path(|Pair { sender, target, .. }| {
        let (region, own) = (target.export(64).unwrap(), sender.export(4).unwrap());
        for (at, data, status) in [(0, "hello", 5), (0, "", 1), (60, "hello", -1)] {
            own.atomic_u32(0).store(77, Relaxed);
            let write = PBox::write(region.handle().at(at), data);
            sender.post(&write.status_into(own.slice(..))).unwrap();
            let word = || own.atomic_u32(0).load(Acquire).cast_signed();
            eventually("the status comes", || word() != 0);
            assert_eq!(word(), status);
        }
    });
}

#[test]
fn reply_on_failure_stores_only_a_failure() {
    on_every_path(|Pair { sender, target, .. }| {
        let (region, own) = (target.export(64).unwrap(), sender.export(4).unwrap());
        let status = |at| {
            let write = PBox::write(region.handle().at(at), 9u64).status_into(own.slice(..));
            sender.post(&write.reply_on_failure()).unwrap();
            let cause = sender.fence().err().and_then(|error| error.fault());
            (cause, own.atomic_u32(0).load(Acquire).cast_signed())
        };
        assert_eq!(status(64), (Some(Fault::OutOfRange), -1));
        assert_eq!(status(0), (None, 0));
        assert_eq!(region.atomic_u64(0).load(Acquire), 9);
    });
}

#[test]
fn only_task_wakeup_ends_a_sleep() {
    on_every_path(|Pair { sender, target, .. }| {
        let region = target.export(8).unwrap();
        let write = PBox::write(region.handle(), 1u64);
        sender.call(&write).unwrap();
        assert!(!target.sleep(MOMENT / 4).unwrap());
        thread::scope(|scope| {
            let sleeper = scope.spawn(|| target.sleep(HANG).unwrap());
            thread::sleep(MOMENT / 4);
            sender.post(&write.clone().wakeup()).unwrap();
            assert!(sleeper.join().unwrap());
        });
        sender.call(&write.wakeup()).unwrap();
        assert!(target.sleep(HANG).unwrap(), "one that came early counts");
        assert!(!target.sleep(MOMENT / 4).unwrap(), "and counts once");
    });
}

#[test]
fn no_flow_control_delivers_but_does_not_repeat_what_is_lost() {
    on_every_path(|pair| {
        let (sender, region) = (&pair.sender, pair.target.export(8).unwrap());
        let add = PBox::add(region.handle(), 1u64).no_flow_control();
        sender.call(&PBox::nop(region.handle())).unwrap();
        sender.call(&add).unwrap();
        eventually("it lands", || region.atomic_u64(0).load(Acquire) == 1);
        if pair.path.node == 2 {
            pair.cluster.set_loss(100.0).unwrap();
            sender.call(&add).unwrap();
            thread::sleep(MOMENT);
            pair.cluster.set_loss(0.0).unwrap();
            assert_eq!(sender.fetch_add(region.handle(), 0).unwrap(), 1);
        }
    });
}

#[test]
fn debug_disp_is_logged_by_both_daemons() {
    on_paths([Path::NETWORK[0]], |pair| {
        let region = pair.target.export(4096).unwrap();
        let write = PBox::write(region.handle().at(0xabc), b"hello");
        let logs = || [1, 2].map(|node| pair.cluster.daemon_log(node));
        pair.sender.call(&write).unwrap();
        assert!(!logs().concat().contains("DEBUG_DISP"));
        pair.sender.call(&write.debug()).unwrap();
        let addr = format!("{:#x}", region.addr() + 0xabc);
        let tells = |log: &String| log.contains("DEBUG_DISP") && log.contains(&addr);
        eventually("both log it", || logs().iter().all(tells));
    });
}
