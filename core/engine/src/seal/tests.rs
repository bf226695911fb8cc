//! The format is checked against `docs/protocol.md`, with none of the sealer's own code.

use aegis::aegis128l::Aegis128L;
use aegis::aegis128x2::Aegis128X2;
use hmac::{Hmac, Mac};
use mbcf_proto::Life;
use mbcf_proto::frame::{self, BODY, Envelope, Frame, Stamp, TRAILER};
use mbcf_proto::link::{ETHERNET_HEADER, MAX_FRAME};

use super::{BadSecret, Keyring, Refusal, SEAL, Sealer, Secret, VERSION};

const MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const LIVES: [Life; 2] = [Life(0x1111_2222_3333_4444), Life(0x5555_6666_7777_8888)];

fn secret(first: u8) -> Secret {
    Secret(std::array::from_fn(|at| first + at as u8))
}

fn sealer(secrets: &[Secret], life: Life) -> Sealer {
    Sealer::new(&Keyring::new(secrets).unwrap(), life).unwrap()
}

/// A plain frame with `len` bytes of commands, in which no two neighbouring bytes are alike.
fn plain(len: usize) -> Vec<u8> {
    let mut bytes = Vec::from_iter((0..BODY + len + TRAILER).map(|at| at as u8));
    frame::finish(&mut bytes, BODY + len, &Envelope::default());
    bytes[BODY + len..][..28].copy_from_slice(&secret(100).0[..28]);
    frame::add_crc(&mut bytes);
    bytes
}

fn seal(sealer: &mut Sealer, plain: &[u8]) -> Vec<u8> {
    let mut sealed = vec![0; plain.len() + SEAL];
    sealer.seal(plain, MAC, LIVES[1], &mut sealed);
    sealed
}

fn open(sealer: &mut Sealer, sealed: &[u8], mac: [u8; 6]) -> Result<Stamp, Refusal> {
    let header = Frame::read(sealed, VERSION).or(Err(Refusal::Length))?;
    let mut room = [0; MAX_FRAME];
    Ok(sealer.open(&header, sealed, mac, &mut room)?.stamp)
}

fn hmac(message: &[&[u8]]) -> [u8; 32] {
    let hmac = Hmac::<sha2::Sha256>::new_from_slice(&secret(1).0).unwrap();
    hmac.chain_update(message.concat())
        .finalize()
        .into_bytes()
        .into()
}

#[test]
fn a_sealed_frame_is_what_the_protocol_says() {
    let (mut ours, mut theirs) = (
        sealer(&[secret(1)], LIVES[0]),
        sealer(&[secret(1)], LIVES[1]),
    );
    for (count, len) in (1_u64..).zip([4, 504, 508, 9000]) {
        let (plain, end) = (plain(len), BODY + len);
        let [source, target] = LIVES.map(|life| life.0.to_le_bytes());
        let (id, epochs) = (&hmac(&[b"mbcf 2 id"])[..4], &plain[end..][..8]);
        let keys = hmac(&[b"mbcf 2 key", epochs, id, &source, &target]);
        let nonce = [source, count.to_le_bytes()].concat().try_into().unwrap();
        let header = [&plain[..20], &[2], &plain[21..28]].concat();
        let clear = [&MAC, &header[14..], &plain[32..36], &plain[end + 8..][..20]].concat();
        let mut text = [&plain[28..32], &plain[36..end]].concat();
        let ([narrow, wide], _) = keys.as_chunks() else {
            unreachable!()
        };
        let tag: [u8; 16] = match text.len() {
            ..=512 => Aegis128L::new(narrow, &nonce).encrypt_in_place(&mut text, &clear),
            _ => Aegis128X2::new(wide, &nonce).encrypt_in_place(&mut text, &clear),
        };
        let front = [&header, &text[..4], &plain[32..36], &text[4..]].concat();
        let expected = [
            &front,
            &plain[end..][..28],
            id,
            &source,
            &target,
            &nonce[8..],
            &tag,
        ];
        let sealed = seal(&mut ours, &plain);
        assert_eq!(sealed, expected.concat());

        let (header, mut room) = (Frame::read(&sealed, VERSION).unwrap(), [0; MAX_FRAME]);
        let opened = theirs.open(&header, &sealed, MAC, &mut room).unwrap();
        let original = Frame::parse(&plain).unwrap();
        assert_eq!((opened.tasks, opened.body), (original.tasks, original.body));
        assert_eq!(opened.envelope, original.envelope);
        let [source, target] = LIVES;
        assert_eq!(
            opened.stamp,
            Stamp {
                source,
                target,
                count
            }
        );
    }
}

#[test]
fn no_bit_can_be_changed_or_cut_off() {
    let mut sealer = sealer(&[secret(1), secret(2)], LIVES[0]);
    for len in [8, 600] {
        let sealed = seal(&mut sealer, &plain(len));
        for bit in (ETHERNET_HEADER - 2) * 8..sealed.len() * 8 {
            let mut altered = sealed.clone();
            altered[bit / 8] ^= 1 << (bit % 8);
            assert!(open(&mut sealer, &altered, MAC).is_err(), "bit {bit}");
        }
        assert!((0..sealed.len()).all(|len| open(&mut sealer, &sealed[..len], MAC).is_err()));
        assert_eq!(open(&mut sealer, &sealed, [0; 6]), Err(Refusal::Tag));
        open(&mut sealer, &[&sealed[..], &[9; 30]].concat(), MAC).unwrap();
    }
}

#[test]
fn a_secret_that_is_retired_opens_nothing_more() {
    let (old, new) = (secret(1), secret(2));
    let (mut sender, mut receiver) = (sealer(&[old], LIVES[0]), sealer(&[new, old], LIVES[1]));
    let before = seal(&mut sender, &plain(8));
    assert_eq!(open(&mut receiver, &before, MAC).unwrap().count, 1);
    for keyring in [Keyring::new(&[new]).unwrap(), Keyring::default()] {
        sender.rekey(&keyring);
        receiver.rekey(&keyring);
    }
    assert_eq!(
        open(&mut receiver, &before, MAC),
        Err(Refusal::Secret(old.id()))
    );
    let after = seal(&mut sender, &plain(8));
    assert_eq!(open(&mut receiver, &after, MAC).unwrap().count, 2);
}

#[test]
fn a_secret_is_read_as_it_is_written_and_never_shown() {
    let text = secret(200).reveal();
    assert_eq!(text.to_uppercase().parse(), Ok(secret(200)));
    assert_eq!(text[1..].parse::<Secret>(), Err(BadSecret::Length(63)));
    assert_eq!(
        format!("0é{text}").parse::<Secret>(),
        Err(BadSecret::Digit(2))
    );
    assert_eq!(
        "deadbeef".repeat(8).parse::<Secret>(),
        Err(BadSecret::Regular)
    );
    let shown = format!("{:?}", Keyring::new(&[secret(200)]).unwrap());
    assert_eq!(shown, format!("[Secret({})]", secret(200).id()));
}
