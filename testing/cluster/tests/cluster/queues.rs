//! FIFOs and streams.

use std::io::Read;
use std::sync::atomic::Ordering::Acquire;
use std::thread;
use std::time::Duration;

use mbcf_user::{Error, Fault, Handle, MAX_RECORD, PBox, Task};

use crate::support::*;

/// Posts the STAT form, and returns the status word.
pub fn status_word(task: &Task, pbox: &PBox<'_>) -> i32 {
    let own = task.export(4).unwrap();
    task.post(&pbox.clone().status_into(own.slice(..))).unwrap();
    let outcome = task.fence();
    let status = own.atomic_u32(0).load(Acquire).cast_signed();
    assert_eq!(outcome.is_ok(), status > 0, "{status}: {outcome:?}");
    status
}

#[test]
fn records_land_whole_and_are_read_in_place() {
    on_every_path(|Pair { sender, target, .. }| {
        let mut fifo = target.fifo(MAX_RECORD + 16).unwrap();
        // They wrap around the buffer's end at several places.
        for len in [0, 1, 5, 1440, 40_001, MAX_RECORD, 3, 40_002, MAX_RECORD] {
            let data = noise(len as u64, len);
            sender.post(&PBox::fifo(fifo.handle(), &data)).unwrap();
            fifo.recv_timeout(HANG).unwrap().keep();
            let record = fifo.try_recv().unwrap().unwrap();
            assert_same(&record.to_vec(), &data, len);
            let from = record.sender();
            assert_eq!((from.node, from.task), (sender.node(), sender.id()));
            let last = record.array(len.saturating_sub(4));
            assert_eq!(last, data.last_chunk::<4>().copied());
        }
        assert!(fifo.try_recv().unwrap().is_none());
        assert!(matches!(
            fifo.recv_timeout(MOMENT / 4),
            Err(Error::TimedOut)
        ));
    });
}

type Append = fn(Handle, Vec<u8>) -> PBox<'static>;

/// The queue has room for two of `len` bytes, and `take` removes the oldest and names it.
fn overflow(
    sender: &Task,
    (to, len): (Handle, usize),
    [plain, eager, retry]: [Append; 3],
    mut take: impl FnMut() -> u8,
) {
    let status = |form: Append, name| status_word(sender, &form(to, vec![name; len]));
    let accepted = len as i32;
    assert_eq!([status(plain, 1), status(eager, 2)], [accepted; 2]);
    assert_eq!(status(plain, 3), -1);
    assert_eq!(take(), 1);
    assert_eq!(status(eager, 4), accepted, "the plain form does not cancel");
    assert_eq!([status(eager, 5), status(retry, 5)], [-1, -1]);
    assert_eq!([take(), take()], [2, 4]);
    assert_eq!(status(eager, 6), -3);
    assert_eq!([status(retry, 5), status(eager, 6)], [accepted; 2]);
    assert_eq!([take(), take()], [5, 6]);

    // The same without STAT.
    for (form, name) in [(plain, 7), (eager, 8), (eager, 9)] {
        sender.post(&form(to, vec![name; len])).unwrap();
    }
    assert_eq!(fault(sender.fence()), Fault::Full);
    assert_eq!([take(), take()], [7, 8]);
    sender.post(&eager(to, vec![10; len])).unwrap();
    sender.post(&retry(to, vec![9; len])).unwrap();
    assert_eq!(fault(sender.fence()), Fault::Cancelled);
    assert_eq!(take(), 9);
}

#[test]
fn a_full_fifo_refuses_and_the_eager_form_cancels_it() {
    on_every_path(|Pair { sender, target, .. }| {
        let mut fifo = target.fifo(2 * (16 + 2000)).unwrap();
        let forms: [Append; 3] = [PBox::fifo, PBox::fifo_eager, PBox::fifo_retry];
        overflow(sender, (fifo.handle(), 2000), forms, || {
            fifo.try_recv().unwrap().unwrap().to_vec()[1999]
        });
    });
}

