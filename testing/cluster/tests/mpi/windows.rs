//! Reads, writes and atomics on ordinary memory.

use mbcf_match::{Atomic, Datatype, Error, Operator, Refusal, Window, WindowKey};
use mbcf_user::Rights;

use crate::ends::Ends;
use crate::support::{HANG, Pair, Via, assert_same, noise, on_every_path, on_network_paths};

fn with_window(pair: &Pair<'_>, len: usize, rights: Rights) -> (Ends, Window) {
    let mut ends = Ends::open(pair);
    let window = Window::new(&pair.target, vec![0; len], rights).unwrap();
    ends.target.open_window(&window);
    (ends, window)
}

#[test]
fn a_read_follows_the_write_before_it() {
    on_every_path(|pair| {
        let (mut ends, window) = with_window(pair, 1 << 20, Rights::all());
        let (peer, place) = (ends.target.address(), window.key().at(3));
        for len in [0, 8, 32 << 10, (32 << 10) + 1, (64 << 10) + 1, 900_000] {
            ends.sender
                .write(peer, place, noise(len as u64, len), None, 0);
            ends.sender.read(peer, place, vec![0; len], 1);
            for done in [ends.at_sender(), ends.at_sender()] {
                done.outcome.unwrap();
                assert_same(&done.buffer.into_vec(), &noise(len as u64, len), len);
            }
        }
        ends.sender.write(peer, place, vec![5; 70_000], Some(42), 0);
        let notice = ends.until(|ends| ends.target.take_notice());
        let mut last = [0];
        window.read(70_002, &mut last);
        assert_eq!((notice.data, notice.len, last), (42, 70_000, [5]));
    });
}

#[test]
fn atomics_keep_their_order_whoever_carries_them_out() {
    on_every_path(|pair| {
        let (mut ends, window) = with_window(pair, 16, Rights::all());
        let (peer, place) = (ends.target.address(), window.key().at(8));
        let steps = [
            (Operator::Sum, 3),
            (Operator::Product, 5),
            (Operator::Sum, 1),
            (Operator::Write, 9),
            (Operator::Max, 4),
            (Operator::Read, 0),
        ];
        for (step, (operator, operand)) in steps.into_iter().enumerate() {
            let atomic =
                Atomic::new(Datatype::U32, operator, &u32::to_le_bytes(operand), &[]).unwrap();
            ends.sender
                .atomic(peer, place, atomic, Some(vec![0; 4].into()), None, step);
        }
        let mut done = steps.map(|_| ends.at_sender());
        done.sort_by_key(|done| done.token);
        let old = done.map(|done| done.buffer.into_vec());
        assert_eq!(old, [0, 3, 15, 16, 9, 9].map(u32::to_le_bytes));
    });
}

#[test]
fn a_lane_serves_its_window_while_its_owner_computes() {
    on_network_paths(|pair| {
        let (mut ends, window) = with_window(pair, 8, Rights::all());
        window.write(0, b"contents");
        ends.sender
            .read(ends.target.address(), window.key().at(0), vec![0; 8], 0);
        let done = match pair.path.target {
            Via::Lane => ends.sender.wait(HANG).unwrap(),
            Via::Daemon => ends.at_sender(),
        };
        assert_eq!(done.buffer.into_vec(), b"contents");
    });
}

#[test]
fn a_refused_write_changes_nothing() {
    const LEN: usize = 100_000;
    on_network_paths(|pair| {
        let (mut ends, open) = with_window(pair, LEN, Rights::all());
        let read_only = Window::new(&pair.target, vec![0; LEN], Rights::READ).unwrap();
        ends.target.open_window(&read_only);
        for (place, refusal) in [
            (open.key().at(1), Refusal::OutOfRange),
            (open.key().at(u64::MAX), Refusal::OutOfRange),
            (WindowKey(u64::MAX).at(0), Refusal::OutOfRange),
            (read_only.key().at(0), Refusal::NoRights),
        ] {
            ends.sender
                .write(ends.target.address(), place, vec![1; LEN], None, 0);
            let outcome = ends.at_sender().outcome;
            assert!(
                matches!(outcome, Err(Error::Refused(cause)) if cause == refusal),
                "{outcome:?}"
            );
        }
        for window in [open, read_only] {
            let mut bytes = vec![1; LEN];
            window.read(0, &mut bytes);
            assert_same(&bytes, &[0; LEN], "refused");
        }
    });
}
