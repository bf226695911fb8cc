//! Users who take more than their share of a daemon, or try to stop it.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Instant;

use mbcf_lab::{Link, Signal};
use mbcf_os::socket::{Connection, MAX_DESCRIPTORS};
use mbcf_os::{memory, poll};
use mbcf_proto::attach::{Answer, Ask};
use mbcf_user::dir::Refusal;
use mbcf_user::{Error, Fault, Handle, Key, PBox, Result};
use nix::sys::socket::{setsockopt, sockopt};
use zerocopy::IntoBytes;

use crate::model::all_at_once;
use crate::strangers::{OUTSIDER, stranger};
use crate::support::child::Line;
use crate::support::daemon::{Daemon, MBCFD};
use crate::support::*;

fn limited(flags: &str) -> Cluster {
    Cluster::start(config(Link::Ethernet).daemon_args(flags.split(' ')))
}

fn connect(cluster: &Cluster) -> Connection {
    Connection::connect(cluster.socket(1), HANG).unwrap()
}

/// A task without the library, and its port, bell and event socket.
pub fn attach_by_hand(cluster: &Cluster) -> (Connection, Vec<OwnedFd>) {
    let (daemon, mut fds) = (connect(cluster), Vec::new());
    daemon.send(Ask::new(Ask::ATTACH).as_bytes(), &[]).unwrap();
    poll::wait(&[daemon.as_fd()], Some(HANG));
    daemon.receive(&mut [0; Answer::MAX_LEN], &mut fds).unwrap();
    (daemon, fds)
}

/// `take` works `room` times and is then refused by the name of a setting, until one is given back.
#[track_caller]
fn assert_limit<T>(room: usize, setting: &str, take: impl Fn() -> Result<T>) {
    let mut held = Vec::new();
    eventually("there is room", || {
        held.extend(take());
        held.len() == room
    });
    for _ in 0..20 {
        let refusal = take().map(drop).unwrap_err();
        assert!(
            matches!(&refusal, Error::Limit(why) if why.contains(setting)),
            "{refusal}"
        );
    }
    held.pop();
    eventually("there is room again", || take().is_ok());
}

#[test]
fn each_limit_is_refused_by_name_and_is_free_again_afterwards() {
    let cluster = limited("--max-user-tasks 3 --max-user-regions 5 --max-user-bytes 2M");
    for via in Via::BOTH {
        assert_limit(3, "max-user-tasks", || cluster.options(1, via).attach());
    }
    let tasks = [(); 2].map(|()| cluster.attach(2, Via::Daemon));
    let _other_tasks = tasks[1].export(1 << 19).unwrap();
    assert_limit(4, "max-user-regions", || tasks[0].export(8));
    assert_limit(3, "max-user-bytes", || tasks[0].export(1 << 19));

    let cluster = limited("--max-user-connections 4 --max-user-entries 3");
    let attach = || cluster.options(1, Via::Daemon).attach();
    assert_limit(4, "max-user-connections", attach);
    let [one, other] = [(); 2].map(|()| cluster.attach(2, Via::Daemon));
    for (task, name) in [(&one, "a"), (&one, "b"), (&other, "c")] {
        task.directory().insert(name, "x").unwrap();
    }
    let insert = || other.directory().insert("d", "x");
    assert!(matches!(
        insert(),
        Err(Error::Directory(Refusal::OverLimit))
    ));
    drop(one);
    eventually("there is room again", || insert().is_ok());
}

#[test]
fn guesses_are_throttled_on_every_path_and_hold_up_no_other_target() {
    on_every_path(
        |Pair {
             sender,
             target,
             cluster,
             path,
         }| {
            let (at, start) = (target.export(8).unwrap(), Instant::now());
            let other = cluster.attach(path.node, path.target).export(8).unwrap();
            let guess = |flips: u32| {
                let key = Key(target.key().0 ^ flips);
                let forged = Handle::new(at.handle().node(), target.id(), key, at.addr(), 8);
                sender.start(&PBox::write(forged, 1u8)).unwrap()
            };
            let guesses: Vec<_> = (1..=1000).map(guess).collect();
            let faults: Vec<_> = guesses.into_iter().map(|it| fault(it.wait())).collect();
            let count = |cause| faults.iter().filter(|it| **it == cause).count() as u128;
            assert_eq!(count(Fault::WrongKey) + count(Fault::Throttled), 1000);
            let allowed = 16 + start.elapsed().as_millis() / 100;
            assert!((16..=allowed).contains(&count(Fault::WrongKey)));
            assert_eq!(sender.fetch_add(other.handle(), 1).unwrap(), 0);
        },
    );
}

