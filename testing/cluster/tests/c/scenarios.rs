//! Runs the scenarios of `programs/`, and the example. The assertions are in the C.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use mbcf_lab::{Config, Lab, Link};
use mbcf_user::Options;
use nix::sys::signal::Signal;

use crate::compile::{Language, build, compiler, libraries, repository, stdout};

use mbcf_tests::MBCFCTL;

static PROGRAMS: LazyLock<[PathBuf; 4]> = LazyLock::new(|| {
    let files = fs::read_dir(repository("testing/cluster/tests/c/programs")).unwrap();
    let files = files.map(|file| file.unwrap().path());
    let sources: Vec<_> = files
        .filter(|path| path.extension().is_some_and(|kind| kind == "c"))
        .collect();
    build("scenarios", &sources)
});

fn config() -> Config {
    Config::new(MBCFCTL).nodes(2)
}

/// Pairs the builds with the values of `MBCF_DIRECT`, so that each language and each library runs
/// both through the daemon and on a lane.
fn on_both_paths(programs: &[PathBuf; 4]) -> impl Iterator<Item = (&Path, &str)> {
    let paths = programs.iter().map(PathBuf::as_path);
    paths
        .zip(["0", "0", "1", "1"])
        .inspect(|run| println!("{run:?}"))
}

fn job(lab: &Lab, ranks: &str, (program, direct): (&Path, &str)) -> Command {
    let mut command = lab.command(1, MBCFCTL);
    command.args(["run", "-n", ranks]);
    command.arg(if direct == "1" {
        "--direct"
    } else {
        "--no-direct"
    });
    command.arg(program);
    command
}

fn run_in_two_ranks(scenario: &str) {
    let runs = on_both_paths(&PROGRAMS);
    let lab = Lab::start(config()).unwrap();
    for run in runs {
        stdout(job(&lab, "2", run).arg(scenario).output().unwrap());
    }
}

macro_rules! scenarios {
    ($($name:ident),* $(,)?) => {$(
        #[test]
        fn $name() {
            run_in_two_ranks(stringify!($name));
        }
    )*};
}

scenarios! {
    blocking_calls, writes_and_reads, atomics, logic_and_pixels, long_data, chains, emb_counters,
    memory, threads, forks, exit_without_finalize,
    fifos, streams, enrolment,
    signal_types, signal_conditions, signal_masks, signal_unblocking, signal_resets,
    task_table, task_commands, wakeup,
    entries, ids, contents, global_names,
    bad_sends, bad_arguments, failures,
}

/// Runs a scenario in one rank on node 1 of each of two labs, and does what it asks for.
fn run_with_faults(scenario: &str, config: &Config) {
    let run = |(program, direct): (&Path, &str)| {
        let lab = Lab::start(config.clone()).unwrap();
        let target = Options::new().socket(lab.socket(2)).direct(false);
        let target = target.attach().unwrap().export(4).unwrap();
        let mut command = lab.command(1, program);
        command.arg(scenario).env("MBCF_DIRECT", direct);
        command.env("TARGET", target.handle().to_string());
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        for deed in BufReader::new(child.stdout.take().unwrap()).lines() {
            match deed.unwrap().as_str() {
                "kill" => lab.stop_daemon(1, Signal::SIGKILL).map(drop),
                "start" => lab.start_daemon(1),
                "cut" => lab.set_loss(100.0),
                "mend" => lab.set_loss(0.0),
                other => panic!("the scenario asks for {other:?}"),
            }
            .unwrap();
            writeln!(child.stdin.as_ref().unwrap()).unwrap();
        }
        stdout(child.wait_with_output().unwrap());
    };
    std::thread::scope(|scope| {
        for each in on_both_paths(&PROGRAMS).step_by(2) {
            scope.spawn(move || run(each));
        }
    });
}

#[test]
fn daemon_killed() {
    run_with_faults("daemon_killed", &config());
}

#[test]
fn losses() {
    run_with_faults("losses", &config().daemon_args(["--peer-timeout", "2s"]));
}

/// In any other lab, the daemons would take the program for root's.
#[test]
fn unprivileged() {
    let lab = Lab::start(config().link(Link::Loopback)).unwrap();
    for path in [lab.directory(), &lab.socket(1)] {
        fs::set_permissions(path, PermissionsExt::from_mode(0o777)).unwrap();
    }
    let mut command = lab.command(1, &PROGRAMS[0]);
    stdout(command.arg("unprivileged").output().unwrap());
}

#[test]
fn the_example_adds_up_its_ranks_and_names_a_missing_daemon() {
    let programs = build("ring", &[repository("examples/ring.c")]);
    let lab = Lab::start(config()).unwrap();
    for (run, (ranks, sum)) in on_both_paths(&programs).zip([(1, 0), (4, 6), (2, 1), (5, 10)]) {
        let printed = stdout(job(&lab, &ranks.to_string(), run).output().unwrap());
        assert_eq!(printed, format!("the ranks add up to {sum}\n"));
    }

    let mut alone = Command::new(&programs[0]);
    let output = alone.env("MBCF_SOCKET", lab.directory().join("none"));
    let output = output.output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("start mbcfd"));
}

#[test]
fn the_hash_table_finds_every_key_and_no_other() {
    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join("hash-table");
    let mut cc = compiler(Language::C);
    cc.arg(repository("examples/hash_table.c"))
        .arg("-o")
        .arg(&program);
    stdout(cc.args(["-lmbcf", "-L"]).arg(libraries()).output().unwrap());
    let needs = stdout(
        Command::new("readelf")
            .arg("-d")
            .arg(&program)
            .output()
            .unwrap(),
    );
    assert!(needs.contains("[libmbcf.so.1]"), "{needs}");

    let lab = Lab::start(config()).unwrap();
    for direct in ["0", "1"] {
        let mut job = job(&lab, "3", (&program, direct));
        let printed = stdout(job.env("LD_LIBRARY_PATH", libraries()).output().unwrap());
        assert_eq!(printed, "2400 of 2400 lookups are right\n");
    }
}
