//! The program that the tests start: this test binary again, playing one of these parts.

use std::env;
use std::ffi::OsString;
use std::sync::atomic::Ordering::Acquire;

use mbcf_user::dir::parent_gname;
use mbcf_user::{Error, Job, LogicalTask, Options, PBox, Task};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};

const PART: &str = "RANK_PART";

/// The command line of a process that plays `part`.
pub fn playing(part: &str) -> Vec<OsString> {
    let mut words = vec![
        "env".into(),
        format!("{PART}={part}").into(),
        env::current_exe().unwrap().into(),
    ];
    words.extend(
        [
            "--exact",
            "rank::play",
            "--ignored",
            "--nocapture",
            "--quiet",
        ]
        .map(Into::into),
    );
    words
}

/// What the ranks said, in order of rank.
pub fn lines(output: &str) -> Vec<&str> {
    let mut lines: Vec<_> = output
        .lines()
        .filter_map(|line| Some(line.split_once("said: ")?.1))
        .collect();
    lines.sort_unstable();
    lines
}

#[test]
#[ignore = "a role"]
fn play() {
    let said = match env::var(PART).unwrap().as_str() {
        "exchange" => exchange(&Job::join().unwrap()),
        "key" => format!("{:08x}", Job::join().unwrap().task().key().0),
        "desertion" => desertion(&Job::join().unwrap()),
        "join" => Job::join().map_or_else(|error| error.to_string(), |job| job.size().to_string()),
        "parent" => parent(),
        "owner" => owner(),
        other => panic!("there is no part {other:?}"),
    };
    println!("said: {said}");
}

/// Every rank posts to every other before each barrier, and finds all of it there afterwards.
fn exchange(job: &Job) -> String {
    let (task, rank, size) = (job.task(), job.rank(), job.size());
    let node_shm = task.export(8 * size).unwrap();
    job.barrier().unwrap();
    for round in 1..=20_u64 {
        for other in 0..size {
            let slot = task
                .handle_of(LogicalTask(other as u32), task.key(), node_shm.addr())
                .unwrap()
                .at(8 * rank);
            assert_eq!(
                slot.task(),
                job.at(other, node_shm.handle()).unwrap().task()
            );
            task.post(&PBox::write(slot, round)).unwrap();
        }
        job.barrier().unwrap();
        assert!((0..size).all(|other| node_shm.atomic_u64(8 * other).load(Acquire) == round));
        job.barrier().unwrap();
    }
    let path = if task.is_direct() { "lane" } else { "daemon" };
    format!("{rank}/{size} node {} {path}", task.node())
}

/// Rank 1 leaves with success, so no launcher steps in.
fn desertion(job: &Job) -> String {
    if job.rank() == 1 {
        std::process::exit(0);
    }
    match [job.barrier(), job.barrier()] {
        [Err(Error::RankLost(_)), Err(Error::RankLost(_))] => "lost".into(),
        other => format!("{other:?}"),
    }
}

/// Registers a name from a direct lane, and stays until it is killed.
fn owner() -> ! {
    let task = Options::new().direct(true).attach().unwrap();
    task.directory().insert("owned", "still here").unwrap();
    loop {
        std::thread::park();
    }
}

fn parent() -> String {
    let task = Task::attach().unwrap();
    let name = task.directory().gname_u4().unwrap();
    assert_eq!(parent_gname(), None);
    // SAFETY: the only other thread is the harness's, which waits and holds no lock.
    match unsafe { fork() }.unwrap() {
        ForkResult::Child => {
            let own = Task::attach().and_then(|task| task.directory().gname_u8());
            let inherited = task.directory().gname_u4();
            let is_right = own.is_ok()
                && matches!(inherited, Err(Error::Forked))
                && parent_gname() == Some(name.into());
            std::process::exit((!is_right).into());
        }
        ForkResult::Parent { child } => {
            (waitpid(child, None) == Ok(WaitStatus::Exited(child, 0))).to_string()
        }
    }
}
