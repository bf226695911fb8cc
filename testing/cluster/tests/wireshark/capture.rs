//! `lab --capture` itself.

use std::collections::HashSet;
use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, thread};

use mbcf_lab::{INTERFACE, Lab, Link};
use mbcf_proto::body::Item;
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType};
use nix::sys::stat::Mode;
use tempfile::NamedTempFile;

use crate::packet::{self, with_vlan_tag};
use crate::scenes::{HANG, attach, config, record};
use crate::{MBCFCTL, model};

const ROUND_VARIABLE: &str = "CAPTURE_TEST_ROUND";

/// A broadcast, a frame for a station that does not exist, and a tagged one.
fn frames_of(round: u8) -> [Vec<u8>; 3] {
    let to = |target: [u8; 6]| {
        [
            &target[..],
            &[2, 0, 0, 0, 0, round, 0x88, 0xb5],
            &[round; 50],
        ]
        .concat()
    };
    [to([0xff; 6]), to([2; 6]), with_vlan_tag(&to([0xff; 6]))]
}

#[test]
#[ignore = "a role"]
fn sender() {
    let Ok(round) = env::var(ROUND_VARIABLE) else {
        return;
    };
    let raw = socket::socket(
        AddressFamily::Packet,
        SockType::Raw,
        SockFlag::empty(),
        None,
    )
    .unwrap();
    let mut interfaces = nix::ifaddrs::getifaddrs()
        .unwrap()
        .filter(|one| one.interface_name == INTERFACE);
    let address = interfaces
        .find_map(|one| one.address?.as_link_addr().copied())
        .unwrap();
    for frame in frames_of(round.parse().unwrap()) {
        socket::sendto(raw.as_raw_fd(), &frame, &address, MsgFlags::empty()).unwrap();
    }
}

fn send_from(lab: &Lab, node: u16, round: u8) {
    let mut command = lab.command(node, env::current_exe().unwrap());
    command.args(["--exact", "capture::sender", "--ignored"]);
    let output = command
        .env(ROUND_VARIABLE, round.to_string())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn each_frame_is_there_once_even_if_it_is_lost_or_its_cable_is_new() {
    for nodes in [2, 3] {
        let file = NamedTempFile::new().unwrap();
        record(
            config(Link::Ethernet).nodes(nodes).daemons(false),
            file.path(),
            |lab| {
                send_from(lab, 1, 1);
                send_from(lab, 2, 2);
                lab.recreate_link(1).unwrap();
                lab.set_loss(100.0).unwrap();
                send_from(lab, 1, 3);
                send_from(lab, nodes, 4);
            },
        );
        let packets = packet::read(file.path())
            .unwrap()
            .into_iter()
            .map(|packet| packet.bytes);
        // The nodes' kernels may have things of their own to say.
        let mut seen: Vec<_> = packets
            .filter(|bytes| bytes[6..11] == [2, 0, 0, 0, 0])
            .collect();
        let mut sent: Vec<_> = (1..=4).flat_map(frames_of).collect();
        seen.sort();
        sent.sort();
        assert_eq!(seen, sent, "{nodes} nodes");
    }
}

#[test]
fn a_burst_is_there_whole() {
    const LEN: usize = 16 << 20;
    for link in [Link::Ethernet, Link::Udp] {
        let file = NamedTempFile::new().unwrap();
        record(config(link).nodes(3), file.path(), |lab| {
            let (source, target) = (
                attach(lab, 1, false).export(LEN).unwrap(),
                attach(lab, 3, false).export(LEN).unwrap(),
            );
            source
                .task()
                .write(target.handle(), source.slice(..))
                .unwrap();
        });
        let packets = packet::read(file.path()).unwrap();
        let frames = packets.iter().flat_map(|packet| packet.frames());
        let parts = frames
            .flat_map(|frame| model::items(&frame))
            .filter_map(|item| match item {
                Item::Request(request, data) if request.len == LEN as u64 => {
                    Some((request.offset, data.len()))
                }
                _ => None,
            });
        assert_eq!(
            HashSet::<_>::from_iter(parts)
                .iter()
                .map(|part| part.1)
                .sum::<usize>(),
            LEN
        );
    }
}

fn lab(file: &Path, options: &[&str], script: &str) -> Command {
    let mut command = Command::new(MBCFCTL);
    command.args(["lab", "--capture"]).arg(file).args(options);
    command.args(["--", "sh", "-c", script]);
    command
}

#[test]
fn the_file_is_private_and_complete_however_the_lab_ends() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("a capture.pcapng");
    for (script, status) in [("exit 3", Some(3)), ("kill -KILL $PPID", None)] {
        fs::write(&file, vec![7; 1 << 20]).unwrap();
        fs::set_permissions(&file, fs::Permissions::from_mode(0o644)).unwrap();
        assert_eq!(lab(&file, &[], script).status().unwrap().code(), status);
        // Only a killed owner cannot wait for the supervisor.
        let start = Instant::now();
        while status.is_none() && packet::read(&file).is_none() && start.elapsed() < HANG {
            thread::sleep(Duration::from_millis(10));
        }
        let packets = packet::read(&file).unwrap();
        assert!(packets.iter().any(|packet| !packet.frames().is_empty()));
        let metadata = fs::metadata(&file).unwrap();
        assert_eq!(metadata.permissions().mode() & 0o777, 0o600);
        assert!(metadata.len() < 1 << 20);
    }
}

#[test]
fn a_capture_that_cannot_be_made_is_explained_and_harms_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let [kept, pipe, astray] =
        ["kept", "pipe", "missing/file"].map(|name| directory.path().join(name));
    fs::write(&kept, "earlier").unwrap();
    nix::unistd::mkfifo(&pipe, Mode::S_IRWXU).unwrap();
    let cases: [(&Path, &[&str], &str); _] = [
        (
            &kept,
            &["--link", "loopback"],
            "no network of its own to capture; use another link",
        ),
        (&kept, &["--mtu", "1"], "out of range"),
        (&astray, &[], "missing/file: No such file or directory"),
        (&pipe, &[], "start its reader first"),
        (Path::new("/dev/full"), &[], "No space left on device"),
    ];
    for (file, options, cause) in cases {
        let output = lab(file, options, "echo ran").output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && output.stdout.is_empty() && said.contains(cause),
            "{output:?}"
        );
    }
    assert_eq!(fs::read(&kept).unwrap(), b"earlier");
}
