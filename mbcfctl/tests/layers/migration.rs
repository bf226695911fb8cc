//! Tasks that move to other nodes.

use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::thread::{self, sleep};
use std::time::Duration;

use mbcf_lab::{Link, Throttle};
use mbcf_migrate::{Arrival, Departure, Error, Follower, Host, Image, MAX_IMAGE};
use mbcf_migrate::{Result, migrate, suspend};
use mbcf_user::dir::{Flags, MAX_CONTENTS, Name, Refusal};
use mbcf_user::{Fault, Fifo, Handle, Key, Options, PBox, Region, Rights, SignalSpec, Task};

use crate::support::child::Line;
use crate::support::{Cluster, HANG, MOMENT, Via, assert_same, config, eventually, fault};
use crate::support::{impatient, in_parallel, noise};

const FIRST_VERSION: &[u8] = include_bytes!("../../../mbcf-migrate/fixtures/version-1.image");
const HOST: &str = "host";

fn lossy() -> Cluster {
    let cluster = Cluster::start(config(Link::Ethernet).nodes(3));
    cluster.set_loss(3.0).unwrap();
    cluster
}

fn host(cluster: &Cluster, node: u16, via: Via, name: &str) -> Host {
    Host::open(&cluster.options(node, via), name).unwrap()
}

/// Runs the two sides of a move.
fn meet<A: Send, B>(host: impl FnOnce() -> A + Send, task: impl FnOnce() -> B) -> (A, B) {
    thread::scope(|scope| {
        let (host, task) = (scope.spawn(host), task());
        (host.join().unwrap(), task)
    })
}

#[track_caller]
fn refusal<T: std::fmt::Debug>(outcome: mbcf_user::Result<T>) -> Refusal {
    match outcome {
        Err(mbcf_user::Error::Directory(refusal)) => refusal,
        other => panic!("the directory did not refuse: {other:?}"),
    }
}

/// The task that moves.
struct Server {
    task: Task,
    counter: Region,
    inbox: Fifo,
}

impl Server {
    fn start(cluster: &Cluster, via: Via) -> Self {
        let task = cluster.attach(1, via);
        let (counter, inbox) = (task.export(1 << 18).unwrap(), task.fifo(512).unwrap());
        let directory = task.directory();
        directory.publish("counter", counter.handle()).unwrap();
        directory.publish("inbox", inbox.handle()).unwrap();
        Self {
            task,
            counter,
            inbox,
        }
    }

    fn of(arrival: Arrival) -> Self {
        assert_eq!(arrival.lost, []);
        let own = |name| arrival.task.directory().lookup(name).unwrap();
        Self {
            counter: arrival.region(own("counter")).unwrap(),
            inbox: arrival.fifo(own("inbox")).unwrap(),
            task: arrival.task,
        }
    }

    fn count(&self) -> u64 {
        self.counter.atomic_u64(0).load(Acquire)
    }

    /// A peer on node 3 finds it by name, and it takes that peer's addition.
    #[track_caller]
    fn assert_serves(&self, cluster: &Cluster) {
        let (peer, before) = (cluster.attach(3, Via::Daemon), self.count());
        eventually("the name leads to the task", || {
            peer.directory().lookup("counter").ok() == Some(self.counter.handle())
        });
        assert_eq!(peer.fetch_add(self.counter.handle(), 1).unwrap(), before);
        let directory = self.task.directory();
        assert_eq!(directory.query("counter").unwrap().flags, Flags::OPEN);
        assert_eq!(directory.take_lost().unwrap(), None);
    }

    #[track_caller]
    fn assert_stopped(&self) {
        let attempt = self.task.fetch_add(self.counter.handle(), 1);
        assert_eq!(fault(attempt), Fault::Stopped);
    }
}

const PEERS: usize = 4;

/// The most of the counter's region, which takes many frames to write.
fn page(round: u64) -> Vec<u8> {
    noise(round, 200_000)
}

/// Adds and sends until it is told to stop, and returns the counter's old values.
fn feed(task: &Task, index: usize, is_enough: &AtomicBool) -> Vec<u64> {
    let [mut counter, mut inbox] =
        ["counter", "inbox"].map(|name| Follower::new(task, name, HANG).unwrap());
    let mut seen = Vec::new();
    while !is_enough.load(Relaxed) {
        let round = seen.len() as u64;
        let old = counter.call(|at| PBox::fetch_add(at, 1u64)).unwrap();
        seen.push(old.value());
        let record = [index as u64, round].map(u64::to_le_bytes).concat();
        inbox.send(&record).unwrap();
    }
    seen
}

