//! Bytes into a stream that an engine reads. Most are frames made from real ones, with good
//! checksums, so they pass the first checks.

use mbcf_engine::Nanos;
use mbcf_proto::body::Item;
use mbcf_proto::frame::BODY;
use mbcf_proto::stream::{Data, Header};
use mbcf_proto::{Flags, Lane, Op, Reply};
use mbcf_shm::Digest;
use mbcf_sim::Cluster;

use crate::frames::request;
use crate::scene::{self, OPEN, TASKS};
use crate::script::Script;

/// Whatever arrives, every operation ends, no right is overstepped, and a new channel works.
pub fn streams(input: &[u8]) {
    let script = &mut Script(input);
    let mut cluster = Cluster::new(script.below(2) as u64);
    cluster.stream_threshold = Some(64);
    let mut cluster = scene::populate(cluster, script);
    for _ in 0..2 {
        for (sender, target) in [(0, 1), (1, 0), (0, 2), (2, 0)] {
            let mut write = cluster.tasks[target].target(Op::Write, Flags::empty(), OPEN, 1000);
            write.data = OPEN;
            assert_eq!(cluster.call(sender, &write), Ok(1000));
        }
        cluster.run_for(Nanos::millis(5));
    }
    while let Some(step) = script.step(4) {
        match step {
            0 => {
                let operation = scene::operation(&cluster, script.below(TASKS), script);
                cluster.submit(script.below(TASKS), &operation);
            }
            1 => scene::pause(&mut cluster, script),
            _ => {
                let written = cluster.network.streams.lock().last_writes();
                let (stream, model) = &written[script.below(written.len())];
                let forgery = forge(&cluster, model, script);
                cluster.network.streams.lock().inject(*stream, forgery);
            }
        }
    }
    cluster.run_for(Nanos::millis(1));
    cluster.settle(Nanos::millis(60_000));
    scene::check_memory(&cluster);

    cluster.restart(1, None);
    let fresh = cluster.attach(1, Lane::DAEMON);
    let probe = scene::probe(&cluster, fresh);
    assert!((0..3).any(|_| cluster.call(0, &probe).is_ok()));
}

fn forge(cluster: &Cluster, model: &[u8], script: &mut Script<'_>) -> Vec<u8> {
    let model = Header::peek(model).unwrap_or_default();
    let mut envelope = model.envelope();
    envelope.seq += u32::from(script.byte() % 4);
    envelope.ack += u32::from(script.byte() % 4);
    envelope.done += u32::from(script.byte() % 4);
    let request = request(cluster, script);
    let reply = Reply {
        command: request.command,
        number: envelope.done,
        status: script.flip().then_some(Ok(1)),
    };
    let (command, len) = match script.flip() {
        true => (Item::Reply(reply, &[]), request.size as usize),
        false => (Item::Request(request, &[]), request.data_len()),
    };
    let mut head = [0; 256];
    let end = command.emit_head(len, &mut head);
    let data = vec![script.byte(); script.vary(len as u64, &[0]) as usize % 70_000];
    let described = Data {
        len: data.len(),
        check: Digest::of(data[..].into()),
        lent_at: script.flip().then(|| script.byte().into()),
    };
    let (fields, mut bytes) = ((&envelope, &model.tasks()), Vec::new());
    Header::emit(fields, &head[BODY..end], described, &mut bytes);
    bytes.extend(&data);
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    let len = bytes.len() as u64;
    if let Some(byte) = bytes.get_mut(script.vary(len, &[0, len]) as usize) {
        *byte ^= script.byte();
    }
    bytes.truncate(script.vary(len, &[0, len]) as usize);
    bytes
}
