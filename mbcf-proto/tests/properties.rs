//! Seeded properties of the frame format.

use fastrand::Rng;
use mbcf_proto::body::{Item, Tasks};
use mbcf_proto::frame::{self, BODY, Envelope, Frame};
use mbcf_proto::{Command, Flags, Key, Malformed, Op, Request, TaskId};

fn random_request(random: &mut Rng) -> Request {
    let op = Op::ALL[random.usize(..Op::ALL.len())];
    let flags = Flags::from_bits_truncate(random.u32(..));
    let mut request = Request::new(Command {
        op,
        flags,
        level: random.u8(..8),
    });
    if op.has_len() {
        request.size = random.u32(..100);
        request.len = request.size.into();
        if random.bool() {
            request.offset = random.u64(..) >> random.u8(1..64);
            request.len += request.offset + 1;
            request.track = random.u8(..Request::TRACKS);
        }
    }
    if op.has_len() && op != Op::TaskQueue {
        request.addr = random.u64(..) >> random.u8(..64);
    }
    if flags.contains(Flags::STAT) {
        request.status_addr = random.u64(..) >> random.u8(..64);
    }
    request
}

/// A frame of several commands between changing tasks, and the end of those commands.
fn random_frame(
    random: &mut Rng,
    mut each: impl FnMut(Tasks, Request, Vec<u8>),
) -> (Vec<u8>, usize) {
    let (mut bytes, mut end, mut tasks) = (vec![0; 2048], BODY, Tasks::default());
    for _ in 0..random.u8(1..8) {
        if end > BODY && random.bool() {
            (tasks.source, tasks.target_key) = (TaskId(random.u32(..1 << 24)), Key(random.u32(..)));
            end = tasks.emit_switch(&mut bytes, end);
        }
        let request = random_request(random);
        let most = request.overhead(!request.is_whole()) + request.data_len().next_multiple_of(4);
        let (data, next) = request.emit(&mut bytes, end);
        assert!(next - end <= most);
        random.fill(data);
        each(tasks, request, data.to_vec());
        end = next;
    }
    let len = frame::finish(&mut bytes, end, &Envelope::default());
    bytes.truncate(len);
    (bytes, end)
}

#[test]
fn commands_are_read_as_they_were_written() {
    for seed in 0..5000 {
        let mut written = Vec::new();
        let (bytes, _) = random_frame(&mut Rng::with_seed(seed), |tasks, request, data| {
            written.push((tasks, request, data))
        });
        let mut body = Frame::parse(&bytes).unwrap().commands();
        for (tasks, request, data) in &written {
            assert_eq!(
                body.next(),
                Some(Ok(Item::Request(*request, data))),
                "seed {seed}"
            );
            assert_eq!(body.tasks(), tasks);
        }
        assert_eq!(body.next(), None);
    }
}

#[test]
fn any_flipped_bit_or_lost_end_is_noticed() {
    for seed in 0..20 {
        let (mut bytes, _) = random_frame(&mut Rng::with_seed(seed), |_, _, _| {});
        assert!((0..bytes.len()).all(|len| Frame::parse(&bytes[..len]).is_err()));
        for bit in 12 * 8..bytes.len() * 8 {
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(Frame::parse(&bytes).is_err(), "seed {seed}, bit {bit}");
            bytes[bit / 8] ^= 1 << (bit % 8);
        }
        bytes[20] = 0;
        assert_eq!(Frame::parse(&bytes).err(), Some(Malformed::Version));
    }
}

#[test]
fn only_what_a_stream_moves_in_place_may_be_longer_than_a_record() {
    use Op::{BlkWrite, Migration, Read, Relay, Write, WriteAdd, WriteFlag, WriteNotify};
    let writes = [
        Write,
        BlkWrite,
        WriteFlag,
        WriteAdd,
        WriteNotify,
        Relay,
        Migration,
    ];
    let ops = Op::ALL.iter().copied().filter(|op| op.has_len());
    for (op, may_defer) in ops.flat_map(|op| [(op, false), (op, true)]) {
        let is_read = |size: u32| {
            let (flags, level) = (Flags::empty(), 0);
            let request = Request {
                len: size.into(),
                size,
                may_defer,
                ..Request::new(Command { op, flags, level })
            };
            let (mut frame, len) = ([0; 256], request.data_len());
            let end = Item::Request(request, &[]).emit_head(len, &mut frame);
            Item::parse_head(&frame[BODY..end], len).is_some()
        };
        let is_long = writes.contains(&op) || (op == Read && may_defer);
        let sizes = [65_536, 65_537, 524_288, 524_289];
        assert_eq!(sizes.map(is_read), [true, is_long, is_long, false], "{op}");
    }
}

#[test]
fn garbage_under_a_good_crc_gives_sound_commands_or_one_error() {
    for seed in 0..20_000 {
        let mut random = Rng::with_seed(seed);
        let (mut bytes, end) = random_frame(&mut random, |_, _, _| {});
        (0..4).for_each(|_| bytes[random.usize(BODY..end)] = random.u8(..));
        frame::finish(&mut bytes, end, &Envelope::default());
        let frame = Frame::parse(&bytes).unwrap();
        let mut body = frame.kind().into_iter().flat_map(|_| frame.commands());
        for item in body.by_ref().map_while(Result::ok) {
            if let Item::Request(request, data) = item {
                assert_eq!(data.len(), request.data_len(), "seed {seed}");
                assert!(
                    request.offset + u64::from(request.size) <= request.len,
                    "seed {seed}"
                );
                let is_deferred = request.may_defer && request.command.op == Op::Read;
                let most = if is_deferred { 524_288 } else { 65_536 };
                assert!(request.size <= most && request.track < 16, "seed {seed}");
            }
        }
        assert_eq!(body.next(), None, "seed {seed}");
    }
}
