//! The posted barrier, which the engines carry forward.

use std::env;

use mbcf_lab::{Link, Signal};
use mbcf_user::{Error, Job};

use crate::support::child::{Child, Line};
use crate::support::*;

/// Five ranks need three rounds, two of which wait for the one before.
const RANKS: u16 = 5;

fn start_job(cluster: &Cluster, via: impl Fn(u16) -> Via) -> Vec<Child> {
    let start = |number: u16| {
        let mut command = cluster.command(number % 3 + 1, env::current_exe().unwrap());
        let direct = u8::from(via(number) == Via::Lane);
        command
            .env("MBCF_RANK", number.to_string())
            .env("MBCF_SIZE", RANKS.to_string());
        command
            .env("MBCF_JOB_SECRET", "the barrier's tests")
            .env("MBCF_DIRECT", direct.to_string());
        Child::spawn(command, rank)
    };
    (0..RANKS).map(start).collect()
}

/// Has each of the ranks make a call, all at once, and returns what they say of it.
fn ask(ranks: &[Child], call: &str) -> Vec<String> {
    ranks.iter().for_each(|rank| rank.line.say(call));
    ranks.iter().map(|rank| rank.line.hear()).collect()
}

#[track_caller]
fn assert_all(ranks: &[Child], call: &str, expected: &str) {
    assert_eq!(ask(ranks, call), vec![expected; ranks.len()], "{call}");
}

#[test]
fn a_posted_barrier_completes_with_no_further_call_and_not_before_the_last_rank() {
    let cluster = Cluster::start(config(Link::Ethernet).nodes(3).loss(10.0));
    let ranks = start_job(&cluster, |rank| Via::BOTH[usize::from(rank % 2)]);
    for late in 0..ranks.len() {
        let (before, rest) = ranks.split_at(late);
        let (last, after) = rest.split_at(1);
        for early in [before, after] {
            assert_all(early, "post", "ok");
        }
        std::thread::sleep(MOMENT);
        for early in [before, after] {
            assert_all(early, "look", "false");
        }
        assert_all(last, "post", "ok");
        eventually("all see the end", || ask(&ranks, "look") == ["true"; 5]);
        assert_all(&ranks, "wait", "ok");
    }
}

#[test]
fn daemons_carry_the_barrier_of_stopped_ranks_to_one_that_uses_the_plain_form() {
    let cluster = Cluster::start(config(Link::Udp).nodes(3).loss(10.0));
    let ranks = start_job(&cluster, |_| Via::Daemon);
    let (plain, posting) = ranks.split_at(1);
    assert_all(posting, "post", "ok");
    posting.iter().for_each(Child::stop);
    assert_all(plain, "pass", "ok");
    posting.iter().for_each(|rank| rank.signal(Signal::SIGCONT));
    assert_all(posting, "wait", "ok");
}

#[test]
fn calls_out_of_turn_are_refused_and_a_death_fails_the_wait_of_every_rank() {
    let cluster = Cluster::start(config(Link::Ethernet).nodes(3));
    let mut ranks = start_job(&cluster, |_| Via::Daemon);
    assert_all(&ranks, "wait", "invalid");
    let dying = ranks.remove(2);
    assert_all(&ranks, "post", "ok");
    assert_all(&ranks, "post", "invalid");
    assert_all(&ranks, "pass", "invalid");
    drop(dying);
    assert_all(&ranks, "wait", "lost 2");
    assert_all(&ranks, "post", "lost 2");
}

/// Makes the calls that it is told to.
#[test]
#[ignore = "a role"]
fn rank() {
    let Some(parent) = Line::to_parent() else {
        return;
    };
    let job = Job::join().unwrap();
    loop {
        let outcome = match &*parent.hear() {
            "post" => job.post_barrier(),
            "wait" => job.wait_barrier(),
            "pass" => job.barrier(),
            "look" => {
                parent.say(job.is_barrier_over());
                continue;
            }
            _ => return,
        };
        parent.say(match outcome {
            Ok(()) => "ok".into(),
            Err(Error::Invalid(_)) => "invalid".into(),
            Err(Error::RankLost(rank)) => format!("lost {rank}"),
            Err(other) => other.to_string(),
        });
    }
}
