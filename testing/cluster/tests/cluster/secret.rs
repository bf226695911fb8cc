//! Clusters with a secret.

use std::fs;
use std::process::Command;
use std::sync::atomic::Ordering::Acquire;

use mbcf_lab::{Link, Signal};
use mbcf_user::PBox;
use nix::sys::signal::kill;
use nix::unistd::Pid;
use serde_json::json;

use crate::model::all_at_once;
use crate::network_faults::carries_on;
use crate::support::tap::contains;
use crate::support::*;
use crate::wire::MARKER;

fn total(cluster: &Cluster, node: u16, counter: &str) -> u64 {
    cluster.report(node)["counters"][counter].as_u64().unwrap()
}

#[test]
fn every_path_works_under_loss_and_shows_neither_data_nor_keys() {
    in_parallel([Link::Ethernet, Link::Udp], |link| {
        let cluster = Cluster::start(config(link).secret(true).loss(2.0));
        let tap = cluster.tap(1);
        for path in Path::NETWORK {
            let pair = cluster.pair(path);
            all_at_once(&pair);
            let region = pair.target.export(8).unwrap();
            tap.frames();
            (0..5).for_each(|_| _ = pair.sender.swap(region.handle(), MARKER).unwrap());
            let (frames, task) = (tap.frames(), &pair.target);
            let [id, key] = [task.id().0, task.key().0].map(u32::to_le_bytes);
            assert!(frames.iter().any(|frame| contains(frame, &id)));
            assert!(
                !frames
                    .iter()
                    .any(|frame| contains(frame, &[id, key].concat()))
            );
            assert!(
                !frames
                    .iter()
                    .any(|frame| contains(frame, &MARKER.to_le_bytes()))
            );
        }
        all_at_once(&cluster.pair(Path::ONE_NODE[2]));
    });
}

#[test]
fn altered_and_replayed_frames_are_counted_and_change_nothing() {
    let cluster = Cluster::start(config(Link::Ethernet).secret(true));
    let (tap, Pair { sender, target, .. }) = (cluster.tap(1), cluster.pair(Path::NETWORK[0]));
    let region = target.export(8).unwrap();
    sender.fetch_add(region.handle(), 1).unwrap();
    sender
        .call(&PBox::add(region.handle(), 1_u64).no_flow_control())
        .unwrap();
    eventually("both land", || region.atomic_u64(0).load(Acquire) == 2);
    for mut frame in tap.frames().into_iter().filter(|frame| frame[11] == 1) {
        tap.inject(&frame);
        frame[40] ^= 1;
        tap.inject(&frame);
    }
    for counter in ["dropped_duplicate", "dropped_replayed", "dropped_forged"] {
        eventually(counter, || cluster.counter(2, counter) > 0);
    }
    assert_eq!(sender.fetch_add(region.handle(), 0).unwrap(), 2);
    assert_eq!(cluster.counter(2, "channels_opened"), 1);
}

/// Writes a node's secret file, and waits until the daemon has taken it or refused it.
fn reload(cluster: &Cluster, node: u16, lines: &[&str]) {
    let logged = || cluster.daemon_log(node).matches("secret").count();
    let (before, pid) = (logged(), cluster.daemon_pid(node).unwrap());
    fs::write(cluster.secret_file(node), lines.concat()).unwrap();
    kill(Pid::from_raw(pid as i32), Signal::SIGHUP).unwrap();
    eventually("the daemon reloads", || logged() > before);
}

#[test]
fn the_secret_is_rotated_under_checked_traffic() {
    in_parallel([Link::Ethernet, Link::Udp], |link| {
        let cluster = Cluster::start(config(link).secret(true).loss(1.0));
        let old = fs::read_to_string(cluster.secret_file(1)).unwrap();
        let keygen = Command::new(mbcf_tests::MBCFCTL).arg("keygen").output();
        let new = String::from_utf8(keygen.unwrap().stdout).unwrap();
        let (old, new) = (old.as_str(), new.as_str());
        let name = |line: &&str| line.split_whitespace().last().unwrap().to_owned();
        carries_on(&cluster, |cluster| {
            for lines in [&[old, new][..], &[new, old], &[new]] {
                for node in 1..=2 {
                    reload(cluster, node, lines);
                    let names = Vec::from_iter(lines.iter().map(name));
                    assert_eq!(cluster.report(node)["secrets"], json!(names));
                    std::thread::sleep(MOMENT);
                }
            }
            reload(cluster, 1, &[&new[1..]]);
        });
        assert!(
            cluster
                .daemon_log(1)
                .contains("the secrets stay as they were")
        );
        all_at_once(&cluster.pair(Path::NETWORK[1]));
        assert_eq!(total(&cluster, 1, "peers_lost"), 0);

        let before = total(&cluster, 1, "dropped_other_secret");
        reload(&cluster, 2, &[old]);
        eventually("the old secret is refused", || {
            total(&cluster, 1, "dropped_other_secret") > before
        });
    });
}