/// Writes and reads back until it is told to stop.
fn scribble(task: &Task, is_enough: &AtomicBool) {
    let mut region = Follower::new(task, "counter", HANG).unwrap();
    for page in (0..).map(page).take_while(|_| !is_enough.load(Relaxed)) {
        region.call(|at| PBox::write(at.at(8), &page)).unwrap();
        let read = region.call(|at| PBox::read(at.at(8), page.len()));
        assert_same(read.unwrap().data(), &page, "the page");
    }
}

/// Takes a record if one comes, and checks that it is the next that is due from its sender.
fn receive(inbox: &mut Fifo, due: &mut [u64; PEERS], timeout: Duration) -> bool {
    let Ok(record) = inbox.recv_timeout(timeout) else {
        return false;
    };
    let [index, round] = [0, 8].map(|at| u64::from_le_bytes(record.array(at).unwrap()));
    assert_eq!(round, due[index as usize], "from peer {index}");
    due[index as usize] += 1;
    true
}

/// Ends the peers even if the test fails.
struct Enough<'a>(&'a AtomicBool);

impl Drop for Enough<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn peers_lose_and_repeat_nothing_and_no_rival_gets_a_name() {
    in_parallel(Via::BOTH, |via| {
        let (cluster, is_enough) = (&lossy(), &AtomicBool::new(false));
        let (mut server, mut due) = (Server::start(cluster, via), [0; PEERS]);
        let gname = server.task.directory().gname_u4().unwrap();
        let attach = |index: usize| cluster.attach(index as u16 % 3 + 1, Via::BOTH[index % 2]);
        thread::scope(|scope| {
            let enough = Enough(is_enough);
            let feeder = |index| scope.spawn(move || feed(&attach(index), index, is_enough));
            let feeders: Vec<_> = (0..PEERS).map(feeder).collect();
            let scribbler = scope.spawn(move || scribble(&attach(2), is_enough));
            let rival = scope.spawn(move || {
                let rivals = [0, 4, 2].map(attach);
                while !is_enough.load(Relaxed) {
                    for directory in rivals.iter().map(Task::directory) {
                        assert_eq!(refusal(directory.insert("inbox", "")), Refusal::Exists);
                        assert_eq!(refusal(directory.insert(gname, "")), Refusal::Exists);
                    }
                }
            });

            let mut leavers = Vec::new();
            for (hop, node) in [2, 3, 3, 1].into_iter().enumerate() {
                let goal = due.map(|count| count + 20);
                while due.iter().zip(goal).any(|(count, goal)| *count < goal) {
                    assert!(receive(&mut server.inbox, &mut due, HANG));
                }
                let (task, name) = (server.task.clone(), format!("host {hop}"));
                let mut host = host(cluster, node, via, &name);
                let (_, refused) = meet(
                    || host.accept_if(HANG, |_| Err("not yet".into())),
                    || migrate(&task, &name, &[], HANG),
                );
                assert!(matches!(refused, Err(Error::Refused(_))), "{refused:?}");
                leavers.push(scope.spawn(move || migrate(&task, &name, &[], HANG).unwrap()));
                server = Server::of(host.accept(HANG).unwrap());
                assert_eq!(server.task.node().0, u32::from(node));
            }

            // The peers go on until the last lane that was left has ended.
            while !leavers.iter().all(|leaver| leaver.is_finished()) {
                receive(&mut server.inbox, &mut due, MOMENT);
            }
            drop(enough);
            while !feeders.iter().all(|feeder| feeder.is_finished()) {
                receive(&mut server.inbox, &mut due, MOMENT);
            }
            while receive(&mut server.inbox, &mut due, Duration::ZERO) {}
            scribbler.join().and(rival.join()).unwrap();
            let seen = feeders.into_iter().map(|feeder| feeder.join().unwrap());
            let seen: Vec<_> = seen.collect();
            assert!(seen.iter().map(|seen| seen.len() as u64).eq(due));
            assert!(seen.iter().all(|seen| seen.is_sorted()));
            let mut all = seen.concat();
            all.sort();
            assert!(all.into_iter().eq(0..server.count()));
        });
    });
}

