//! The directory under races, loss, deaths, restarts and partitions.

use std::process::Stdio;
use std::sync::Barrier;
use std::thread;

use mbcf_lab::Lab;
use mbcf_user::dir::{Directory, Flags, Name, Refusal};
use mbcf_user::{Error, NodeId};
use nix::sys::signal::Signal;

use crate::rank::playing;
use crate::support::*;

#[test]
fn exactly_one_of_many_wins_each_key_under_loss() {
    let lab = Lab::start(config(4).loss(10.0)).unwrap();
    let rivals = [1, 1, 2, 2, 3, 3, 4, 4].map(|node| attach(&lab, node).directory());
    let names: Vec<Name> = (1..=10_u32)
        .flat_map(|id| [id.into(), u64::from(id).into(), id.to_string().into()])
        .collect();
    let start = Barrier::new(rivals.len());
    let race = |rival: &Directory| -> Vec<_> {
        let attempt = |name| {
            start.wait();
            rival.set(name, "", Flags::OPEN)
        };
        names.iter().map(attempt).collect()
    };
    let outcomes = thread::scope(|scope| {
        rivals
            .each_ref()
            .map(|rival| scope.spawn(|| race(rival)))
            .map(|racer| racer.join().unwrap())
    });
    for (index, name) in names.iter().enumerate() {
        let lost = outcomes
            .iter()
            .filter(|all| matches!(all[index], Err(Error::Directory(Refusal::Exists))));
        let won = outcomes.iter().filter(|all| all[index].is_ok());
        assert_eq!((won.count(), lost.count()), (1, rivals.len() - 1), "{name}");
    }
}

#[test]
fn entries_go_with_their_task_and_with_their_node() {
    let lab = impatient_lab(4);
    let [reader, closed, stopped, killed] = [1, 2, 3, 4].map(|node| attach(&lab, node));
    let reader = reader.directory();
    for (task, name) in [
        (&closed, "closed"),
        (&stopped, "stopped"),
        (&killed, "killed"),
    ] {
        task.directory().insert(name, name).unwrap();
        assert_eq!(reader.get(name).unwrap(), name.as_bytes());
    }
    closed.close().unwrap();
    assert_eq!(refusal(reader.get("closed")), Refusal::NotFound);
    lab.stop_daemon(3, Signal::SIGTERM).unwrap();
    lab.stop_daemon(4, Signal::SIGKILL).unwrap();
    assert!(matches!(
        killed.directory().get("closed"),
        Err(Error::DaemonGone)
    ));
    eventually(|| reader.list().unwrap().is_empty());
    for name in ["closed", "stopped", "killed"] {
        reader.insert(name, "mine").unwrap();
    }
}

#[test]
fn a_stopped_process_keeps_its_entries_readable_and_a_killed_one_frees_them() {
    let lab = lab(2);
    let reader = attach(&lab, 1).directory();
    let mut owner = lab
        .command(2, "env")
        .args(playing("owner"))
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    reader.wait_entry("owned", HANG).unwrap();
    signal(&owner, Signal::SIGSTOP);
    assert_eq!(reader.get("owned").unwrap(), b"still here");
    owner.kill().unwrap();
    owner.wait().unwrap();
    eventually(|| reader.insert("owned", "mine now").is_ok());
    assert_eq!(reader.get("owned").unwrap(), b"mine now");
}

#[test]
fn a_restarted_node_learns_the_entries_and_the_ids_that_are_in_use() {
    let lab = lab(2);
    let owner = attach(&lab, 1).directory();
    // Half of node 2's 4-byte IDs, so that a generator which ignored them could not be lucky.
    let taken = |id: u64| id.is_multiple_of(2);
    for id in (0x2_0000..0x3_0000_u32).filter(|id| taken((*id).into())) {
        owner.set(id, "", Flags::empty()).unwrap();
    }
    owner.insert("name", "old").unwrap();
    lab.stop_daemon(2, Signal::SIGKILL).unwrap();
    lab.start_daemon(2).unwrap();

    let newcomer = attach(&lab, 2).directory();
    assert_eq!(refusal(newcomer.insert("name", "new")), Refusal::Exists);
    assert_eq!(newcomer.get("name").unwrap(), b"old");
    for _ in 0..100 {
        assert!(!taken(
            newcomer
                .set(Name::NEW_U4, "", Flags::empty())
                .unwrap()
                .id()
                .unwrap()
        ));
    }
}

#[test]
fn when_a_partition_heals_the_older_owner_stays_and_the_other_is_told() {
    let lab = impatient_lab(3);
    let [older, witness, younger] = [1, 2, 3].map(|node| attach(&lab, node).directory());
    older.insert("crown", "older").unwrap();
    lab.set_link_up(3, false).unwrap();
    younger.insert("crown", "younger").unwrap();
    younger.insert("other", "kept").unwrap();
    assert_eq!(younger.get("crown").unwrap(), b"younger");
    assert_eq!(witness.get("crown").unwrap(), b"older");

    lab.set_link_up(3, true).unwrap();
    eventually(|| {
        younger
            .query("crown")
            .is_ok_and(|entry| entry.node == NodeId(1))
    });
    assert_eq!(refusal(younger.stop("crown")), Refusal::Lost);
    assert_eq!(younger.take_lost().unwrap(), Some("crown".into()));
    assert_eq!(
        (younger.take_lost().unwrap(), older.take_lost().unwrap()),
        (None, None)
    );
    assert_eq!(younger.get("crown").unwrap(), b"older");
    assert_eq!(witness.wait("other", HANG).unwrap(), b"kept");
}

#[test]
fn a_late_joiner_learns_100_000_entries_and_sees_them_go() {
    let lab = lab(2);
    lab.stop_daemon(2, Signal::SIGTERM).unwrap();
    // Restarted, so that it has never heard of node 2.
    lab.stop_daemon(1, Signal::SIGTERM).unwrap();
    lab.start_daemon(1).unwrap();
    let owner = attach(&lab, 1);
    for index in 0..100_000 {
        owner
            .directory()
            .insert(format!("{index:06}"), &index.to_string())
            .unwrap();
    }
    lab.start_daemon(2).unwrap();
    let late = attach(&lab, 2).directory();
    assert_eq!(late.get("099999").unwrap(), b"99999");
    let names = late.list().unwrap().into_iter().map(|entry| entry.name);
    assert!(names.eq((0..100_000).map(|index| Name::from(format!("{index:06}")))));
    owner.close().unwrap();
    eventually(|| late.list().unwrap().is_empty());
}
