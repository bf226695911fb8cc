//! Active messages from tokio, and handlers that reply later.

use std::sync::mpsc;
use std::thread;

use mbcf_active::{AsyncEndpoint, Endpoint, Error, MAX_CALLS, Reason, Responder};
use mbcf_lab::Link;
use tokio::time::{sleep, timeout};

use crate::support::{Cluster, HANG, MOMENT, Via, config, in_parallel, noise};
use crate::within_hang;

fn open(cluster: &Cluster, node: u16, via: Via) -> AsyncEndpoint {
    AsyncEndpoint::open(&cluster.attach(node, via)).unwrap()
}

#[test]
fn requests_start_in_order_and_are_answered_in_any() {
    const CALLS: u64 = 4 * MAX_CALLS as u64;
    let request = |i: u64| noise(i, [0, 8, 8147, 8148, 20_000, 300_000][i as usize % 31 % 6]);
    let cluster = Cluster::start(config(Link::Ethernet).loss(3.0));
    in_parallel(Via::BOTH, |via| {
        let (client, server) = (open(&cluster, 1, via), open(&cluster, 2, via));
        let name = format!("reverse/{via:?}");
        within_hang(async {
            let mut listener = server.listen(&name).await.unwrap();
            let target = client.find(&name, HANG).await.unwrap();
            assert_eq!(target, listener.target());
            let call = |i| {
                let client = client.clone();
                tokio::spawn(async move { client.call(target, request(i)).await })
            };
            let calls: Vec<_> = (0..CALLS).map(call).collect();
            for first in (0..CALLS).step_by(8) {
                let mut batch = Vec::new();
                for i in first..first + 8 {
                    batch.push(listener.accept().await.unwrap());
                    assert!(batch[batch.len() - 1].0 == request(i), "request {i}");
                }
                for (mut bytes, responder) in batch.into_iter().rev() {
                    assert_eq!(responder.caller().0.0, 1);
                    bytes.reverse();
                    responder.reply(bytes);
                }
            }
            for (i, call) in (0..).zip(calls) {
                let reply = call.await.unwrap().unwrap();
                assert!(reply.iter().eq(request(i).iter().rev()), "reply {i}");
            }
        });
    });
}

#[test]
fn calls_that_are_given_up_free_their_slots_and_get_no_later_reply() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let (client, server) = (open(&cluster, 1, Via::Daemon), open(&cluster, 2, Via::Lane));
    within_hang(async {
        let mut listener = server.listen("slow").await.unwrap();
        let (target, mut kept) = (listener.target(), Vec::new());
        let call = |request: &'static str| {
            let client = client.clone();
            tokio::spawn(async move { client.call(target, request).await })
        };
        for _ in 0..2 * MAX_CALLS {
            let given_up = call("old");
            kept.push(listener.accept().await.unwrap().1);
            given_up.abort();
        }
        while !kept.iter().all(Responder::is_cancelled) {
            sleep(MOMENT / 10).await;
        }
        let wanted = call("new");
        let (request, responder) = listener.accept().await.unwrap();
        kept.into_iter().for_each(|late| late.reply("stale"));
        responder.reply(request);
        assert_eq!(wanted.await.unwrap().unwrap(), b"new");
        assert!(timeout(MOMENT, listener.accept()).await.is_err());
    });
}

#[test]
fn every_way_of_not_replying_tells_the_caller() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let (home, server) = (cluster.attach(1, Via::Lane), open(&cluster, 2, Via::Daemon));
    let client = AsyncEndpoint::open(&home).unwrap();
    within_hang(async {
        let call = |target| {
            let client = client.clone();
            tokio::spawn(async move { client.call(target, "request").await.unwrap_err() })
        };
        let returned = |error| match error {
            Error::Returned(it) if it.request == b"request" => (it.reason, it.may_have_run),
            other => panic!("{other}"),
        };
        let mut listener = server.listen("name").await.unwrap();
        let refused = call(listener.target());
        listener.accept().await.unwrap().1.refuse("no");
        assert_eq!(
            returned(refused.await.unwrap()),
            (Reason::Refused("no".into()), true)
        );
        let dropped = call(listener.target());
        drop(listener.accept().await);
        assert!(
            dropped
                .await
                .unwrap()
                .to_string()
                .contains("without a reply")
        );
        let unseen = call(listener.target());
        sleep(MOMENT).await;
        drop(listener);
        assert_eq!(returned(unseen.await.unwrap()), (Reason::NoHandler, false));

        // The name is free at once.
        let mut listener = server.listen("name").await.unwrap();
        let (answered, open) = (call(listener.target()), call(listener.target()));
        let first = listener.accept().await.unwrap().1;
        let _second = listener.accept().await.unwrap().1;
        first.refuse("last word");
        server.close().await;
        assert!(answered.await.unwrap().to_string().contains("last word"));
        assert_eq!(returned(open.await.unwrap()), (Reason::Closed, true));
        assert!(matches!(listener.accept().await, Err(Error::Closed)));
        assert!(matches!(
            client.find("name", MOMENT).await,
            Err(Error::NotFound(_))
        ));

        home.clone().close().unwrap();
        let error = call(listener.target()).await.unwrap();
        assert!(
            matches!(error, Error::Task(mbcf_user::Error::Closed)),
            "{error}"
        );
    });
}

#[test]
fn a_blocking_endpoint_replies_from_another_thread() {
    let cluster = Cluster::start(config(Link::Ethernet));
    // A bundle of one task sleeps on its futex, and one of two on descriptors.
    for is_mixed in [false, true] {
        let task = cluster.attach(1, Via::Daemon);
        let other = is_mixed.then(|| cluster.attach(2, Via::Lane));
        let client = Endpoint::open(&task).unwrap();
        let server = client.open_beside(other.as_ref().unwrap_or(&task)).unwrap();
        let (sender, work) = mpsc::channel::<(u8, Responder)>();
        thread::spawn(move || {
            for (number, responder) in work {
                thread::sleep(MOMENT / 20);
                responder.reply([number * 2]);
            }
        });
        let target = server.register_deferred("double", move |request, responder| {
            assert_ne!(request[0], 0, "as asked");
            sender.send((request[0], responder)).unwrap();
        });
        let target = target.unwrap();
        for number in 1..100 {
            assert_eq!(client.call(target, &[number]).unwrap(), [number * 2]);
        }
        let panicked = client.call(target, &[0]).unwrap_err();
        assert!(matches!(panicked.reason(), Some(Reason::Refused(_))));
    }
}