#[test]
fn regions_queues_and_entries_arrive_as_they_were() {
    in_parallel([Via::BOTH, [Via::Lane, Via::Daemon]], |[from, to]| {
        let cluster = lossy();
        let task = cluster.attach(1, from);
        let [friend, stranger] = [(); 2].map(|()| cluster.attach(3, Via::Daemon));
        let friends = friend.export(1).unwrap();
        let (large, frozen) = (task.export(3 << 20).unwrap(), task.export(8).unwrap());
        large.write(0, &noise(1, 3 << 20));
        frozen.set_rights(Rights::READ).unwrap();
        let private = task.export_to(friends.handle(), 8, Rights::all()).unwrap();
        let high = task.export_at(1 << 62, 5, Rights::WRITE).unwrap();
        let stream = task.stream(100).unwrap();
        friend.write_stream(stream.handle(), b"unread").unwrap();
        let gone = task.export(8).unwrap().handle();

        let directory = task.directory();
        let (gname, foreign) = (directory.gname_u8().unwrap(), friends.handle().to_string());
        let mut entries = vec![
            (Name::from("closed"), noise(2, MAX_CONTENTS), Flags::empty()),
            ("stopped".into(), noise(3, 9), Flags::OPEN | Flags::STOP),
            ("foreign".into(), foreign.into_bytes(), Flags::OPEN),
            (Name::U4(7), noise(4, 9), Flags::OPEN),
            (Name::U8(7), Vec::new(), Flags::OPEN | Flags::PUBLIC),
        ];
        // More than one answer of the daemon's can list.
        let long = |number| Name::from(format!("{number:0255}"));
        entries.extend((0..30).map(|number| (long(number), noise(number, 1), Flags::OPEN)));
        for (name, contents, flags) in &entries {
            directory.set(name, contents, *flags).unwrap();
        }

        let mut host = host(&cluster, 2, to, HOST);
        let (arrival, moved) = meet(
            || host.accept(HANG),
            || migrate(&task, HOST, b"state", HANG),
        );
        let (arrival, ()) = (arrival.unwrap(), moved.unwrap());
        assert!(matches!(task.export(1), Err(mbcf_user::Error::Closed)));
        assert_eq!(arrival.state, b"state");
        assert!(!arrival.task.is_privileged());
        assert_eq!(arrival.task.is_direct(), to == Via::Lane);

        let add = |peer: &Task, old| {
            Follower::of(peer, gname, old, HANG).call(|at| PBox::fetch_add(at, 1u64))
        };
        assert_eq!(fault(add(&friend, frozen.handle())), Fault::NoRights);
        assert_eq!(fault(add(&stranger, private.handle())), Fault::OutOfRange);
        assert_eq!(add(&friend, private.handle()).unwrap().value(), 0);
        let _later = arrival.task.export(8).unwrap();
        assert_eq!(fault(add(&friend, gone)), Fault::OutOfRange);
        assert!(arrival.region(gone).is_err() && arrival.fifo(large.handle()).is_err());
        assert_eq!(arrival.region(high.handle()).unwrap().len(), 5);
        let copy = arrival.region(large.handle()).unwrap();
        assert_same(&copy.to_vec(..), &noise(1, 3 << 20), "the region");
        let (mut stream, mut bytes) = (arrival.stream(stream.handle()).unwrap(), [0; 9]);
        let len = stream.read_timeout(&mut bytes, HANG).unwrap();
        assert_eq!(&bytes[..len], b"unread");

        let directory = arrival.task.directory();
        assert_eq!(directory.gname_u8().unwrap(), gname);
        for (name, contents, flags) in entries {
            let entry = stranger.directory().remote_query(&name).unwrap();
            let found = (entry.node.0, entry.task, entry.flags);
            assert_eq!(found, (2, arrival.task.id(), flags), "{name}");
            directory.open(&name).and(directory.resume(&name)).unwrap();
            let read = stranger.directory().remote_get(&name).unwrap();
            assert_same(&read, &contents, name);
        }
    });
}

/// Has a host wait for a task, until it is killed.
#[test]
#[ignore = "a role"]
fn doomed_host() {
    if Line::to_parent().is_some() {
        let mut host = Host::open(&Options::new(), "doomed").unwrap();
        panic!("not killed: {:?}", host.accept(HANG));
    }
}

