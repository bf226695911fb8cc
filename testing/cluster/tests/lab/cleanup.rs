//! However a lab ends, its processes and files go with it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use mbcf_lab::{Link, Signal};
use nix::sys::signal::{kill, killpg};
use nix::unistd::Pid;

use crate::{config, lab_script, start, stdout_of};

/// Leaves an orphan that is deaf to polite signals, and then waits.
const LITTER: &str = r#"
    orphan=$(trap '' HUP INT TERM; sleep 600 >/dev/null 2>&1 & echo $!)
    echo "$MBCF_LAB"; echo $orphan; echo $$
    exec sleep 600"#;

/// What a run of [`LITTER`] would leave behind.
struct Litter {
    directory: PathBuf,
    pids: Vec<String>,
}

impl Litter {
    fn spawn(command: &mut Command) -> (Child, Self) {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap())
            .lines()
            .map(Result::unwrap);
        let litter = Self {
            directory: lines.next().unwrap().into(),
            pids: lines.take(2).collect(),
        };
        assert!(litter.directory.is_dir());
        assert_eq!(litter.running(), 2);
        (child, litter)
    }

    fn running(&self) -> usize {
        let stat = |pid| fs::read_to_string(format!("/proc/{pid}/stat")).ok();
        self.pids
            .iter()
            .filter_map(stat)
            .filter(|stat| !stat.contains(") Z "))
            .count()
    }

    fn assert_gone(&self) {
        assert_eq!(self.running(), 0);
        assert!(!self.directory.exists());
    }

    /// For when the owner cannot wait for the supervisor.
    fn assert_goes(&self) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while self.directory.exists() && Instant::now() < deadline {
            sleep(Duration::from_millis(10));
        }
        self.assert_gone();
    }
}

#[test]
fn dropping_a_lab_clears_it_and_no_other() {
    for link in [Link::Ethernet, Link::Loopback] {
        let [
            (lab, mut child, litter),
            (other_lab, mut other_child, other_litter),
        ] = [(); 2].map(|()| {
            let lab = start(config(2).link(link));
            let (child, litter) = Litter::spawn(lab.command(2, "sh").args(["-c", LITTER]));
            (lab, child, litter)
        });
        drop(lab);
        litter.assert_gone();
        assert_eq!(child.wait().unwrap().signal(), Some(libc::SIGTERM));
        assert_eq!(other_litter.running(), 2);
        drop(other_lab);
        other_child.wait().unwrap();
    }
}

#[test]
fn an_empty_environment_is_no_hiding_place() {
    let lab = start(config(2));
    let script = LITTER.replace("sleep 600", "env -i sleep 600");
    let (mut child, litter) = Litter::spawn(lab.command(1, "sh").args(["-c", &script]));
    drop(lab);
    litter.assert_gone();
    child.wait().unwrap();
}

#[test]
fn a_signal_to_the_owner_or_its_group_clears_the_lab() {
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGKILL] {
        for send in [kill::<Signal>, killpg::<Signal>] {
            let (mut owner, litter) = Litter::spawn(lab_script(&[], LITTER).process_group(0));
            send(Pid::from_raw(owner.id().cast_signed()), signal).unwrap();
            let status = owner.wait().unwrap();
            let cause = status.signal().or(status.code().map(|code| code - 128));
            assert_eq!(cause, Some(signal as i32));
            litter.assert_goes();
        }
    }
}

#[test]
fn sigterm_ends_a_lab_whose_command_ignores_it() {
    let (mut owner, litter) =
        Litter::spawn(&mut lab_script(&[], &format!("trap '' TERM; {LITTER}")));
    kill(Pid::from_raw(owner.id().cast_signed()), Signal::SIGTERM).unwrap();
    assert!(!owner.wait().unwrap().success());
    litter.assert_goes();
}

#[test]
fn a_lab_outlives_the_thread_that_started_it() {
    let lab = thread::spawn(|| start(config(2))).join().unwrap();
    lab.set_loss(1.0).unwrap();
    assert_eq!(stdout_of(lab.command(2, "uname").arg("-n")), "node2\n");
}

#[test]
fn shared_memory_is_the_labs_own_and_goes_with_it() {
    let outside = tempfile::tempdir_in("/dev/shm").unwrap();
    fs::write(outside.path().join("input"), "kept").unwrap();
    let (lab, segment) = (start(config(2)), outside.path().with_extension("segment"));
    let copy = r#"cp "$0/input" "$1" && readlink "$MBCF_LAB/shm""#;
    let mut command = lab.command(1, "mbcfctl");
    command.args(["on", "1", "sh", "-c", copy]);
    command.arg(outside.path()).arg(&segment);
    let place = PathBuf::from(stdout_of(&mut command).trim());
    assert_eq!(stdout_of(lab.command(2, "cat").arg(&segment)), "kept");
    assert!(place.join(segment.file_name().unwrap()).exists() && !segment.exists());
    drop(lab);
    assert!(!place.parent().unwrap().exists() && outside.path().join("input").exists());
}
