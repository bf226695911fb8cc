//! Tasks that are saved to a file and restored.

use super::*;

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
