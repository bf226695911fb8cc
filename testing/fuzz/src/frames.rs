//! Frames into an engine. Most are made from real ones, with a good CRC or seal, so they pass
//! the first checks.

use mbcf_engine::Nanos;
use mbcf_engine::seal::{Keyring, SEAL, Sealer, Secret};
use mbcf_proto::frame::{self, BODY, Frame, Stamp};
use mbcf_proto::link::MAX_FRAME;
use mbcf_proto::{Command, Lane, Life, Request};
use mbcf_sim::{Cluster, Packet};

use crate::scene::{self, EDGES, TASKS};
use crate::script::Script;

/// Whatever arrives, every operation ends, no right is overstepped, and a new channel works.
pub fn frames(input: &[u8]) {
    let script = &mut Script(input);
    let mut cluster = Cluster::new(script.below(2) as u64);
    cluster.keyring = Keyring::new(&[Secret([1; 32])][..script.below(2)]).unwrap();
    // Streams that keep breaking have their messages and fragments sent, to be altered.
    cluster.stream_threshold = script.pick(&[None, Some(64)]);
    cluster.network.streams.lock().faults.resets = 300;
    let mut cluster = scene::populate(cluster, script);
    for target in 1..TASKS {
        assert_eq!(cluster.call(0, &scene::probe(&cluster, target)), Ok(1));
    }
    while let Some(step) = script.step(4) {
        match step {
            0 => {
                let operation = scene::operation(&cluster, script.below(TASKS), script);
                cluster.submit(script.below(TASKS), &operation);
            }
            1 => scene::pause(&mut cluster, script),
            _ => {
                let forgery = forge(&cluster, script);
                cluster.network.schedule(cluster.now, forgery);
            }
        }
    }
    cluster.run_for(Nanos::millis(1));
    cluster.settle(Nanos::millis(60_000));
    scene::check_memory(&cluster);

    // A forgery may lie ahead in a window, or have moved a node, so only a new life is sure to work.
    cluster.restart(1, None);
    let fresh = cluster.attach(1, Lane::DAEMON);
    let probe = scene::probe(&cluster, fresh);
    assert!((0..3).any(|_| cluster.call(0, &probe).is_ok()));
}

fn forge(cluster: &Cluster, script: &mut Script<'_>) -> Packet {
    let archive = &cluster.network.archive;
    let model = &archive[archive.len() - 1 - script.below(archive.len().min(256))];
    let mac = model.from.mac().unwrap_or_default();
    // Frames between the lanes of one node are never sealed.
    let mut sealer = Sealer::new(&cluster.keyring, Life(1)).filter(|_| !model.from.is_neighbour());
    let mut room = vec![0; MAX_FRAME];
    let parsed = match &mut sealer {
        Some(sealer) => {
            let header = Frame::read(&model.bytes, mbcf_engine::seal::VERSION).unwrap();
            sealer.open(&header, &model.bytes, mac, &mut room).unwrap()
        }
        None => Frame::parse(&model.bytes).unwrap(),
    };
    let (mut envelope, mut end) = (parsed.envelope, BODY + parsed.body.len());
    let mut bytes = vec![0; MAX_FRAME];
    frame::begin(&mut bytes, &parsed.tasks);
    bytes[BODY..end].copy_from_slice(parsed.body);
    while let Some(step @ 1..) = script.step(10) {
        let nudge = |script: &mut Script<'_>| script.byte().cast_signed() as u32;
        match step {
            1 => envelope.seq += nudge(script),
            2 => envelope.ack += nudge(script),
            3 => envelope.done += nudge(script),
            4 => (envelope.sack, envelope.ack_now) = (script.word(), script.flip()),
            5 => envelope.source_epoch.0 ^= u32::from(script.byte()),
            6 => envelope.target_epoch.0 ^= u32::from(script.byte()),
            7 => end = BODY + 4 * (1 + script.below(256)),
            8 => {
                let (at, patch) = (BODY - 16 + script.below(256), script.bytes());
                bytes[at..][..patch.len()].copy_from_slice(patch);
            }
            _ => {
                let at = if script.flip() && end < 8000 {
                    end
                } else {
                    BODY
                };
                end = request(cluster, script).emit(&mut bytes, at).1;
            }
        }
    }
    let len = frame::finish(&mut bytes, end, &envelope);
    bytes.truncate(len);
    if sealer.is_some() {
        bytes = reseal(&bytes, mac, parsed.stamp, &cluster.keyring, script);
    }
    let len = bytes.len() as u64;
    if let Some(byte) = bytes.get_mut(script.vary(len, &[0, len]) as usize) {
        *byte ^= script.byte();
    }
    bytes.truncate(script.vary(len, &[0, len]) as usize);
    Packet {
        bytes,
        ..model.clone()
    }
}

/// Seals a frame as one who has the secret could, at or after the count of `stamp`.
fn reseal(
    plain: &[u8],
    mac: [u8; 6],
    stamp: Stamp,
    keyring: &Keyring,
    script: &mut Script<'_>,
) -> Vec<u8> {
    let [source, target] = [stamp.source, stamp.target].map(|life| Life(script.vary(life.0, &[0])));
    let (mut sealer, mut sealed) = (
        Sealer::new(keyring, source).unwrap(),
        vec![0; plain.len() + SEAL],
    );
    for _ in 0..stamp.count + script.pick(&[1, 0, 30]) {
        sealer.seal(plain, mac, target, &mut sealed);
    }
    sealed
}

/// A command that can be read, though it may make no sense.
pub(crate) fn request(cluster: &Cluster, script: &mut Script<'_>) -> Request {
    let sound = scene::operation(cluster, 0, script);
    Request {
        addr: script.vary(sound.addr, &EDGES),
        len: script.vary(sound.len, &EDGES),
        addr2: script.vary(sound.addr2, &EDGES),
        addr3: script.vary(0, &EDGES),
        offset: script.vary(0, &[0, sound.len]),
        size: (script.vary(sound.len, &[0, 128]) % 8004) as u32,
        may_defer: script.flip(),
        track: script.byte() % Request::TRACKS,
        context: script.vary(0, &[cluster.tasks[1].id.0.into()]) as u32,
        ..Request::new(Command::from_word(sound.command).unwrap())
    }
}
