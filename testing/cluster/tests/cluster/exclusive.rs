//! Regions for one peer, and handlers for the writes that ask for them.

use std::sync::mpsc;

use mbcf_lab::Link;
use mbcf_user::{Fault, Handle, PBox, Rights, Sender};

use crate::support::*;

fn under_loss(test: impl Fn(&Pair<'_>)) {
    let cluster = Cluster::start(config(Link::Ethernet).loss(10.0));
    Path::all().for_each(|path| test(&cluster.pair(path)));
}

/// Each way to reach `region`: as the address, and as the flag or counter of a write to `open`.
fn routes(region: Handle, open: Handle) -> [PBox<'static>; 6] {
    [
        PBox::write(region, &[1; 4000]),
        PBox::read(region, 8),
        PBox::fetch_add(region, 1_u64),
        PBox::swap(region, 1_u64),
        PBox::write_flag(open, &[1], region, 1),
        PBox::write_add(open, &[1], region, 1),
    ]
}

#[test]
fn only_the_peer_gets_in_and_only_until_the_revocation() {
    under_loss(
        |Pair {
             cluster,
             path,
             sender,
             target,
         }| {
            let (open, peer) = (
                target.export(8).unwrap(),
                sender.export(8).unwrap().handle(),
            );
            let region = target.export_to(peer, 4096, Rights::all()).unwrap();
            let routes = routes(region.handle(), open.handle());
            let stranger = cluster.attach(1, path.sender);
            for pbox in &routes {
                assert_eq!(fault(stranger.call(pbox)), Fault::OutOfRange, "{pbox}");
            }
            assert_eq!(
                (region.to_vec(..), open.to_vec(..)),
                (vec![0; 4096], vec![0; 8])
            );

            routes
                .iter()
                .for_each(|pbox| _ = sender.call(pbox).unwrap());
            assert_eq!(region.to_vec(8..4000), [1; 3992]);
            region.set_rights(Rights::READ).unwrap();
            assert_eq!(fault(sender.call(&routes[0])), Fault::NoRights);
            assert_eq!(fault(stranger.call(&routes[1])), Fault::OutOfRange);

            region.revoke().unwrap();
            for pbox in &routes {
                assert_eq!(fault(sender.call(pbox)), Fault::OutOfRange, "{pbox}");
            }
        },
    );
}

#[test]
fn a_handler_runs_once_for_each_write_that_asks_and_for_no_other() {
    under_loss(|Pair { sender, target, .. }| {
        let peer = sender.export(8).unwrap().handle();
        let region = target.export_to(peer, 1 << 16, Rights::WRITE).unwrap();
        let to = region.handle();
        assert_eq!(
            fault(sender.call(&PBox::write_notify(to, "x"))),
            Fault::BadSignal
        );

        let (ring, bell) = mpsc::channel();
        let handler = move |call: &mbcf_user::Call<'_>, range| {
            _ = ring.send((call.sender(), range, call.data().unwrap()));
        };
        region.on_notify(handler).unwrap();
        let writes =
            [0..1, 100..20_000, 30_000..30_008].map(|range| (noise(3, range.len()), range));
        for (bytes, range) in &writes {
            sender.post(&PBox::write(to.at(60_000), "quiet")).unwrap();
            sender
                .post(&PBox::write_notify(to.at(range.start), bytes))
                .unwrap();
        }
        sender.fence().unwrap();
        for (bytes, range) in writes {
            assert_eq!(
                bell.recv_timeout(HANG).unwrap(),
                (Sender::from(peer), range, bytes)
            );
        }
        assert!(bell.recv_timeout(MOMENT).is_err());
    });
}