/// Guesses at a task's key, and holds as many connections as it can. Says when it is refused both.
#[test]
#[ignore = "a role"]
fn glutton() {
    let Some(parent) = Line::to_parent() else {
        return;
    };
    let (at, attach) = (parent.hear_handle(), mbcf_user::Task::attach);
    let tasks: Vec<_> = std::iter::from_fn(|| attach().ok()).collect();
    let guess = |key| {
        let guess = PBox::nop(Handle::new(at.node(), at.task(), Key(key), 0, 0));
        fault(tasks[key as usize % tasks.len()].call(&guess))
    };
    // It is in a PID namespace of its own, and must end by itself when the lab does.
    let mut faults = (0..).map(guess).take_while(|it| *it != Fault::DaemonGone);
    faults.find(|it| *it == Fault::Throttled).unwrap();
    parent.say(tasks.len());
    faults.for_each(drop);
}

#[test]
#[ignore = "needs root"]
fn needs_root_to_show_that_one_user_at_every_limit_hinders_no_other() {
    let cluster = limited("--max-user-connections 5");
    let region = cluster.attach(1, Via::Daemon).export(8).unwrap();
    let glutton = stranger(&cluster, "0", OUTSIDER, glutton);
    glutton.line.say(region.handle());
    assert_eq!(glutton.line.hear(), "5");
    for count in 0..20 {
        let newcomer = cluster.attach(2, Via::Daemon);
        assert_eq!(newcomer.fetch_add(region.handle(), 1).unwrap(), count);
    }
}

#[test]
fn a_flood_on_the_socket_disturbs_nobody() {
    let (cluster, is_over) = (
        Cluster::start(config(Link::Ethernet)),
        AtomicBool::new(false),
    );
    let pid = cluster.daemon_pid(1).unwrap();
    // Its socket opens before its other descriptors do, but it answers only once it has them all.
    assert_eq!(cluster.tasks(1), 0);
    let before = process::holdings(pid);
    thread::scope(|scope| {
        scope.spawn(|| {
            // It asks for what costs most, and takes no answer.
            let (mut flood, start) = (std::collections::VecDeque::new(), Instant::now());
            while !is_over.load(Relaxed) && start.elapsed() < HANG {
                flood.push_back(connect(&cluster));
                for (daemon, what) in flood.iter().zip([Ask::REPORT, Ask::ATTACH].repeat(50)) {
                    _ = daemon.send(Ask::new(what).as_bytes(), &[]);
                }
                flood.drain(..flood.len().saturating_sub(100));
            }
        });
        Path::NETWORK
            .iter()
            .step_by(2)
            .for_each(|path| all_at_once(&cluster.pair(*path)));
        is_over.store(true, Relaxed);
    });
    eventually("all is released", || process::holdings(pid) <= before);
}

#[test]
fn descriptors_that_are_left_unread_count_against_their_user() {
    let cluster = limited("--max-user-connections 2");
    let hoard = [(); 2].map(|()| {
        let daemon = connect(&cluster);
        let ask = || daemon.send(Ask::new(Ask::REPORT).as_bytes(), &[]);
        eventually("it is hung up on", || ask().is_err());
        daemon
    });
    let attach = || cluster.options(1, Via::Daemon).attach();
    assert!(matches!(attach(), Err(Error::Limit(_))));
    drop(hoard);
    eventually("there is room again", || attach().is_ok());
}

/// A socket whose last close takes an hour, and its other end.
fn lingering() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut socket = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    socket.set_nonblocking(true).unwrap();
    while socket.write(&[0; 1 << 16]).is_ok() {}
    let linger = libc::linger {
        l_onoff: 1,
        l_linger: 3600,
    };
    setsockopt(&socket, sockopt::Linger, &linger).unwrap();
    (socket, listener.accept().unwrap().0)
}