#[test]
fn a_failed_move_leaves_the_task_where_it_was() {
    in_parallel(Via::BOTH, |via| {
        let cluster = lossy();
        let (server, mut host) = (Server::start(&cluster, via), host(&cluster, 2, via, HOST));
        let (task, go) = (&server.task, || migrate(&server.task, HOST, b"state", HANG));

        let idle = migrate(task, HOST, &[], MOMENT);
        assert!(matches!(idle, Err(Error::NoHost(_))), "{idle:?}");
        let wrong = migrate(task, "inbox", &[], HANG);
        assert!(matches!(wrong, Err(Error::NotAHost(_))), "{wrong:?}");
        assert!(matches!(host.accept(MOMENT), Err(Error::TimedOut)));

        let picky = |image: &Image| Err(format!("{} bytes of state", image.state().len()));
        let (there, here) = meet(|| host.accept_if(HANG, picky).map(drop), go);
        for outcome in [there, here] {
            assert!(matches!(outcome, Err(Error::Refused(why)) if why == "5 bytes of state"));
        }
        server.assert_serves(&cluster);

        let huge = task.export(MAX_IMAGE).unwrap();
        let outcomes = meet(|| host.accept(HANG), go);
        assert!(matches!(
            outcomes,
            (Err(Error::Abandoned), Err(Error::TooLarge(_)))
        ));
        drop(huge);
        server.assert_serves(&cluster);

        let second_thoughts = || {
            let _departure = Departure::prepare(task, HOST, &[], HANG).unwrap();
            assert!(matches!(Image::capture(task, &[]), Err(Error::Moving)));
            server.assert_stopped();
        };
        let (there, ()) = meet(|| host.accept(HANG), second_thoughts);
        assert!(matches!(there, Err(Error::Abandoned)), "{there:?}");
        server.assert_serves(&cluster);

        let child = cluster.child(2, via, doomed_host);
        let departure = Departure::prepare(task, "doomed", &[], HANG).unwrap();
        drop(child);
        eventually("the host is gone", || {
            task.directory().query("doomed").is_err()
        });
        let orphaned = departure.commit();
        assert!(matches!(orphaned, Err(Error::HostLost(_))), "{orphaned:?}");
        server.assert_serves(&cluster);

        let (arrival, moved) = meet(|| host.accept(HANG), go);
        let (server, ()) = (Server::of(arrival.unwrap()), moved.unwrap());
        assert_eq!(server.count(), 4);
        server.assert_serves(&cluster);
    });
}

#[test]
fn a_task_is_neither_moved_nor_saved_while_it_has_a_signal() {
    let cluster = lossy();
    let server = Server::start(&cluster, Via::Daemon);
    let (task, path) = (&server.task, cluster.directory().join("image"));
    let [first, second] = [(); 2].map(|()| task.signal(SignalSpec::program(|_| {})).unwrap());
    drop(first);
    for outcome in [
        migrate(task, HOST, &[], HANG),
        suspend(task, &path, &[]),
        Image::capture(task, &[]).map(drop),
    ] {
        assert!(matches!(outcome, Err(Error::HasSignal)), "{outcome:?}");
    }
    server.assert_serves(&cluster);
    drop(second);
    suspend(task, &path, &[]).unwrap();
}

#[test]
fn a_host_refuses_an_image_that_was_damaged_on_its_way() {
    let cluster = lossy();
    let (task, mut host) = (
        cluster.attach(1, Via::Daemon),
        host(&cluster, 2, Via::Daemon, HOST),
    );
    let mut image = FIRST_VERSION.to_vec();
    image[100] ^= 1;
    // The steps of `docs/migration.md`.
    let hand_in = || {
        let advert = task.directory().wait(HOST, HANG).unwrap();
        let handle = |at: usize| Handle::from_bytes(*advert[at..].first_chunk().unwrap());
        let (desk, hold) = (handle(9), handle(9 + Handle::BYTES));
        assert_eq!(task.compare_swap(desk, 0, 1).unwrap(), 0);
        task.call(&PBox::migration(hold, &image)).unwrap();
        task.write(desk.at(8), image.len() as u64).unwrap();
        assert_eq!(task.compare_swap(desk, 1, 2).unwrap(), 1);
        desk
    };
    let (outcome, desk) = meet(|| host.accept(HANG), hand_in);
    assert!(matches!(outcome, Err(Error::Damaged(_))), "{outcome:?}");
    let answer = task.call(&PBox::read(desk, 512)).unwrap();
    assert_eq!(answer.data()[0], 6);
    assert!(String::from_utf8_lossy(answer.data()).contains("its checksum is wrong"));
}

