//! A client and a server, started by hand.

use std::fs::{self, File};
use std::process::{Child, Command, Stdio};

use mbcf_lab::{Config, Lab};
use serde_json::Value;

use crate::{MBCFCTL, assert_refused, ending_with, eventually, mbcfctl};

const LATENCIES: [&str; 7] = [
    "write-lat",
    "read-lat",
    "fadd-lat",
    "fifo-lat",
    "call-lat",
    "query-lat",
    "get-lat",
];
const BANDWIDTHS: [&str; 4] = ["write-bw", "read-bw", "logical-bw", "zbuf-bw"];

fn lab() -> Lab {
    Lab::start(Config::new(MBCFCTL).nodes(2)).unwrap()
}

fn bench(lab: &Lab, node: u16, arguments: &str) -> Command {
    let mut command = lab.command(node, "mbcfctl");
    command.arg("bench").args(arguments.split_whitespace());
    command
}

/// Killed when dropped.
struct Background(Child);

impl Background {
    fn spawn(command: &mut Command) -> Self {
        Self(command.stdout(Stdio::null()).spawn().unwrap())
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// Runs a short test against node 2, and checks that its figures agree with one another.
fn report(lab: &Lab, node: u16, test: &str, options: &str) -> Value {
    let arguments = format!("{test} --peer 2 --json --seconds 0.02 {options}");
    let (stdout, _) = ending_with(0, &mut bench(lab, node, &arguments));
    let report: Value = serde_json::from_str(&stdout).unwrap();
    let number = |name: &str| {
        report[name]
            .as_f64()
            .unwrap_or_else(|| panic!("no {name} in {report}"))
    };
    assert_eq!(report["test"], test);
    assert_eq!(report["direct"], options.contains("--direct"));
    if LATENCIES.contains(&test) {
        assert!(
            0.0 < number("median_us") && number("median_us") <= number("p99_us"),
            "{report}"
        );
    } else {
        let bytes_per_op = number("mb_per_s") * 1e6 / number("ops_per_s");
        assert_eq!(bytes_per_op.round(), number("size"), "{report}");
    }
    report
}

#[test]
fn every_test_reports_on_both_paths() {
    let lab = lab();
    // Nothing waits for a server, so a client meets first none and then a dead one.
    for path in ["", "--direct"] {
        let _server = Background::spawn(&mut bench(&lab, 2, &format!("serve {path}")));
        for test in LATENCIES.into_iter().chain(["write-rate"]) {
            assert_eq!(report(&lab, 1, test, path)["size"], 8);
        }
        for test in BANDWIDTHS {
            assert_eq!(report(&lab, 1, test, path)["size"], 1 << 20);
        }
    }
}

#[test]
fn odd_sizes_other_targets_and_the_same_node_work() {
    let lab = lab();
    let _server = Background::spawn(&mut bench(&lab, 2, "serve"));
    for test in [
        "write-lat",
        "read-lat",
        "fifo-lat",
        "write-rate",
        "write-bw",
        "read-bw",
    ] {
        assert_eq!(
            report(&lab, 1, test, "--size 65535 --direct")["size"],
            65535
        );
        assert_eq!(report(&lab, 2, test, "--size 3")["size"], 3);
    }
    report(&lab, 1, "fadd-lat", "--target computing");
    report(&lab, 1, "fadd-lat", "--target waiting");
    let (text, _) = ending_with(0, &mut bench(&lab, 1, "write-lat --peer 2 --seconds 0.02"));
    assert!(
        text.contains("µs") && text.contains("half a round trip"),
        "{text}"
    );
}

#[test]
fn a_dead_client_does_not_wedge_the_server() {
    let lab = lab();
    let log = lab.directory().join("server.log");
    let server = Background::spawn(bench(&lab, 2, "serve").stderr(File::create(&log).unwrap()));
    let regions = || {
        let maps = fs::read_to_string(format!("/proc/{}/maps", server.0.id()));
        maps.unwrap().matches("mbcf-region").count()
    };
    for (earlier, test) in ["write-lat", "fifo-lat", "read-lat"]
        .into_iter()
        .enumerate()
    {
        // Between clients it has only the FIFO for requests, and its entry in the directory.
        eventually(|| regions() == 2);
        let client = Background::spawn(&mut bench(
            &lab,
            1,
            &format!("{test} --peer 2 --seconds 600"),
        ));
        eventually(|| regions() == 4);
        drop(client);
        report(&lab, 1, test, "");
        let said = fs::read_to_string(&log).unwrap();
        assert_eq!(
            said.matches("gave up on a client").count(),
            earlier + 1,
            "{said}"
        );
    }
}

#[test]
fn a_missing_server_or_daemon_is_explained() {
    let lab = lab();
    let mut client = bench(&lab, 1, "read-lat --peer 2");
    assert_refused(1, &mut client, "run `mbcfctl bench serve` there");
    client.env("MBCF_SOCKET", lab.directory().join("nothing.sock"));
    assert_refused(3, &mut client, "start mbcfd");
}

#[test]
fn bad_arguments_name_their_cure() {
    let empty = tempfile::tempdir().unwrap();
    for (code, arguments, cure) in [
        (2, "bench", "Usage"),
        (2, "bench write-lat", "--peer <NODE>"),
        (2, "bench write-late --peer 2", "write-lat"),
        (2, "bench write-lat --peer 65536", "65535"),
        (2, "bench write-lat --peer 2 --seconds nan", "0.01 to 600"),
        (2, "bench write-lat --peer 2 --seconds 601", "0.01 to 600"),
        (1, "bench write-lat --peer 2 --size 0", "--size 1 to"),
        (
            1,
            "bench write-bw --peer 2 --size 268435457",
            "1 to 268435456",
        ),
        (1, "bench fifo-lat --peer 2 --size 65537", "1 to 65536"),
        (1, "bench fadd-lat --peer 2 --size 4", "--size 8"),
        (1, "bench zbuf-bw --peer 2 --size 12", "a multiple of 8"),
        (
            1,
            "bench fifo-lat --peer 2 --target computing",
            "leave out --target",
        ),
        (2, "bench compare --rounds 0", "1..=99"),
        (1, "bench compare --only nothing", "--list"),
        (1, "bench plot no/such.svg", "writable directory"),
        (2, "demo extra", "Usage"),
    ] {
        let mut command = mbcfctl(arguments);
        command
            .current_dir(&empty)
            .env("MBCF_SOCKET", "nothing.sock");
        assert_refused(code, &mut command, cure);
    }
}
