//! Daemons and lanes whose counters all start just below their wrap.

use std::env;
use std::thread::{self, sleep};
use std::time::Duration;

use mbcf_lab::Link;
use mbcf_proto::frame::Frame;
use mbcf_user::dir::Name;
use mbcf_user::{PBox, Task};

use crate::support::child::{Child, Line, exporter};
use crate::support::daemon::{Daemon, MBCFD};
use crate::support::preload::preload;
use crate::support::*;

/// Epochs, sequence and command numbers, task generations and generated IDs count up from the low
/// half of a random number. This one is 258 below 2³² and 2¹⁶, and 2 below a multiple of 4,095.
const NEARLY_WRAPPED: &str = "
ssize_t getrandom(void *bytes, size_t len, unsigned flags) {
    ssize_t filled = syscall(SYS_getrandom, bytes, len, flags);
    unsigned low = -258;
    if (filled == 8) memcpy(bytes, &low, 4);
    return filled;
}";

/// Has many operations under way, each of which shows whether it came once and in its turn.
#[test]
#[ignore = "a role"]
fn counter() {
    let Some(parent) = Line::to_parent() else {
        return;
    };
    let (task, remote) = (Task::attach().unwrap(), parent.hear_handle());
    for round in 0..10 {
        let data = noise(round, 60_000);
        task.post(&PBox::write(remote.at(8), &data)).unwrap();
        let numbers = 50 * round..50 * (round + 1);
        let swap = |number: u64| task.start(&PBox::swap(remote, number + 1)).unwrap();
        let swaps: Vec<_> = numbers.clone().map(swap).collect();
        let mut back = vec![0; data.len()];
        task.read(remote.at(8), &mut back).unwrap();
        assert_same(&back, &data, round);
        let found = swaps.into_iter().map(|swap| swap.wait().unwrap().value());
        assert!(found.eq(numbers));
    }
}

#[test]
fn counters_pass_their_wrap_under_loss_and_reordering() {
    let scratch = tempfile::tempdir().unwrap();
    let library = preload(scratch.path(), NEARLY_WRAPPED);
    in_parallel(Path::NETWORK, |path| {
        let cluster = Cluster::start(config(Link::Ethernet).loss(5.0).daemons(false));
        let command = |node, program, via| {
            let mut command = cluster.command(node, program);
            command.env("MBCF_DIRECT", if via == Via::Lane { "1" } else { "0" });
            command.env("LD_PRELOAD", &library);
            command
        };
        let _daemons = [1, 2].map(|node| {
            let mut mbcfd = command(node, MBCFD.into(), Via::Daemon);
            // The numbers are read from the frames on the link.
            mbcfd.arg("--stream-port=off");
            mbcfd.args(["--interface", "e0", "--peer-timeout", "50s", "--node"]);
            let daemon = Daemon::spawn(mbcfd.arg(node.to_string()));
            cluster.await_daemon(node);
            daemon
        });
        let (tap, tests) = (cluster.tap(1), env::current_exe().unwrap());
        let target = Child::spawn(command(2, tests.clone(), path.target), exporter);
        let sender = Child::spawn(command(1, tests, path.sender), counter);
        sender.line.say(target.line.hear());

        // A copy of a frame that was lost arrives behind later ones, and any other comes twice.
        let mut numbers = Vec::new();
        thread::scope(|scope| {
            let sender = scope.spawn(|| sender.status());
            while !sender.is_finished() {
                for bytes in tap.frames().iter().rev() {
                    let envelope = Frame::parse(bytes).map(|frame| frame.envelope);
                    if let Some(sent) = envelope.ok().filter(|it| it.node.0 == 1) {
                        numbers.push(sent.seq.0.cast_signed());
                        tap.inject(bytes);
                    }
                }
                sleep(Duration::from_micros(200));
            }
            assert!(sender.join().unwrap().success(), "{path:?}");
        });
        assert!(numbers.iter().all(|number| (-258..5000).contains(number)));
        assert!(numbers.iter().any(|n| *n < 0) && numbers.iter().any(|n| *n > 0));
        target.line.say("first word?");
        assert_eq!(target.line.hear(), "500");

        let tasks = [(); 4].map(|()| cluster.attach(2, Via::Daemon));
        assert!(tasks[3].id().0 >> 12 < 8, "the generation has wrapped");
        let generate = |_| tasks[0].directory().insert(0u32, "").unwrap();
        let ids: Vec<_> = (0..300).map(generate).collect();
        let expected = (0..300).map(|n| Name::U4(2 << 16 | (0xfeff + n) & 0xffff));
        assert!(ids.into_iter().eq(expected));
    });
}
