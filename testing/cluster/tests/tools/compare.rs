//! The commands that make their own labs.

use std::fs;
use std::process::Command;

use serde_json::Value;

use crate::{ending_with, mbcfctl};

#[test]
fn a_ratio_is_the_median_of_its_rounds_and_is_judged() {
    let arguments = "bench compare --only daemon/write-lat --rounds 3 --seconds 0.01 --json";
    let (stdout, _) = ending_with(0, &mut mbcfctl(arguments));
    let rows: Vec<Value> = serde_json::from_str(&stdout).unwrap();
    let peers: Vec<_> = rows.iter().map(|row| &row["peer"]).collect();
    assert_eq!(peers, ["spinning TCP", "TCP, stock control", "bare link"]);

    let row = &rows[0];
    let mut ratios: Vec<f64> = serde_json::from_value(row["ratios"].clone()).unwrap();
    ratios.sort_by(f64::total_cmp);
    // A round counts only if the peer has one with the cores as far apart.
    assert!((1..=3).contains(&ratios.len()));
    let ratio = row["ratio"].as_f64().unwrap();
    assert!((ratios[(ratios.len() - 1) / 2]..=ratios[ratios.len() / 2]).contains(&ratio));
    assert_eq!(row["target"]["at_most"], 1.15);
    assert_eq!(row["met"], ratio <= 1.15);
}

#[test]
fn the_table_has_figures_for_its_peers_and_names_a_missing_tool() {
    let cases = "direct/fadd-lat,frames/daemon/write-bw/udp,local/daemon/write-bw,idle";
    let mut command = mbcfctl("bench compare --rounds 1 --seconds 0.01 --only");
    let empty = tempfile::tempdir().unwrap();
    let (table, _) = ending_with(0, command.arg(cases).env("PATH", empty.path()));
    for (peer, after) in [
        ("UCX fadd", "ucx_perftest is not installed"),
        ("TCP with offload", "MB/s"),
        ("bare UDP", "MB/s"),
        ("memcpy", "MB/s"),
        ("idle", "% CPU"),
    ] {
        let rest = table.lines().find_map(|line| line.split_once(peer));
        assert!(
            rest.is_some_and(|(_, rest)| rest.contains(after)),
            "{table}"
        );
    }
}

#[test]
fn the_plot_has_a_point_for_each_size_of_each_line() {
    let directory = tempfile::tempdir().unwrap();
    let mut command = mbcfctl("bench plot plot.svg --rounds 1 --seconds 0.01");
    let (_, progress) = ending_with(0, command.current_dir(&directory));
    let svg = fs::read_to_string(directory.path().join("plot.svg")).unwrap();
    assert!(svg.starts_with("<svg") && svg.ends_with("</svg>\n") && !svg.contains("NaN"));
    assert_eq!(
        svg.matches("<circle").count(),
        3 * progress.matches(" bytes: ").count()
    );
}

#[test]
fn every_case_of_scale_runs_and_checks_its_data() {
    let arguments = "bench scale --nodes 6 --tasks 20 --rounds 1 --seconds 0.01 --json";
    let rows: Vec<Value> =
        serde_json::from_str(&ending_with(0, &mut mbcfctl(arguments)).0).unwrap();
    let mut names: Vec<_> = rows.iter().map(|row| &row["name"]).collect();
    names.dedup();
    let idle = ["idle-tasks/write-lat", "idle-tasks/write-rate"];
    let growth = ["operations/40000", "regions/200", "tasks/20"];
    assert_eq!(names, [&["all-to-all/6"][..], &idle, &growth].concat());
    assert!(rows.iter().all(|row| row["value"].as_f64() > Some(0.0)));
}

/// `mbcfctl bench mpi`, with the libraries that Cargo has built beside these tests.
fn bench_mpi(arguments: &str) -> Command {
    let mut command = mbcfctl(&format!("bench mpi --rounds 1 {arguments}"));
    let tests = std::env::current_exe().unwrap();
    command.env("MBCF_PROVIDER_DIR", tests.parent().unwrap());
    command
}

#[test]
fn mpi_has_a_row_for_each_path_of_each_chosen_case() {
    let cases = [
        "rate",
        "get",
        "ping-pong/16K",
        "allreduce/64K",
        "all-to-all/8",
    ];
    let mut command = bench_mpi("--seconds 0.01 --paths direct --json --only");
    let printed = ending_with(0, command.arg(cases.join(","))).0;
    let all: Value = serde_json::from_str(&printed).unwrap();
    let rows = all[0]["rows"].as_array().unwrap();
    let names: Vec<_> = rows
        .iter()
        .map(|row| row["name"].as_str().unwrap())
        .collect();
    let expected = cases.map(|case| ["direct", "tcp"].map(|path| format!("{case}/{path}")));
    assert_eq!(names, expected.as_flattened());
    assert_eq!(rows[0]["peer_value"], rows[1]["value"]);
    assert!(rows.iter().all(|row| row["value"].as_f64() > Some(0.0)));
}

#[test]
fn mpi_takes_a_programs_own_time_and_says_where_it_failed() {
    let script = r#"test "$MBCF_DIRECT" = 0 && exit 7; echo "took = ${MBCF_DIRECT:-4}e0 s""#;
    let mut command = bench_mpi("--nodes 1 --time-after took -- sh -c");
    let table = ending_with(1, command.arg(script)).0;
    let row = |name| table.lines().find(|line| line.starts_with(name)).unwrap();
    assert!(row("program/direct").contains("4.00 s   0.25"), "{table}");
    assert!(row("program/daemon").contains("exit status: 7"), "{table}");
}
