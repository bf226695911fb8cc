//! Tasks that the daemon has no reason to trust.

use std::fs::{self, File, Permissions};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use mbcf_lab::Link;
use mbcf_os::bell::Bell;
use mbcf_os::socket::Connection;
use mbcf_os::{memory, poll};
use mbcf_proto::attach::{Answer, Ask};
use mbcf_shm::port;
use mbcf_user::{Handle, Key, NodeId, Rights, Task, TaskId};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::unistd::ftruncate;
use zerocopy::{FromBytes, IntoBytes};

use crate::model::all_at_once;
use crate::neighbours::attach_by_hand;
use crate::support::child::{Child, Line, exporter};
use crate::support::*;

/// Speaks to the daemon without the library. Returns the answer and the reason for a refusal.
fn ask(daemon: &Connection, message: &[u8], fds: &[BorrowedFd<'_>]) -> (Answer, String) {
    let mut answer = [0; Answer::MAX_LEN];
    daemon.send(message, fds).unwrap();
    poll::wait(&[daemon.as_fd()], Some(HANG));
    let len = daemon.receive(&mut answer, &mut Vec::new()).unwrap();
    let (answer, reason) = Answer::read_from_prefix(&answer[..len]).unwrap();
    (answer, String::from_utf8_lossy(reason).into())
}

#[test]
fn memory_that_could_vanish_under_the_daemon_is_refused() {
    const LEN: i64 = 2 << 20;
    let cluster = Cluster::start(config(Link::Ethernet));
    let daemon = Connection::connect(cluster.socket(2), HANG).unwrap();
    let (task, _) = ask(&daemon, Ask::new(Ask::ATTACH).as_bytes(), &[]);
    let export = Ask {
        addr: 4096,
        len: LEN as u64,
        rights: Rights::all().bits().into(),
        ..Ask::new(Ask::EXPORT)
    };
    let refusal = |fd: BorrowedFd<'_>| ask(&daemon, export.as_bytes(), &[fd]).1;
    let memfd = |flags, len, seals| {
        let fd = memfd_create(
            "test",
            flags | MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING,
        )?;
        ftruncate(&fd, len)?;
        fcntl(&fd, FcntlArg::F_ADD_SEALS(seals)).map(|_| fd)
    };
    let (plain, sealed) = (MFdFlags::empty(), SealFlag::F_SEAL_SHRINK);
    let unsealed = memfd(plain, LEN, SealFlag::empty()).unwrap();
    assert!(refusal(unsealed.as_fd()).contains("could shrink"));
    let file = File::create(cluster.directory().join("file")).unwrap();
    assert!(refusal(file.as_fd()).contains("could shrink"));
    assert!(refusal(memfd(plain, 4096, sealed).unwrap().as_fd()).contains("4096 bytes"));
    // On a kernel without huge pages no task can hand one over.
    if let Ok(huge) = memfd(MFdFlags::MFD_HUGETLB, LEN, sealed) {
        assert!(refusal(huge.as_fd()).contains("huge pages"));
    }
    let (_, good) = memory::create("test", LEN as usize).unwrap();
    assert_eq!(refusal(good.as_fd()), "");
    assert!(ftruncate(&good, 0).is_err());
    let last = Handle::new(
        NodeId(2),
        TaskId(task.task),
        Key(task.key),
        4088 + LEN as u64,
        8,
    );
    assert_eq!(cluster.attach(1, Via::Daemon).swap(last, 1).unwrap(), 0);
}

#[test]
fn nonsense_on_the_socket_is_refused_and_disturbs_nobody() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let pair = cluster.pair(Path::NETWORK[0]);
    let [_silent, daemon] = [1, 1].map(|_| Connection::connect(cluster.socket(1), HANG).unwrap());
    let newer = Ask {
        version: u32::MAX,
        ..Ask::new(Ask::ATTACH)
    };
    for message in [newer, Ask::new(99), Ask::new(Ask::WITHDRAW)] {
        assert_eq!(
            ask(&daemon, message.as_bytes(), &[]).0.refusal,
            Answer::INVALID
        );
    }
    assert_eq!(ask(&daemon, b"hello", &[]).0.refusal, Answer::INVALID);
    all_at_once(&pair);
}

