//! Moves that succeed, and the peers that follow them.

use super::*;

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
