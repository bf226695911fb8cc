//! Runs each example in a lab, through the daemons and on direct lanes. `ring.c` is tested with
//! the C interface.

use std::collections::HashSet;
use std::fs;
use std::io::Cursor;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use mbcf_lab::{Config, Lab};

const RAYTRACE: &str = env!("CARGO_BIN_EXE_raytrace");

/// The values of `MBCF_DIRECT`.
const PATHS: [&str; 2] = ["0", "1"];

/// Cargo builds only this package's programs for its tests, but puts all in one directory.
fn lab() -> Lab {
    let mbcfctl = Path::new(RAYTRACE).with_file_name("mbcfctl");
    assert!(
        mbcfctl.exists(),
        "run `cargo test --workspace`, which builds mbcfctl"
    );
    Lab::start(Config::new(mbcfctl).nodes(3)).unwrap()
}

/// Prepares a program on a node, to be ended if it hangs.
fn on(lab: &Lab, node: u16, direct: &str, program: &str) -> Command {
    let mut command = lab.command(node, "timeout");
    command.args(["60", program]).env("MBCF_DIRECT", direct);
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

fn job(lab: &Lab, ranks: &str, direct: &str, program: &str) -> Command {
    let mut command = on(lab, 1, direct, "mbcfctl");
    command.args(["run", "-n", ranks]);
    let path = if direct == "1" {
        "--direct"
    } else {
        "--no-direct"
    };
    command.args([path, program]);
    command
}

/// What it printed, sorted.
#[track_caller]
fn lines(child: Child) -> Vec<String> {
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let text = String::from_utf8(output.stdout).unwrap();
    let mut lines: Vec<_> = text.lines().map(String::from).collect();
    lines.sort();
    lines
}

#[track_caller]
fn assert_three_ranks_print(program: &str, expected: &[&str]) {
    let lab = lab();
    for direct in PATHS {
        assert_eq!(
            lines(job(&lab, "3", direct, program).spawn().unwrap()),
            expected
        );
    }
}

#[test]
fn hello_greets_each_rank() {
    let expected = [
        "rank 0 has greeted 2 others",
        "rank 1 on node 2: hello from node 1",
        "rank 2 on node 3: hello from node 1",
    ];
    assert_three_ranks_print(env!("CARGO_BIN_EXE_hello"), &expected);
}

#[test]
fn the_counter_loses_no_count() {
    let expected = ["300 by FETCH_ADD, 300 under the lock"];
    assert_three_ranks_print(env!("CARGO_BIN_EXE_counter"), &expected);
}

#[test]
fn the_handler_answers_each_caller() {
    let expected = [
        "rank 0: 10 squared is 100",
        "rank 1: 11 squared is 121",
        "rank 2: 12 squared is 144",
    ];
    assert_three_ranks_print(env!("CARGO_BIN_EXE_signal"), &expected);
}

#[test]
fn one_tokio_thread_asks_and_answers() {
    // 100 × 101 × 201 / 6
    let expected = [
        "rank 0: rank 1's squares add up to 338350",
        "rank 1: rank 2's squares add up to 338350",
        "rank 2: rank 0's squares add up to 338350",
    ];
    assert_three_ranks_print(env!("CARGO_BIN_EXE_tokio-squares"), &expected);
}

#[test]
fn the_calls_are_answered() {
    let expected = ["rank 1 sent 1000000 LINES", "rank 2 sent 2000000 LINES"];
    assert_three_ranks_print(env!("CARGO_BIN_EXE_calls"), &expected);
}

#[test]
fn each_rank_draws_a_ticket_of_its_own() {
    let expected = [
        "ticket 1 of a sum of 6; heard in the same order: true",
        "ticket 2 of a sum of 6; heard in the same order: true",
        "ticket 3 of a sum of 6; heard in the same order: true",
    ];
    assert_three_ranks_print(env!("CARGO_BIN_EXE_tickets"), &expected);
}

#[test]
fn the_suspended_flow_holds_all_until_the_other_has_ended() {
    let expected = [
        "5000 held for rank 1",
        "rank 1 has 5000 in order",
        "rank 2 has 5000 in order",
    ];
    assert_three_ranks_print(env!("CARGO_BIN_EXE_flow"), &expected);
}

#[test]
fn the_region_is_for_one_rank_until_it_is_revoked() {
    let expected = [
        r#"rank 0 was told of bytes 7..16, and has "quiet, then loud""#,
        "rank 1 is refused after the revocation",
        "rank 2 has the key, and is refused",
    ];
    assert_three_ranks_print(env!("CARGO_BIN_EXE_exclusive"), &expected);
}

#[test]
fn copy_brings_the_greeting_of_one_rank_to_another() {
    let expected = [
        "rank 0 has ordered a copy",
        "rank 2 has \"hello from rank 1\"",
    ];
    assert_three_ranks_print(env!("CARGO_BIN_EXE_copy"), &expected);
}

#[test]
fn overlap_finds_the_write_from_before_the_barrier() {
    let expected = [
        "rank 0 has summed 500000500000, and has heard from rank 2",
        "rank 1 has summed 500000500000, and has heard from rank 0",
        "rank 2 has summed 500000500000, and has heard from rank 1",
    ];
    assert_three_ranks_print(env!("CARGO_BIN_EXE_overlap"), &expected);
}

#[test]
fn the_moved_task_has_every_record_and_count() {
    let expected = [
        "left node 1 after 300 records",
        "on node 2: 1000 records, and a count of 1000",
    ];
    assert_three_ranks_print(env!("CARGO_BIN_EXE_migrate"), &expected);
}

#[test]
fn workers_find_the_queue_before_or_after_its_boss_starts() {
    for direct in PATHS {
        let lab = lab();
        let start = |node, role: &[&str]| {
            let mut command = on(&lab, node, direct, env!("CARGO_BIN_EXE_work-queue"));
            command.args(role).spawn().unwrap()
        };
        let all = [
            start(2, &["worker"]),
            start(1, &["boss", "2"]),
            start(3, &["worker"]),
        ];
        assert_eq!(all.map(lines).concat(), ["78498 primes below 1000000"]);
    }
}

#[test]
fn the_sharded_cache_outlives_a_server() {
    for direct in PATHS {
        let lab = lab();
        let start = |node, role| {
            let mut command = on(&lab, node, direct, env!("CARGO_BIN_EXE_sharded-cache"));
            command.arg(role).spawn().unwrap()
        };
        let servers = [1, 2, 3].map(|node| start(node, "server"));
        let expected = [
            "300 are right on the 2 that are left",
            "300 values are in 600 entries on 3 servers",
        ];
        assert_eq!(lines(start(1, "client")), expected);
        // That ends the two that are left.
        drop(lab);
        for mut server in servers {
            server.wait().unwrap();
        }
    }
}

#[test]
fn the_ray_tracers_ranks_draw_the_picture_of_one_process() {
    let lab = lab();
    let draw = |command: &mut Command| {
        let path = lab.directory().join("picture.png");
        lines(command.arg(&path).args(["--width", "96"]).spawn().unwrap());
        let picture = fs::read(&path).unwrap();
        fs::remove_file(path).unwrap();
        picture
    };
    let alone = draw(Command::new(RAYTRACE).arg("--alone"));
    let mut reader = png::Decoder::new(Cursor::new(&alone)).read_info().unwrap();
    let mut pixels = vec![0; 96 * 48 * 3];
    let frame = reader.next_frame(&mut pixels).unwrap();
    assert_eq!((frame.width, frame.height), (96, 48));
    assert!(pixels.chunks(3).collect::<HashSet<_>>().len() > 1000);

    lab.set_loss(2.0).unwrap();
    for (ranks, direct) in [("1", "0"), ("2", "1"), ("4", "0"), ("5", "1")] {
        let together = draw(&mut job(&lab, ranks, direct, RAYTRACE));
        assert!(together == alone, "{ranks} ranks, MBCF_DIRECT={direct}");
    }
}

#[test]
fn the_ray_tracer_shows_its_progress_on_a_terminal() {
    let lab = lab();
    let line = r#"mbcfctl run -n 3 "$RAYTRACE" /dev/null --width 16"#;
    let mut script = on(&lab, 1, "0", "script");
    script
        .args(["-qec", line, "/dev/null"])
        .stdin(Stdio::null());
    script.envs([
        ("RAYTRACE", RAYTRACE),
        ("TERM", "xterm"),
        ("SHELL", "/bin/sh"),
    ]);
    let shown = lines(script.env_remove("NO_COLOR").spawn().unwrap()).concat();
    assert!(shown.contains("█ 100%"), "{shown:?}");
}

#[test]
fn a_picture_that_cannot_be_saved_ends_the_job() {
    let lab = lab();
    let mut command = job(&lab, "3", "0", RAYTRACE);
    let output = command.arg("/dev/null/picture.png").output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot write"));
}