/// A task on node 1 and a host on node 2, whose daemons soon give a silent peer up.
fn brittle(via: Via) -> (Cluster, Server, Host) {
    let cluster = Cluster::start(impatient(Link::Ethernet, "1s").nodes(3));
    let (server, host) = (Server::start(&cluster, via), host(&cluster, 2, via, HOST));
    (cluster, server, host)
}

/// Long enough for a step of a move, and soon over.
const PATIENCE: Duration = Duration::from_secs(2);

#[test]
fn a_link_that_is_cut_before_the_commit_leaves_the_task_where_it_was() {
    in_parallel(Via::BOTH, |via| {
        let (cluster, server, mut host) = brittle(via);
        host.set_patience(PATIENCE);
        let cut = |_: &Image| cluster.set_link_up(2, false).map_err(|why| why.to_string());
        let outcomes = meet(
            || host.accept_if(HANG, cut),
            || migrate(&server.task, HOST, &[], HANG),
        );
        assert!(
            matches!(outcomes, (Err(_), Err(Error::HostLost(_)))),
            "{outcomes:?}"
        );
        server.assert_serves(&cluster);
    });
}

#[track_caller]
fn in_doubt(outcome: Result<()>) -> Departure {
    match outcome {
        Err(Error::InDoubt(mut departure)) => {
            departure.set_timeout(HANG);
            *departure
        }
        other => panic!("not in doubt: {other:?}"),
    }
}

/// Prepares a move, has the network fail, and commits.
fn commit_into(server: &Server, fail: impl FnOnce()) -> Departure {
    let mut departure = Departure::prepare(&server.task, HOST, &[], HANG).unwrap();
    fail();
    departure.set_timeout(Duration::ZERO);
    let departure = in_doubt(departure.commit());
    server.assert_stopped();
    departure
}

#[test]
fn when_the_answer_to_the_commit_is_lost_only_the_copy_runs() {
    in_parallel(
        [(Via::Daemon, false), (Via::Lane, true)],
        |(via, keeps_host)| {
            let (cluster, server, mut host) = brittle(via);
            let mute = || {
                cluster
                    .throttle_from(2, Some(Throttle::new(1_000_000, 20)))
                    .unwrap()
            };
            let (arrival, departure) = meet(|| host.accept(HANG), || commit_into(&server, mute));
            let copy = Server::of(arrival.unwrap());
            assert_eq!(copy.task.fetch_add(copy.counter.handle(), 1).unwrap(), 0);
            let _host = keeps_host.then_some(host);
            cluster.throttle_from(2, None).unwrap();
            copy.assert_serves(&cluster);
            server.assert_stopped();
            departure.commit().unwrap();
            copy.assert_serves(&cluster);
            assert_eq!((server.count(), copy.count()), (0, 3));
        },
    );
}

#[test]
fn when_the_commit_is_lost_the_task_stays_once_it_knows() {
    in_parallel(
        [(Via::Daemon, false), (Via::Lane, true)],
        |(via, keeps_host)| {
            let (cluster, server, mut host) = brittle(via);
            host.set_patience(PATIENCE);
            let cut = || cluster.set_link_up(2, false).unwrap();
            let (there, departure) = meet(|| host.accept(HANG), || commit_into(&server, cut));
            assert!(matches!(there, Err(Error::Abandoned)), "{there:?}");
            let host = keeps_host.then_some(host);
            cluster.set_link_up(2, true).unwrap();
            let outcome = departure.commit();
            if host.is_some() {
                assert!(matches!(outcome, Err(Error::Refused(_))), "{outcome:?}");
            } else {
                let departure = in_doubt(outcome);
                server.assert_stopped();
                departure.resume_anyway();
            }
            server.assert_serves(&cluster);
        },
    );
}

