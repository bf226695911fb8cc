//! Frames under a secret.

use mbcf_engine::seal::{Keyring, SEAL, Sealer, Secret};
use mbcf_proto::Life;
use mbcf_proto::frame::Frame;
use pcap_file::DataLink;

use crate::packet::{Packet, in_udp};
use crate::samples::Samples;
use crate::tshark::Tshark;

const SECRET: Secret = Secret([7; 32]);

/// A frame before and after sealing.
fn sample() -> (Vec<u8>, Vec<u8>) {
    let plain = Samples::new().combined(3);
    let mut sealer = Sealer::new(&Keyring::new(&[SECRET]).unwrap(), Life(11)).unwrap();
    let mut sealed = vec![0; plain.len() + SEAL];
    (0..3).for_each(|_| sealer.seal(&plain, [0; 6], Life(22), &mut sealed));
    (plain, sealed)
}

#[test]
fn the_clear_fields_of_a_sealed_frame_are_shown_and_no_others() {
    let (plain, sealed) = sample();
    let Frame {
        envelope, tasks, ..
    } = Frame::parse(&plain).unwrap();
    let expected = [
        ("version", 2),
        ("node", envelope.node.0),
        ("src_task", tasks.source.0),
        ("dst_task", tasks.target.0),
        ("src_epoch", envelope.source_epoch.0),
        ("seq", envelope.seq.0),
        ("done", envelope.done.0),
        ("secret", u32::from_be_bytes(SECRET.id().0)),
        ("src_life", 11),
        ("dst_life", 22),
        ("count", 3),
    ];
    let absent = "src_key dst_key command crc bad_crc malformed truncated padding";
    let fields = format!(
        "{} {absent} encrypted tag",
        expected.map(|it| it.0).join(" ")
    );
    // The second is a run of two, on a lane's port.
    let packets = [sealed.clone(), in_udp(40_000, &sealed.repeat(2))].map(Packet::new);
    let rows = Tshark::new(&fields).read_packets(DataLink::ETHERNET, &packets);
    for (row, frames) in rows.iter().zip(1..) {
        for (field, value) in expected {
            assert_eq!(row.get(field), vec![value.to_string(); frames], "{field}");
        }
        assert!(absent.split(' ').all(|field| !row.has(field)), "{row:?}");
        assert_eq!(row.get("encrypted").len(), 3 * frames);
        assert!(row.has("tag") && row.info().contains("Sealed"), "{row:?}");
    }
}

#[test]
fn a_sealed_frame_that_is_cut_or_altered_causes_no_error() {
    let (_, sealed) = sample();
    let cuts = (15..sealed.len()).map(|len| Packet::new(sealed[..len].to_vec()));
    let altered = (14..sealed.len()).map(|at| {
        let mut frame = sealed.clone();
        frame[at] ^= 0xff;
        Packet::new(frame)
    });
    let packets = Vec::from_iter(cuts.chain(altered));
    let rows = Tshark::new("truncated").read_packets(DataLink::ETHERNET, &packets);
    assert!(
        rows[..sealed.len() - 15]
            .iter()
            .all(|row| row.has("truncated"))
    );
}
