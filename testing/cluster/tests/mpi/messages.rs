//! Matching, and the two ways that a message can take.

use mbcf_lab::Link;
use mbcf_match::{Buffer, EAGER_LIMIT, Envelope, Error, Pattern};
use mbcf_shm::Block;

use crate::ends::{Endpoint, Ends};
use crate::support::{
    Cluster, HANG, MOMENT, Pair, Path, Via, assert_same, config, noise, on_every_path,
    on_network_paths,
};

const LONG: usize = 300_000;

fn on_lanes(test: impl FnOnce(&Pair<'_>)) {
    let cluster = Cluster::start(config(Link::Ethernet));
    test(&cluster.pair(Path::NETWORK[1]));
}

impl Ends {
    /// Returns once the sender has acted on everything that the target has sent so far.
    fn settle(&mut self) {
        let to = self.sender.address();
        self.target.try_send(to, Envelope::untagged(), &[]).unwrap();
        let claim = self.until(|ends| ends.sender.claim(Pattern::untagged()));
        self.sender.discard(claim);
    }

    fn send(&mut self, tag: u64, bytes: impl Into<Buffer>) {
        let to = self.target.address();
        self.sender
            .send(to, Envelope::tag(tag), bytes, tag as usize);
    }

    fn sent_with(&self, tag: u64) -> Pattern {
        Pattern::tag(tag).from(self.sender.address())
    }
}

#[test]
fn long_messages_between_lanes_go_by_remote_write_and_all_others_through_the_fifo() {
    on_every_path(|pair| {
        let has_lanes = pair.sender.is_direct() && pair.target.is_direct();
        let sizes = [0, 1, EAGER_LIMIT, EAGER_LIMIT + 1, 1_500_001];
        for (len, receive_first) in sizes
            .into_iter()
            .flat_map(|len| [(len, true), (len, false)])
        {
            // New ones each time, since a busy sender of the same node would get a ring.
            let mut ends = Ends::open(pair);
            let (bytes, pattern) = (noise(len as u64, len), ends.sent_with(5));
            let before = (ends.sender.counters(), ends.target.counters());
            if receive_first {
                ends.target.receive(pattern, vec![0; len], 0);
                ends.settle();
            }
            ends.send(5, bytes.clone());
            if !receive_first {
                assert_eq!(ends.until(|ends| ends.target.probe(pattern)).len, len);
                ends.target.receive(pattern, vec![0; len], 0);
            }
            let received = ends.at_target();
            received.outcome.unwrap();
            assert_same(&received.buffer.into_vec(), &bytes, len);
            assert_same(&ends.at_sender().buffer.into_vec(), &bytes, len);

            let (sent, is_written) = (ends.sender.counters(), has_lanes && len > EAGER_LIMIT);
            let ways = [
                sent.fifo_bytes - before.0.fifo_bytes,
                sent.write_bytes - before.0.write_bytes,
            ];
            assert_eq!(
                ways,
                if is_written {
                    [0, len as u64]
                } else {
                    [len as u64, 0]
                }
            );
            let requested = ends.target.counters().requests_used - before.1.requests_used;
            assert_eq!(requested, u64::from(is_written && receive_first), "{len}");
            let held = ends.target.counters().unexpected_peak;
            assert!(
                held < 2 * EAGER_LIMIT as u64,
                "a long message left {held} bytes"
            );
        }
    });
}

/// With one sender, which receive takes which message does not depend on timing.
#[test]
fn requests_that_race_with_messages_change_no_match() {
    const COUNT: usize = 150;
    on_every_path(|pair| {
        let (mut ends, mut random) = (Ends::open(pair), fastrand::Rng::with_seed(7));
        let messages: Vec<_> = (0..COUNT)
            .map(|_| (random.u64(..4), [9, 65_536, 140_000][random.usize(..3)]))
            .collect();
        let mut unmatched: Vec<_> = (0..COUNT).collect();
        let (mut sent, mut expected) = (0, Vec::new());
        while sent < COUNT || !unmatched.is_empty() {
            match random.u8(..5) {
                0 if sent < COUNT => {
                    ends.send(messages[sent].0, noise(sent as u64, messages[sent].1));
                    sent += 1;
                }
                1 if !unmatched.is_empty() => {
                    let tag = messages[unmatched[random.usize(..unmatched.len().min(3))]].0;
                    let mask = [0, 0, 0, 1, 3][random.usize(..5)];
                    let first = unmatched
                        .iter()
                        .position(|at| messages[*at].0 | mask == tag | mask);
                    let pattern = if random.u8(..10) == 0 {
                        Pattern::tag(tag)
                    } else {
                        ends.sent_with(tag)
                    };
                    ends.target
                        .receive(pattern.ignoring(mask), vec![0; 140_000], expected.len());
                    expected.push(unmatched.remove(first.unwrap()));
                }
                2 => ends.settle(),
                _ => _ = (ends.sender.progress(), ends.target.progress()),
            }
        }
        for _ in 0..COUNT {
            let done = ends.at_target();
            let message = expected[done.token];
            assert_same(
                &done.buffer.into_vec()[..done.len],
                &noise(message as u64, messages[message].1),
                message,
            );
        }
        assert_eq!(
            ends.target.counters().requests_sent > 0,
            pair.target.is_direct()
        );
    });
}

#[test]
fn a_request_that_crosses_its_message_is_void() {
    on_lanes(|pair| {
        let mut ends = Ends::open(pair);
        ends.target.receive(ends.sent_with(1), vec![0; LONG], 0);
        ends.send(1, noise(1, LONG));
        assert_same(
            &ends.at_target().buffer.into_vec(),
            &noise(1, LONG),
            "crossed",
        );
        let counters = ends.target.counters();
        assert_eq!((counters.requests_crossed, counters.requests_used), (1, 0));
    });
}

#[test]
fn requests_stop_when_only_short_messages_come() {
    on_lanes(|pair| {
        let mut ends = Ends::open(pair);
        for _ in 0..100 {
            ends.target.receive(ends.sent_with(1), vec![0; LONG], 0);
            ends.send(1, vec![1]);
            assert_eq!(ends.at_target().len, 1);
        }
        assert!((1..10).contains(&ends.target.counters().requests_sent));
    });
}

#[test]
fn segments_are_gathered_and_scattered_and_truncation_is_reported() {
    on_every_path(|pair| {
        let mut ends = Ends::open(pair);
        for (len, room) in [
            (100, 100),
            (100, 37),
            (100, 0),
            (LONG, LONG),
            (LONG, 200_001),
            (LONG, 0),
        ] {
            let bytes = noise(3, len);
            ends.send(0, bytes.chunks(len / 3).map(Vec::from).collect::<Buffer>());
            let segments = [room / 2, 0, room - room / 2].map(|len| vec![0; len]);
            ends.target
                .receive(Pattern::tag(0), Buffer::from_iter(segments), 0);
            let done = ends.at_target();
            assert_eq!((done.len, done.message.unwrap().len), (room, len));
            assert_eq!(matches!(done.outcome, Err(Error::Truncated)), room < len);
            assert_same(&done.buffer.into_segments().concat(), &bytes[..room], room);
            ends.at_sender().outcome.unwrap();
        }
    });
}

#[test]
fn a_claimed_message_matches_nothing_else() {
    on_network_paths(|pair| {
        let (mut ends, any) = (Ends::open(pair), Pattern::tag(0).ignoring(u64::MAX));
        let tags = [u64::MAX, 1 << 63, 2];
        tags.into_iter()
            .for_each(|tag| ends.send(tag, noise(tag, LONG)));
        let [kept, dropped] = [(); 2].map(|()| ends.until(|ends| ends.target.claim(any)));
        assert_eq!(kept.message().envelope.tag, Some(tags[0]));
        ends.target.discard(dropped);
        ends.target.receive(any, vec![0; LONG], 2);
        ends.target.receive_claimed(kept, vec![0; LONG], 0);
        for _ in 0..2 {
            let done = ends.at_target();
            assert_same(
                &done.buffer.into_vec(),
                &noise(tags[done.token], LONG),
                done.token,
            );
        }
        tags.into_iter()
            .for_each(|_| ends.at_sender().outcome.unwrap());
        assert!(ends.target.wait(MOMENT).is_none());
    });
}

#[test]
fn a_cancelled_receive_takes_no_message() {
    on_network_paths(|pair| {
        let mut ends = Ends::open(pair);
        for len in [8, LONG] {
            ends.target.receive(ends.sent_with(1), vec![7; len], 1);
            ends.target.receive(ends.sent_with(1), vec![0; len], 2);
            assert!(ends.target.cancel(|token| *token == 1));
            assert!(!ends.target.cancel(|token| *token == 1));
            let cancelled = ends.at_target();
            assert!(matches!(
                (cancelled.token, cancelled.outcome),
                (1, Err(Error::Cancelled))
            ));
            ends.send(1, noise(1, len));
            assert_same(&ends.at_target().buffer.into_vec(), &noise(1, len), len);
            assert_same(&cancelled.buffer.into_vec(), &vec![7; len], len);
        }
    });
}

#[test]
fn one_buffer_receives_many_messages() {
    on_network_paths(|pair| {
        let (mut ends, sizes) = (Ends::open(pair), [10, 70_000, 20]);
        ends.send(0, noise(0, sizes[0]));
        ends.until(|ends| ends.target.probe(Pattern::tag(0)));
        ends.target
            .receive_many(Pattern::tag(0).ignoring(3), vec![0; 70_100], 80, 0);
        (1..3).for_each(|tag| ends.send(tag, noise(tag, sizes[tag as usize])));
        for left in (0..3).rev() {
            let done = ends.at_target();
            let tag = done.message.unwrap().envelope.tag.unwrap();
            assert_eq!(
                (done.offset, done.last),
                (sizes[..tag as usize].iter().sum(), left == 0)
            );
            assert_same(
                &done.buffer.into_vec(),
                &noise(tag, sizes[tag as usize]),
                tag,
            );
        }
    });
}

#[test]
fn a_confirmed_send_waits_for_the_peers_endpoint() {
    on_network_paths(|pair| {
        let mut ends = Ends::open(pair);
        let envelope = Envelope::untagged().with_data(u64::MAX).confirmed();
        ends.sender
            .send(ends.target.address(), envelope, vec![1], 0);
        assert!(ends.sender.wait(MOMENT).is_none());
        ends.at_sender().outcome.unwrap();
        assert_eq!(
            ends.target.probe(Pattern::untagged()).unwrap().envelope,
            envelope
        );
    });
}

#[test]
fn an_endpoint_receives_its_own_messages_in_order() {
    let cluster = Cluster::start(config(Link::Ethernet));
    for via in Via::BOTH {
        let mut endpoint = Endpoint::open(&cluster.attach(1, via)).unwrap();
        let (own, sizes) = (endpoint.address(), [8, LONG, 9, LONG + 1, 10]);
        endpoint.try_send(own, Envelope::untagged(), &[]).unwrap();
        endpoint.progress();
        assert!(
            endpoint.probe(Pattern::untagged()).is_some(),
            "it did not arrive at once"
        );
        for len in sizes {
            endpoint.receive(Pattern::tag(0).from(own), vec![0; 2 * LONG], len);
            endpoint.send(own, Envelope::tag(0), noise(5, len), 0);
            endpoint.progress();
        }
        for len in sizes {
            let done = endpoint.wait_for(HANG, |token| *token == len).unwrap();
            assert_same(&done.buffer.into_vec()[..done.len], &noise(5, len), len);
        }
    }
}

/// The first 4 GiB are untouched pages at the sender and one block many times over at the target.
#[test]
fn a_message_may_exceed_4_gib() {
    const FILLER: usize = 1 << 32;
    let cluster = Cluster::start(config(Link::Ethernet));
    let task = cluster.attach(1, Via::Lane);
    let [sender, target] = [(); 2].map(|()| Endpoint::open(&task).unwrap());
    let mut ends = Ends { sender, target };
    let (mut bytes, tail) = (vec![0; FILLER + LONG], noise(4, LONG));
    bytes[FILLER..].copy_from_slice(&tail);
    let (bin, end) = (Block::zeroed(16 << 20), Block::zeroed(LONG));
    let bins = (0..FILLER / bin.span().len()).map(|_| bin.clone());
    let room = Buffer::from_blocks(bins.chain([end.clone()]));
    ends.send(0, bytes);
    ends.target.receive(Pattern::tag(0), room, 0);
    assert_eq!(ends.at_target().len, FILLER + LONG);
    assert_same(&end.into_vec(), &tail, "beyond 4 GiB");
}

#[test]
fn a_busy_sender_of_the_same_node_gets_a_ring_that_a_sleeper_reads_and_that_outlives_it() {
    let cluster = Cluster::start(config(Link::Ethernet));
    for path in Path::ONE_NODE {
        let pair = cluster.pair(path);
        let mut ends = Ends::open(&pair);
        let lens = [8, 5_000, EAGER_LIMIT, 8, LONG].into_iter().cycle();
        for (seed, len) in (0..60).zip(lens) {
            ends.target.receive(ends.sent_with(seed), vec![0; len], 0);
            ends.send(seed, noise(seed, len));
            let received = ends.at_target().buffer.into_vec();
            assert_same(&received, &noise(seed, len), "passed");
            ends.at_sender().outcome.unwrap();
        }
        let Ends {
            mut sender,
            mut target,
        } = ends;
        let (before, to) = (sender.counters().ring_records, target.address());
        target.receive(Pattern::tag(100), vec![0; 1], 0);
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| target.wait(HANG).unwrap().buffer.into_vec());
            std::thread::sleep(MOMENT);
            sender.try_send(to, Envelope::tag(100), &[1]).unwrap();
            assert_eq!(reader.join().unwrap(), [1]);
        });
        sender.try_send(to, Envelope::tag(101), &[2]).unwrap();
        assert_eq!(sender.counters().ring_records, before + 2);
        drop(sender);
        target.receive(Pattern::tag(101), vec![0; 1], 0);
        assert_eq!(target.wait(HANG).unwrap().buffer.into_vec(), [2]);
    }
}

/// Each takes address space, of which a rank may have little.
#[test]
fn an_endpoint_writes_to_26_rings_at_most() {
    let cluster = Cluster::start(config(Link::Ethernet));
    let pair = cluster.pair(Path::ONE_NODE[0]);
    let mut ends = Ends::open(&pair);
    let (mut earlier, mut rings) = (Vec::new(), 0);
    for _ in 0..30 {
        let before = ends.sender.counters().ring_records;
        for seed in 0..40 {
            ends.target.receive(ends.sent_with(seed), vec![0; 8], 0);
            ends.send(seed, noise(seed, 8));
            assert_eq!(ends.at_target().buffer.into_vec(), noise(seed, 8));
            ends.at_sender().outcome.unwrap();
        }
        rings += u32::from(ends.sender.counters().ring_records > before);
        let next = Endpoint::open(&pair.target).unwrap();
        earlier.push(std::mem::replace(&mut ends.target, next));
    }
    assert_eq!(rings, 26);
}