#[test]
fn a_descriptor_that_will_not_close_does_not_stop_the_daemon() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let (pair, pid) = (
        cluster.pair(Path::NETWORK[0]),
        cluster.daemon_pid(1).unwrap(),
    );
    let (region, (_, memfd)) = (
        pair.target.export(8).unwrap(),
        memory::create("x", 8).unwrap(),
    );
    let is_closing = || process::of_threads(pid, "comm").any(|name| name.contains("closer"));
    let (export, detach) = (Ask::new(Ask::EXPORT), Ask::new(Ask::DETACH));
    let before = process::holdings(pid);
    for (round, (messages, padding)) in [
        (vec![export.as_bytes()], 0),
        (vec![export.as_bytes()], MAX_DESCRIPTORS - 1),
        (vec![&[0; 4000]], 0),
        (vec![detach.as_bytes(), b"never", b"read"], 0),
    ]
    .into_iter()
    .enumerate()
    {
        let ((daemon, mut fds), (socket, other_end)) = (attach_by_hand(&cluster), lingering());
        let events = Connection::from(fds.remove(2));
        assert!(events.send(b"x", &[socket.as_fd()]).is_err());

        // Stopped, the daemon is sure to be left with the last copy.
        process::stop(pid);
        let passed = [vec![memfd.as_fd(); padding], vec![socket.as_fd()]].concat();
        let (last, others) = messages.split_last().unwrap();
        others.iter().for_each(|it| daemon.send(it, &[]).unwrap());
        daemon.send(last, &passed).unwrap();
        drop(socket);
        process::signal(pid, Signal::SIGCONT);
        eventually("a thread is left closing it", is_closing);
        let add = pair.sender.start(&PBox::fetch_add(region.handle(), 1u64));
        let added = add.unwrap().wait_timeout(HANG).unwrap();
        assert_eq!(added.value(), round as u64);
        cluster.attach(1, Via::Daemon).export(8).unwrap();
        drop((other_end, daemon));
        eventually("all is released", || {
            process::holdings(pid) <= before && !is_closing()
        });
    }
}

#[test]
fn a_full_pipe_for_the_log_does_not_stop_the_daemon() {
    let cluster = Cluster::start(config(Link::Ethernet).nodes(1).daemons(false));
    let script = r#"head -c 65536 /dev/zero >&2; exec "$0" --interface e0 --node 1 "$@""#;
    let daemon = Daemon::spawn(cluster.command(1, "sh").args(["-c", script, MBCFD]));
    cluster.await_daemon(1);
    let region = cluster.attach(1, Via::Daemon).export(8).unwrap();
    for count in 0..50 {
        let logged = PBox::fetch_add(region.handle(), 1u64).debug();
        let reply = region.task().start(&logged).unwrap().wait_timeout(HANG);
        assert_eq!(reply.unwrap().value(), count);
    }
    process::signal(daemon.pid(), Signal::SIGTERM);
    assert!(daemon.end().0.success());
}

#[test]
fn a_dead_tasks_memory_does_not_wait_for_a_stopped_lane() {
    let cluster = Cluster::with_peer_timeout(Link::Ethernet, "1s");
    let (lane, stalled) = cluster.exporter(2, Via::Lane);
    lane.stop();
    let pid = cluster.daemon_pid(1).unwrap();
    let before = process::holdings(pid);
    let doomed = cluster.child(1, Via::Daemon, crate::deaths::churner);
    doomed.line.say(stalled);
    eventually("its operations wait", || {
        let tasks = cluster.report(1)["tasks"].take();
        let mut tasks = tasks.as_array().unwrap().iter();
        tasks.any(|task| task["pending_operations"].as_u64() > Some(1))
    });
    drop(doomed);
    eventually("all is released", || {
        let (fds, maps) = process::holdings(pid);
        fds <= before.0 && maps <= before.1
    });
}

#[test]
fn no_key_is_in_the_log_or_in_what_every_user_can_ask() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let mut keys = Vec::new();
    let held = Path::NETWORK.map(|path| {
        let Pair { sender, target, .. } = cluster.pair(path);
        let region = target.export(8).unwrap();
        let (directory, name) = (target.directory(), format!("~0/{}", target.id()));
        _ = directory.publish(name, region.handle());
        sender.call(&PBox::nop(region.handle()).debug()).unwrap();
        keys.extend([sender.key().0, target.key().0]);
        (sender, region)
    });
    let mut seen = cluster.daemon_log(1) + &cluster.daemon_log(2);
    assert!(seen.contains("DEBUG_DISP"));
    for args in ["metrics", "tasks", "tasks --json", "dir list --json"] {
        let mut mbcfctl = cluster.command(2, "mbcfctl");
        let output = mbcfctl.args(args.split(' ')).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        seen += &String::from_utf8_lossy(&output.stdout);
    }
    seen += &cluster.report(2).to_string();
    // A short one could turn up by chance.
    for key in keys.into_iter().filter(|key| *key > 1 << 28) {
        assert!(!seen.contains(&format!("{key:x}")) && !seen.contains(&key.to_string()));
    }
    drop(held);
}
