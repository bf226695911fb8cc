//! What becomes of the names of handlers, groups and services.

use mbcf_active::Endpoint;
use mbcf_group::Group;

use super::*;

fn answer_with(endpoint: &Endpoint, text: &'static str) {
    let registered = endpoint.register("where", move |_, reply| {
        reply.extend(text.bytes());
        Ok(())
    });
    registered.unwrap();
}

#[test]
fn the_names_of_handlers_and_groups_are_free_after_a_move_or_a_restore() {
    let cluster = lossy();
    let Server { task, .. } = &Server::start(&cluster, Via::Daemon);
    let (old, _last_member) = (
        Endpoint::open(task).unwrap(),
        Group::join(task, "club", HANG).unwrap(),
    );
    answer_with(&old, "here");
    let image = Image::capture(task, b"").unwrap();
    let mut host = host(&cluster, 2, Via::Daemon, HOST);
    let (arrival, moved) = meet(|| host.accept(HANG), || migrate(task, HOST, b"", HANG));
    moved.unwrap();

    let check = |arrival: Arrival| {
        assert_eq!(arrival.lost, []);
        let server = Endpoint::open(&arrival.task).unwrap();
        answer_with(&server, "there");
        let client = server.open_beside(&cluster.attach(3, Via::Daemon)).unwrap();
        let target = client.find("where", HANG).unwrap();
        assert_eq!(client.call(target, b"").unwrap(), b"there");
        assert!(
            Group::join(&arrival.task, "club", HANG)
                .unwrap()
                .has_founded()
        );
        arrival.task.directory().remove_all().unwrap();
    };
    check(arrival.unwrap());
    check(image.restore(&cluster.options(1, Via::Daemon)).unwrap());
}

#[test]
fn a_follower_follows_a_service_that_restarts_or_changes_its_key() {
    let cluster = lossy();
    let mut server = Server::start(&cluster, Via::Daemon);
    let mut counter = Follower::new(&cluster.attach(3, Via::Daemon), "counter", HANG).unwrap();
    let mut add = || {
        counter
            .call(|at| PBox::fetch_add(at, 1u64))
            .unwrap()
            .value()
    };
    assert_eq!([add(), add()], [0, 1]);

    server.task.close().unwrap();
    server = Server::start(&cluster, Via::Lane);
    assert_eq!([add(), add()], [0, 1]);

    server.task.renew_key().unwrap();
    let (directory, handle) = (server.task.directory(), server.counter.handle().to_string());
    directory.update("counter", &handle, Flags::OPEN).unwrap();
    assert_eq!(add(), 2);
}