#[test]
fn a_full_stream_refuses_and_the_eager_form_cancels_it() {
    on_every_path(|Pair { sender, target, .. }| {
        let mut stream = target.stream(4000).unwrap();
        let forms: [Append; 3] = [PBox::stream, PBox::stream_eager, PBox::stream_retry];
        overflow(sender, (stream.handle(), 2000), forms, || {
            let mut bytes = [0; 2000];
            assert_eq!(stream.read_timeout(&mut bytes, HANG).unwrap(), 2000);
            bytes[1999]
        });
    });
}

#[test]
fn blocking_sends_keep_each_senders_order_on_a_small_fifo() {
    const EACH: u8 = 40;
    on_every_path(|pair| {
        let mut fifo = pair.target.fifo(200).unwrap();
        let (to, mut next) = (fifo.handle(), [0; 4]);
        thread::scope(|scope| {
            for name in 0..4 {
                let task = pair.cluster.attach(1, pair.path.sender);
                let record = move |n| [name, n].repeat(1 + usize::from(n % 30));
                scope.spawn(move || {
                    (0..EACH).for_each(|n| task.send_timeout(to, record(n), HANG).unwrap());
                });
            }
            while next != [EACH; 4] {
                let [name, n] = fifo.recv_timeout(HANG).unwrap().array(0).unwrap();
                assert_eq!(n, next[usize::from(name)]);
                next[usize::from(name)] += 1;
            }
        });
        assert!(fifo.try_recv().unwrap().is_none());
    });
}

#[test]
fn a_send_that_waits_for_room_holds_up_nothing_else() {
    on_every_path(|Pair { sender, target, .. }| {
        let (mut fifo, region) = (target.fifo(24).unwrap(), target.export(8).unwrap());
        let to = fifo.handle();
        sender.send(to, 1u64).unwrap();
        assert_eq!(
            fault(sender.send_timeout(to, 2u64, MOMENT / 4)),
            Fault::Full
        );
        thread::scope(|scope| {
            let blocked = scope.spawn(|| sender.send_timeout(to, 3u64, HANG).unwrap());
            (0..20).for_each(|n| assert_eq!(sender.fetch_add(region.handle(), 1).unwrap(), n));
            assert!(!blocked.is_finished());
            for expected in [1, 3] {
                assert_eq!(fifo.recv_timeout(HANG).unwrap().array(0), Some([expected]));
            }
        });
    });
}

#[test]
fn a_stream_carries_more_than_it_holds() {
    on_every_path(|Pair { sender, target, .. }| {
        let (mut stream, data) = (target.stream(10_000).unwrap(), noise(5, 200_000));
        let (to, mut received) = (stream.handle(), vec![0; data.len()]);
        thread::scope(|scope| {
            scope.spawn(|| sender.write_stream(to, &data).unwrap());
            stream.read_exact(&mut received).unwrap();
        });
        assert_same(&received, &data, "the stream");
    });
}

#[test]
fn stream_read_takes_each_byte_once() {
    on_every_path(|Pair { sender, target, .. }| {
        let (stream, data) = (target.stream(MAX_RECORD).unwrap(), noise(6, 60_000));
        let (from, mut taken) = (stream.handle(), Vec::new());
        assert_eq!(status_word(sender, &PBox::stream_read(from, 8)), -1);
        target.write_stream(from, &data).unwrap();
        for len in [1, 8, 9, 5000] {
            let reply = sender.start(&PBox::stream_read(from, len)).unwrap();
            taken.extend(reply.wait().unwrap().data());
        }
        let mut buffer = vec![0; 100_000];
        while taken.len() < data.len() {
            let len = sender.read_stream(from, &mut buffer, HANG).unwrap();
            taken.extend(&buffer[..len]);
        }
        assert_same(&taken, &data, "the stream");
        let again = sender.read_stream(from, &mut buffer, Duration::ZERO);
        assert_eq!(fault(again), Fault::Empty);
    });
}