#[test]
fn a_task_that_scribbles_on_its_port_harms_only_itself() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let pair = cluster.pair(Path::NETWORK[0]);
    for seed in 0..10 {
        let (_daemon, mut fds) = attach_by_hand(&cluster);
        let port = memory::map(fds[0].as_fd(), port::SIZE).unwrap();
        // Small numbers pass more of the daemon's checks than large ones.
        let mut bytes = noise(seed, port::SIZE - port::STAGING);
        bytes.iter_mut().for_each(|byte| *byte >>= seed.min(7));
        port.span().write(bytes.as_slice());
        Bell::from(fds.remove(1)).ring();
        all_at_once(&pair);
    }
    eventually("they are forgotten", || cluster.tasks(1) == 1);
}

pub const OUTSIDER: [&str; 2] = ["--regid=65534", "--clear-groups"];

/// Runs a role on node 2 as `nobody` with the given groups, in PID and network namespaces of its own.
pub fn stranger(cluster: &Cluster, direct: &str, groups: [&str; 2], role: impl Fn()) -> Child {
    assert!(nix::unistd::geteuid().is_root(), "this test needs root");
    // Another user may be able to reach neither the build directory nor the lab's.
    let copy = cluster.directory().join("tests");
    if !copy.exists() {
        let mut cp = Command::new("cp");
        cp.arg(std::env::current_exe().unwrap()).arg(&copy);
        assert!(cp.status().unwrap().success());
        for path in [cluster.directory(), &copy] {
            fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
        }
    }
    let mut command = Command::new("unshare");
    command.args(["--pid", "--net", "--kill-child", "setpriv", "--reuid=65534"]);
    command.args(groups).arg(copy).current_dir("/");
    command.env("MBCF_SOCKET", cluster.socket(2));
    command.env("MBCF_DIRECT", direct);
    Child::spawn(command, role)
}

/// Finds a region by its name, writes to it, and publishes one of its own.
#[test]
#[ignore = "a role"]
fn guest() {
    let Some(parent) = Line::to_parent() else {
        return;
    };
    let task = Task::attach().unwrap();
    let (own, directory) = (task.export(100_000).unwrap(), task.directory());
    let host = directory.wait_for("host", HANG).unwrap();
    task.write(host, noise(16, 100_000)).unwrap();
    directory.publish("guest", own.handle()).unwrap();
    parent.say("published");
    parent.hear();
}

#[test]
#[ignore = "needs root"]
fn needs_root_to_show_that_a_task_needs_nothing_but_the_socket() {
    for link in [Link::Ethernet, Link::Udp] {
        for direct in ["0", "1"] {
            let cluster = Cluster::start(config(link).daemon_args(["--direct-group", "65534"]));
            let task = cluster.attach(1, Via::Daemon);
            let (own, directory) = (task.export(100_000).unwrap(), task.directory());
            directory.publish("host", own.handle()).unwrap();
            let child = stranger(&cluster, direct, OUTSIDER, guest);
            assert_eq!(child.line.hear(), "published");
            assert_same(&own.to_vec(..), &noise(16, 100_000), (link, direct));
            let remote = directory.lookup("guest").unwrap();
            assert_eq!(task.swap(remote, 1).unwrap(), 0);
            drop(child);
            eventually("its name is free", || directory.insert("guest", "").is_ok());
            // It may end by itself, and then gives up its name and its region before its task.
            eventually("it has gone", || cluster.tasks(2) == 0);
            assert_gone(&task, remote);
        }
    }
}

#[test]
#[ignore = "needs root"]
fn needs_root_to_show_that_lanes_go_only_to_root_and_the_named_group() {
    for link in [Link::Ethernet, Link::Udp] {
        // The group `daemon` has the number 1 on every Debian-like system.
        let cluster = Cluster::start(config(link).daemon_args(["--direct-group", "daemon"]));
        for (direct, groups) in [
            ("0", OUTSIDER),
            ("1", ["--regid=1", "--clear-groups"]),
            ("1", ["--regid=65534", "--groups=7,1"]),
        ] {
            let child = stranger(&cluster, direct, groups, exporter);
            let remote = child.line.hear_handle();
            assert_eq!(remote.task().lane().0 != 0, direct == "1");
            for (count, path) in
                (0..).zip([1, 2].map(|node| Via::BOTH.map(|via| (node, via))).concat())
            {
                let sender = cluster.attach(path.0, path.1);
                assert_eq!(sender.fetch_add(remote, 1).unwrap(), count);
            }
        }
        let refusal = stranger(&cluster, "1", OUTSIDER, exporter).line.hear();
        assert!(refusal.contains("only for root") && refusal.contains("--direct-group"));
    }
    let cluster = Cluster::start(config(Link::Ethernet));
    let refusal = stranger(&cluster, "1", ["--regid=0", "--groups=1"], exporter)
        .line
        .hear();
    assert!(refusal.contains("only for root"), "{refusal}");
}
