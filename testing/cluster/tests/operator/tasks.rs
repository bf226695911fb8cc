//! `tasks`, `stop`, `resume` and `evict`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use mbcf_user::{Error, Fault, Handle, Rights};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::support::*;

#[test]
fn a_task_is_listed_with_its_regions_and_its_key_only_on_request() {
    let lab = lab(1);
    for direct in [false, true] {
        let task = attach_via(&lab, 1, direct);
        let regions = [
            task.export(4096).unwrap(),
            task.export_with(10, Rights::READ).unwrap(),
        ];
        let (id, key) = (
            task.id().to_string(),
            format!("{:08x}", task.renew_key().unwrap().0),
        );
        let listed = row(&json(&lab, 1, "tasks"), "task", id.as_str()).unwrap();
        assert_eq!(
            (&listed["lane"], &listed["pid"]),
            (&json!(u8::from(direct)), &json!(std::process::id()))
        );
        assert_eq!(
            (&listed["regions"], &listed["exported_bytes"]),
            (&json!(2), &json!(4106))
        );
        for args in [
            "tasks",
            "tasks --json",
            &format!("tasks {id}"),
            &format!("tasks {id} --json"),
        ] {
            assert!(!text(&lab, 1, args).contains(&key), "{args}");
            assert!(
                text(&lab, 1, &format!("{args} --keys")).contains(&key),
                "{args}"
            );
        }
        let second = &json(&lab, 1, &format!("tasks {id} --keys"))[1];
        assert_eq!(second["handle"], regions[1].handle().to_string());
        assert_eq!(second["rights"], json!(["read"]));
    }
    fails(
        &mut ctl(&lab, 1, "tasks abc"),
        1,
        &["no task abc", "mbcfctl tasks"],
    );
}

#[test]
fn a_task_is_stopped_resumed_and_evicted_on_either_path() {
    let lab = lab(2);
    for direct in [false, true] {
        let (owner, sender) = (attach_via(&lab, 1, direct), attach(&lab, 2));
        let (region, id) = (owner.export(8).unwrap(), owner.id());
        owner.directory().publish("word", region.handle()).unwrap();
        let add = || sender.fetch_add(region.handle(), 1);

        assert_eq!(json(&lab, 1, &format!("stop {id}"))["state"], "stopped");
        assert_eq!(fault(add()), Fault::Stopped);
        assert_eq!(json(&lab, 1, &format!("resume {id}"))["state"], "running");
        assert_eq!(add().unwrap(), 0);
        let keeper = row(&json(&lab, 1, "tasks"), "keeper", true).unwrap();
        let stop_keeper = format!("stop {}", keeper["task"].as_str().unwrap());
        fails(&mut ctl(&lab, 1, &stop_keeper), 1, &["cannot be stopped"]);

        assert_eq!(json(&lab, 1, &format!("evict {id}"))["state"], "evicted");
        eventually(|| matches!(owner.sleep(HANG / 1000), Err(Error::DaemonGone)));
        assert!(add().is_err());
        eventually(|| sender.directory().lookup("word").is_err());
        _ = owner.close();
        eventually(|| json(&lab, 1, "tasks") == json!([]));
        assert!(lab.daemon_log(1).contains(&format!("evicted task {id}")));
    }
}

#[test]
fn a_suspended_lane_holds_nothing_up_and_keeps_its_lane_until_it_lets_go() {
    let lab = lab(2);
    let (owner, exported) = export(&lab, 1, "--direct");
    let at: Handle = exported["handle"].as_str().unwrap().parse().unwrap();
    let state = || row(&json(&lab, 1, "tasks"), "lane", 1).unwrap()["state"].clone();
    owner.signal(Signal::SIGSTOP);
    eventually(|| state() == "suspended");
    assert!(text(&lab, 1, &format!("stop {}", at.task())).contains("when its process runs"));
    owner.signal(Signal::SIGCONT);
    eventually(|| state() == "stopped");

    owner.signal(Signal::SIGSTOP);
    eventually(|| state() == "suspended");
    text(&lab, 1, &format!("evict {}", at.task()));
    assert_eq!(fault(attach(&lab, 2).fetch_add(at, 1)), Fault::NoSuchTask);
    assert_eq!(attach_via(&lab, 1, true).id().lane().0, 2);
    owner.signal(Signal::SIGCONT);
    assert_eq!(owner.end().code(), Some(1));
    eventually(|| json(&lab, 1, "tasks") == json!([]));
}

#[test]
#[ignore = "acts as other users"]
fn needs_root_a_user_neither_learns_anothers_key_nor_acts_on_its_task() {
    let (lab, public) = (lab(1), tempfile::tempdir().unwrap());
    let program = public.path().join("mbcfctl");
    succeeds(Command::new("cp").arg(MBCFCTL).arg(&program));
    for directory in [public.path(), lab.directory()] {
        fs::set_permissions(directory, PermissionsExt::from_mode(0o755)).unwrap();
    }
    let user = |uid, args: &str| {
        let mut command = Command::new(&program);
        command
            .uid(uid)
            .gid(uid)
            .env("MBCF_SOCKET", lab.socket(1))
            .args(args.split(' '));
        command
    };
    let (_owner, handle) = Running::ready(&mut user(4001, "export mine --private --keys"));
    let at: Handle = handle.parse().unwrap();
    let (id, key) = (at.task(), format!("{:08x}", at.key().0));
    let lane = attach_via(&lab, 1, true);

    let seen = succeeds(&mut user(4002, "tasks --keys --json"));
    assert!(
        seen.contains(&id.to_string()) && !seen.contains("\"key\""),
        "{seen}"
    );
    for command in ["tasks", "stop", "resume", "evict"] {
        for task in [id, lane.id()] {
            fails(
                &mut user(4002, &format!("{command} {task}")),
                4,
                &["belongs to user"],
            );
        }
    }
    fails(&mut user(4002, "read mine"), 1, &["nothing is published"]);
    fails(&mut user(4002, "export --direct"), 4, &["--direct-group"]);

    assert!(succeeds(&mut user(4001, "tasks --keys")).contains(&key));
    assert!(succeeds(&mut user(4001, &format!("stop {id}"))).contains("stopped"));
    assert!(succeeds(&mut user(4001, &format!("resume {id}"))).contains("running"));
    text(&lab, 1, &format!("stop {id}"));
    fails(&mut user(4001, &format!("resume {id}")), 4, &["ask root"]);
    text(&lab, 1, &format!("resume {id}"));
    assert_eq!(succeeds(&mut user(4001, "fetch-add mine 1")), "0\n");
}
