//! Ranks meeting and passing barriers, under each launcher.

use std::process::{Child, Command, Stdio};

use mbcf_lab::{Lab, Link};
use mbcf_user::{Error, Fault, Job, PBox};

use crate::rank::{lines, playing};
use crate::support::*;

fn run(lab: &Lab, options: &[&str], part: &str) -> String {
    stdout(
        lab.command(1, MBCFCTL)
            .arg("run")
            .args(options)
            .args(playing(part))
            .output()
            .unwrap(),
    )
}

/// One rank, as a launcher other than ours would start it.
fn by_hand(lab: &Lab, node: u16, variables: &[(&str, &str)], part: &str) -> Child {
    let mut command = lab.command(node, "env");
    command.args(playing(part)).envs(variables.iter().copied());
    command.stdout(Stdio::piped()).spawn().unwrap()
}

fn said(rank: Child) -> String {
    lines(&stdout(rank.wait_with_output().unwrap())).concat()
}

#[test]
fn ranks_go_round_the_nodes_and_a_barrier_completes_their_writes_under_loss() {
    let lab = Lab::start(config(3).loss(3.0)).unwrap();
    let expected: Vec<_> = (0..7)
        .map(|rank| format!("{rank}/7 node {} daemon", rank % 3 + 1))
        .collect();
    assert_eq!(
        lines(&run(&lab, &["-n", "7", "--no-direct"], "exchange")),
        expected
    );
}

#[test]
fn ranks_can_have_direct_lanes_on_chosen_nodes() {
    let output = run(
        &lab(3),
        &["-n", "3", "--direct", "--hosts", "node3,2"],
        "exchange",
    );
    assert_eq!(
        lines(&output),
        ["0/3 node 3 lane", "1/3 node 2 lane", "2/3 node 3 lane"]
    );
}

#[test]
fn outside_a_lab_the_ranks_use_this_nodes_daemon() {
    let lab = lab(2);
    let mut command = Command::new(MBCFCTL);
    command
        .env("MBCF_SOCKET", lab.socket(2))
        .env_remove("MBCF_LAB")
        .args(["run", "-n", "2", "--no-direct"]);
    let output = stdout(command.args(playing("exchange")).output().unwrap());
    assert_eq!(lines(&output), ["0/2 node 2 daemon", "1/2 node 2 daemon"]);
}

#[test]
fn each_job_has_its_own_key_and_leaves_nothing_in_the_directory() {
    let lab = lab(2);
    let [first, second] = [(); 2].map(|()| run(&lab, &["-n", "2"], "key"));
    let (first, second) = (lines(&first), lines(&second));
    assert!(first[0] == first[1] && second[0] == second[1] && first[0] != second[0]);
    assert_eq!(attach(&lab, 1).directory().list().unwrap(), []);
}

#[test]
fn a_barrier_fails_in_every_rank_when_one_has_gone() {
    assert_eq!(lines(&run(&lab(3), &["-n", "6"], "desertion")), ["lost"; 5]);
}

#[test]
fn a_barrier_out_of_turn_leaves_failures_to_the_next_fence() {
    let lab = lab(1);
    let job = Job::join_with(&options(&lab, 1)).unwrap();
    let (task, region) = (job.task(), job.task().export(8).unwrap());
    job.post_barrier().unwrap();
    task.post(&PBox::write(region.handle().at(8), 1_u8))
        .unwrap();
    for outcome in [job.barrier(), job.post_barrier()] {
        assert!(matches!(outcome, Err(Error::Invalid(_))), "{outcome:?}");
    }
    job.wait_barrier().unwrap();
    assert_eq!(fault(job.barrier()), Fault::OutOfRange);
}

#[test]
fn the_same_program_starts_under_mpirun() {
    let lab = lab(1);
    let mut mpirun = lab.command(1, "mpirun");
    mpirun
        .args([
            "--allow-run-as-root",
            "--oversubscribe",
            "--bind-to",
            "none",
            "-n",
            "3",
        ])
        .env("TMPDIR", lab.directory());
    let output = stdout(mpirun.args(playing("exchange")).output().unwrap());
    assert_eq!(
        lines(&output),
        [
            "0/3 node 1 daemon",
            "1/3 node 1 daemon",
            "2/3 node 1 daemon"
        ]
    );
}

#[test]
fn two_slurm_steps_meet_in_any_order_and_keep_apart() {
    let lab = lab(2);
    let start = |step, rank, node| {
        let variables = [
            ("SLURM_JOB_ID", "7"),
            ("SLURM_STEP_ID", step),
            ("SLURM_PROCID", rank),
            ("SLURM_STEP_NUM_TASKS", "2"),
        ];
        by_hand(&lab, node, &variables, "key")
    };
    let [a1, b0, b1, a0] = [
        start("0", "1", 1),
        start("1", "0", 1),
        start("1", "1", 2),
        start("0", "0", 2),
    ]
    .map(said);
    assert!(a0 == a1 && b0 == b1 && a0 != b0);
}

#[test]
fn a_job_without_a_secret_keeps_the_one_it_makes_under_its_users_own_key() {
    let lab = Lab::start(config(1).link(Link::Loopback)).unwrap();
    let start = |rank| by_hand(&lab, 1, &[("PMI_RANK", rank), ("PMI_SIZE", "2")], "join");
    let (first, directory) = (start("0"), attach(&lab, 1).directory());
    eventually(|| directory.list().unwrap().len() == 2);
    let [rank, secret] = directory.list().unwrap().try_into().unwrap();
    assert_eq!(rank.contents, None);
    assert!(
        secret
            .name
            .to_string()
            .starts_with(&format!("\"~{}/", nix::unistd::geteuid()))
    );
    assert_eq!([start("1"), first].map(said), ["2"; 2]);
}

#[test]
fn a_bad_or_incomplete_launch_gets_a_clear_error() {
    let lab = lab(1);
    let join = |variables: &[_]| said(by_hand(&lab, 1, variables, "join"));
    assert_eq!(join(&[]), "1");
    assert!(join(&[("MBCF_RANK", "2"), ("MBCF_SIZE", "2")]).contains("from 0 to 1"));
    assert!(join(&[("MBCF_SIZE", "2")]).contains("set both"));
    assert!(
        join(&[
            ("MBCF_RANK", "0"),
            ("MBCF_SIZE", "2"),
            ("MBCF_JOIN_TIMEOUT", "1")
        ])
        .contains("rank 1 has not joined")
    );
}

#[test]
fn a_forked_child_knows_its_parents_global_name() {
    assert_eq!(said(by_hand(&lab(1), 1, &[], "parent")), "true");
}