#[test]
fn a_commit_goes_through_after_the_nodes_have_given_each_other_up() {
    let (cluster, server, mut host) = brittle(Via::Daemon);
    let bystander = cluster.attach(2, Via::Daemon).directory();
    let (arrival, moved) = meet(
        || host.accept(HANG),
        || {
            let departure = commit_into(&server, || cluster.set_link_up(2, false).unwrap());
            eventually("node 1 is given up", || bystander.query("inbox").is_err());
            cluster.set_link_up(2, true).unwrap();
            departure.commit()
        },
    );
    let (copy, ()) = (Server::of(arrival.unwrap()), moved.unwrap());
    copy.assert_serves(&cluster);
}

#[test]
fn a_task_rests_in_a_file_while_a_peer_waits() {
    in_parallel(Via::BOTH, |via| {
        let cluster = lossy();
        let (server, path) = (
            Server::start(&cluster, via),
            cluster.directory().join("image"),
        );
        let (peer, options) = (cluster.attach(3, via), cluster.options(2, via));
        let mut counter = Follower::new(&peer, "counter", HANG).unwrap();
        let mut add = || {
            counter
                .call(|at| PBox::fetch_add(at, 1u64))
                .unwrap()
                .value()
        };

        let twin = Image::capture(&server.task, &[]).unwrap().restore(&options);
        let exists = mbcf_user::Error::from(Refusal::Exists).to_string();
        assert_eq!(twin.unwrap_err().to_string(), exists);
        let nowhere = suspend(&server.task, "/dev/null/image", &[]);
        assert!(matches!(nowhere, Err(Error::File { .. })), "{nowhere:?}");
        assert_eq!(add(), 0);

        suspend(&server.task, &path, b"state").unwrap();
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0);
        eventually("the names are free", || {
            let known = |node| {
                cluster
                    .attach(node, Via::Daemon)
                    .directory()
                    .list()
                    .unwrap()
            };
            known(2).is_empty() && known(3).is_empty()
        });
        let (old, arrival) = meet(add, || {
            sleep(MOMENT);
            Image::load(&path).unwrap().restore(&options).unwrap()
        });
        assert_eq!((old, &*arrival.state), (1, &b"state"[..]));
        Server::of(arrival).assert_serves(&cluster);

        std::fs::write(&path, &FIRST_VERSION[..200]).unwrap();
        assert!(matches!(Image::load(&path), Err(Error::Damaged(_))));
    });
}

#[test]
fn a_follower_takes_no_stranger_for_its_task() {
    let cluster = lossy();
    let (server, peer) = (
        Server::start(&cluster, Via::Daemon),
        cluster.attach(3, Via::Daemon),
    );
    peer.directory()
        .publish("hearsay", server.counter.handle())
        .unwrap();
    let hearsay = Follower::new(&peer, "hearsay", HANG);
    assert!(matches!(hearsay, Err(mbcf_user::Error::Invalid(_))));

    let mut counter = Follower::of(&peer, "counter", server.counter.handle(), MOMENT);
    let mut add = || counter.call(|at| PBox::fetch_add(at, 1u64));
    server.task.directory().remove_all().unwrap();
    assert_eq!(refusal(add()), Refusal::NotFound);
    let stranger = Server::start(&cluster, Via::Daemon);
    assert_eq!(fault(add()), Fault::WrongKey);
    assert_eq!((server.count(), stranger.count()), (0, 0));
}

#[test]
fn an_image_of_the_first_version_still_opens() {
    let cluster = lossy();
    let image = Image::from_bytes(FIRST_VERSION.to_vec()).unwrap();
    let arrival = image.restore(&cluster.options(1, Via::Daemon)).unwrap();
    assert_eq!(arrival.state, b"state of version 1");
    assert_eq!(arrival.task.key(), Key(0x5eed_1e55));
    assert_eq!(arrival.task.export(1).unwrap().addr(), 0x1_8000);
    let (private, directory) = (arrival.regions[2].clone(), arrival.task.directory());
    assert_eq!(private.to_vec(..), b"for one peer");
    assert_eq!(
        fault(arrival.task.read(private.handle(), &mut [0])),
        Fault::OutOfRange
    );
    assert_eq!(directory.gname_u4().unwrap(), 0x7_0042);
    assert_eq!(refusal(directory.get("note")), Refusal::Stopped);

    let mut server = Server::of(arrival);
    assert_eq!(server.count(), 41);
    assert_eq!(server.inbox.recv().unwrap().to_vec(), b"unread");
    server.assert_serves(&cluster);
}
