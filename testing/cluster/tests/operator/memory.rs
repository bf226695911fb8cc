//! `export`, `read`, `write` and the atomics.

use std::fs::{self, File};

use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::*;

#[test]
fn a_published_region_is_written_and_read_from_another_node() {
    let lab = lab(2);
    let (owner, exported) = export(&lab, 2, "scratch --size 3M");
    assert_eq!(
        (&exported["bytes"], exported.get("handle")),
        (&json!(3 << 20), None)
    );
    let (file, mut random) = (lab.directory().join("data"), fastrand::Rng::with_seed(1));
    let bytes: Vec<u8> = (0..(3 << 20) - 5).map(|_| random.u8(..)).collect();
    fs::write(&file, &bytes).unwrap();

    text(&lab, 1, "write scratch hello --wait 30s");
    succeeds(ctl(&lab, 1, "write scratch -o 5").stdin(File::open(&file).unwrap()));
    let all = || ctl(&lab, 1, "read scratch").output().unwrap().stdout;
    assert!(all() == [b"hello", &bytes[..]].concat());
    fails(
        ctl(&lab, 1, "write scratch -o 6 --file").arg(&file),
        1,
        &["longer", "nothing was"],
    );
    assert!(all() == [b"hello", &bytes[..]].concat());
    assert_eq!(
        json(&lab, 1, "read scratch -o 1 -l 2"),
        json!({ "bytes": 2, "hex": "656c" })
    );
    assert_eq!(json(&lab, 1, "ping scratch -c 1 -W 30s")["answered"], 1);
    fails(
        &mut ctl(&lab, 1, "export scratch"),
        1,
        &["cannot publish \"scratch\""],
    );

    owner.signal(Signal::SIGINT);
    assert!(owner.end().success());
    fails(
        &mut ctl(&lab, 2, "read scratch"),
        1,
        &["nothing is published", "mbcfctl dir"],
    );
}

#[test]
fn atomics_act_on_exactly_their_word() {
    let lab = lab(2);
    let region = attach(&lab, 2).export(64).unwrap();
    let file = lab.directory().join("handle");
    fs::write(&file, format!("\u{feff}{}\r\n", region.handle())).unwrap();
    let on = |args: &str| args.replace('@', &format!("@{}", file.display()));
    for (args, printed) in [
        ("fetch-add @ 5", "0\n"),
        ("fetch-add @ -6", "5\n"),
        ("fetch-add @ 1 -w 1", "255\n"),
        ("swap @ 0x1b21 -o 8 -w 2", "0\n"),
        ("compare-swap @ 0x1b21 0x411b -o 8 -w 4", "6945\n"),
        ("write @ -o 63 --hex 7e", ""),
    ] {
        assert_eq!(text(&lab, 1, &on(args)), printed, "{args}");
    }
    let missed = ctl(&lab, 1, &on("compare-swap @ 1 2 -o 8"))
        .output()
        .unwrap();
    assert_eq!(
        (missed.status.code(), &missed.stdout[..]),
        (Some(5), &b"16667\n"[..])
    );
    assert_eq!(
        text(&lab, 1, &format!("read {} --dump", region.handle())),
        "00000000  00 ff ff ff ff ff ff ff 1b 41 00 00 00 00 00 00  |.........A......|
00000010  00 00 00 00 00 00 00 00 00 00 00 00 00 00 00 00  |................|
*
00000030  00 00 00 00 00 00 00 00 00 00 00 00 00 00 00 7e  |...............~|
"
    );
    fails(
        &mut ctl(&lab, 1, &on("swap @ 256 -w 1")),
        2,
        &["8 bits", "--width"],
    );
    fails(&mut ctl(&lab, 1, &on("swap @ 1 -o 60")), 1, &["do not fit"]);
    fails(&mut ctl(&lab, 1, &on("swap @ 1 -o 1")), 1, &["misaligned"]);
    let error = fails(
        &mut ctl(&lab, 1, "read mbcf:2:1001:c0ffee"),
        2,
        &["not a handle"],
    );
    assert!(!error.contains("c0ffee"));
}

#[test]
fn a_read_only_region_refuses_writes() {
    let lab = lab(1);
    let _owner = export(&lab, 1, "fixed --read-only --private --size 2");
    fails(&mut ctl(&lab, 1, "write fixed x"), 1, &["rights"]);
    assert_eq!(text(&lab, 1, "read fixed"), "\0\0");
}
