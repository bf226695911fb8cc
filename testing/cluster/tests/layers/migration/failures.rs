//! Moves that are refused, cut off or left in doubt.

use super::*;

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

        let others = cluster.tasks(2);
        let child = cluster.child(2, via, doomed_host);
        let departure = Departure::prepare(task, "doomed", &[], HANG).unwrap();
        drop(child);
        // The daemon lets go of a dead process's tasks one by one, and its name may go first.
        eventually("the host is gone", || {
            task.directory().query("doomed").is_err() && cluster.tasks(2) <= others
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
        let (control_block, hold) = (handle(9), handle(9 + Handle::BYTES));
        assert_eq!(task.compare_swap(control_block, 0, 1).unwrap(), 0);
        task.call(&PBox::migration(hold, &image)).unwrap();
        task.write(control_block.at(8), image.len() as u64).unwrap();
        assert_eq!(task.compare_swap(control_block, 1, 2).unwrap(), 1);
        control_block
    };
    let (outcome, control_block) = meet(|| host.accept(HANG), hand_in);
    assert!(matches!(outcome, Err(Error::Damaged(_))), "{outcome:?}");
    let answer = task.call(&PBox::read(control_block, 512)).unwrap();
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
const TIMEOUT: Duration = Duration::from_secs(2);

#[test]
fn a_link_that_is_cut_before_the_commit_leaves_the_task_where_it_was() {
    in_parallel(Via::BOTH, |via| {
        let (cluster, server, mut host) = brittle(via);
        host.set_patience(TIMEOUT);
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
            host.set_patience(TIMEOUT);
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
