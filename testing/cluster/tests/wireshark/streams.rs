//! The dissector on TCP streams between real daemons.

use mbcf_lab::Link;
use mbcf_shm::Digest;
use mbcf_user::PBox;

use crate::model::hex;
use crate::scenes;
use crate::tshark::{Row, Tshark};

const LEN: usize = 20_000;

/// A capture of writes and reads, of which the last of each had these bytes and went on a stream.
fn transfers(secret: bool, last: &[u8]) -> Vec<Row> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let config = scenes::config(Link::Ethernet).streams(true).secret(secret);
    scenes::record(config, file.path(), |lab| {
        let (task, owner) = (scenes::attach(lab, 1, false), scenes::attach(lab, 2, false));
        let [region, own] = [&owner, &task].map(|it| it.export(last.len()).unwrap());
        let exchange = |bytes: &[u8]| {
            own.write(0, bytes);
            task.call(&PBox::write(region.handle(), own.slice(..)))
                .unwrap();
            task.call(&PBox::read_into(region.handle(), own.slice(..)))
                .unwrap();
        };
        for node in [1, 2] {
            let is_open = || {
                exchange(&vec![0; last.len()]);
                let report = mbcf_user::admin::report(&lab.socket(node)).unwrap();
                let report: serde_json::Value = serde_json::from_str(&report).unwrap();
                report["counters"]["streams_opened"] == 1
            };
            assert!((0..100).any(|_| is_open()), "no stream from node {node}");
        }
        // Long frames grow with the first few writes.
        (0..=last.len() >> 16).for_each(|_| exchange(last));
    });
    let fields = "stream.cookie stream.data_len stream.check data reply request_in flags.defer malformed gap";
    Tshark::new(fields).two_passes().read(file.path())
}

fn pattern() -> Vec<u8> {
    (0..LEN).map(|index| (index % 251) as u8).collect()
}

#[test]
fn frames_on_a_stream_are_read_and_linked_to_those_on_the_link() {
    let rows = transfers(false, &pattern());
    let long = |row: &&Row| row.get("stream.data_len").iter().any(|len| len != "0");
    let [.., write, reply] = rows.iter().filter(long).collect::<Vec<_>>()[..] else {
        panic!("no long frames");
    };
    assert_eq!(write.get("data").concat(), hex(&pattern()));
    assert!(write.info().contains("WRITE_STAT"), "{}", write.info());
    assert_eq!(reply.get("data").concat(), hex(&pattern()));
    let asked: usize = reply.get("request_in")[0].parse().unwrap();
    assert_eq!(rows[asked - 1].get("flags.defer"), ["1"]);
    let starts = rows.iter().filter(|row| row.info().contains("Start of a"));
    assert_eq!(starts.filter(|row| row.has("stream.cookie")).count(), 2);
    assert!(!rows.iter().any(|row| row.has("malformed")));
}

#[test]
fn a_sealed_stream_shows_lengths_and_no_data() {
    let rows = transfers(true, &pattern());
    let lengths = rows.iter().flat_map(|row| row.get("stream.data_len"));
    assert!(lengths.filter(|len| **len == LEN.to_string()).count() >= 2);
    assert!(
        !rows
            .iter()
            .any(|row| row.has("data") || row.has("malformed"))
    );
}

#[test]
fn a_long_write_has_a_checksum_of_all_but_its_last_cache_line() {
    let bytes = pattern().repeat(6);
    let rows = transfers(false, &bytes);
    // The last cache line is a frame of its own.
    let check = hex(&Digest::of(bytes[..bytes.len() - 64].into()));
    assert!(
        rows.iter()
            .any(|row| row.get("stream.check").contains(&check))
    );
    assert!(!rows.iter().any(|row| row.has("malformed")));
}
