//! The dissector on captures of real daemons and lanes.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use mbcf_lab::{Lab, Link};
use mbcf_proto::Op;
use mbcf_user::dir::Name;

use crate::model::{FIELDS, LINKS, compare, hex};
use crate::tshark::{Row, Tshark};
use crate::{in_packet_captures, packet, scenes};

const MDIR: &str = "mdir mdir.item mdir.name mdir.id mdir.node mdir.task mdir.keeper mdir.key mdir.addr mdir.len mdir.seal";

/// Reads a lab's capture, and compares every packet with the model.
fn checked(file: &Path) -> Vec<Row> {
    let fields = format!("{FIELDS} {LINKS}");
    // A lane's random port may be one that another protocol has.
    let tshark =
        Tshark::new(&format!("{fields} {MDIR}")).with(&["-o", "udp.try_heuristic_first:TRUE"]);
    let rows = tshark.two_passes().read(file);
    let packets = packet::read(file).unwrap();
    // What ICMP errors quote is dissected too, and is not the model's business.
    let ours = |index: &usize| !packets[*index].frames().is_empty();
    let rows: Vec<_> = rows
        .into_iter()
        .enumerate()
        .map(|(index, row)| if ours(&index) { row } else { Row::default() })
        .collect();
    compare(&rows, &packets, &fields);
    assert!(rows.iter().any(|row| row.has("command")));
    rows
}

fn play<T>(link: Link, scene: impl FnOnce(&Lab) -> T) -> (Vec<Row>, T) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let outcome = scenes::record(scenes::config(link), file.path(), scene);
    (checked(file.path()), outcome)
}

fn values<'a>(rows: &'a [Row], field: &'a str) -> BTreeSet<&'a str> {
    rows.iter()
        .flat_map(|row| row.get(field))
        .map(String::as_str)
        .collect()
}

fn every_operation(link: Link, direct: bool) -> Vec<Row> {
    let (rows, ()) = play(link, |lab| scenes::operations(lab, direct));
    let commands = values(&rows, "command");
    for &op in Op::ALL {
        let sendable = !matches!(op, Op::Update | Op::Invalidate);
        assert_eq!(
            commands.contains(&*(op as u32).to_string()),
            sendable,
            "{op}"
        );
    }
    for flag in FIELDS
        .split_whitespace()
        // That one needs a stream, whose own tests look for it.
        .filter(|field| field.starts_with("flags.") && *field != "flags.defer")
    {
        assert!(values(&rows, flag).contains("1"), "{flag}");
    }
    for row in &rows {
        assert_eq!(
            row.get("status").len(),
            row.get("request_in").len(),
            "{row:?}"
        );
    }
    assert_eq!(values(&rows, "fault").len(), 3);
    rows
}

#[test]
fn daemons_on_ethernet() {
    let rows = every_operation(Link::Ethernet, false);
    let says = |text| rows.iter().any(|row| row.info().contains(text));
    assert!(says("Node 2: FETCH_ADD_STAT reply status=1 value=40 (to #"));
    assert!(says("Node 2: READ_STAT reply failed: WrongKey (to #"));
}

#[test]
fn lanes_on_ethernet() {
    every_operation(Link::Ethernet, true);
}

#[test]
fn daemons_on_udp_send_many_frames_in_a_datagram() {
    let rows = every_operation(Link::Udp, false);
    assert!(rows.iter().any(|row| row.get("seq").len() > 1));
}

#[test]
fn lanes_on_udp_over_ipv6() {
    every_operation(Link::Udp6, true);
}

#[test]
fn retransmissions_are_marked() {
    for link in [Link::Ethernet, Link::Udp] {
        let (rows, ()) = play(link, scenes::loss);
        let marks = rows.iter().map(|row| row.get("retransmission").len());
        assert!(marks.sum::<usize>() >= 5);
    }
}

#[test]
fn mdir_messages_hold_what_the_directory_reports() {
    let (rows, entries) = play(Link::Ethernet, scenes::directory);
    assert_eq!(
        Vec::from_iter(values(&rows, "mdir.item")).concat(),
        "0123456789"
    );
    assert!(
        rows.iter().any(|row| row.has("mdir") && row.has("offset")),
        "none was put together from parts"
    );
    assert_eq!(entries.len(), 10);
    for entry in entries {
        let place = entry.contents.unwrap();
        let key = match &entry.name {
            Name::Str(text) => ("mdir.name", String::from_utf8(text.to_vec()).unwrap()),
            id => ("mdir.id", id.id().unwrap().to_string()),
        };
        let fields = [
            key,
            ("mdir.node", entry.node.to_string()),
            ("mdir.task", entry.task.0.to_string()),
            ("mdir.keeper", place.task.0.to_string()),
            ("mdir.key", place.key.0.to_string()),
            ("mdir.addr", place.addr.to_string()),
            ("mdir.len", place.len.to_string()),
            ("mdir.seal", place.seal.to_string()),
        ];
        let shows = |row: &Row| {
            fields
                .iter()
                .all(|(field, value)| row.get(field).contains(value))
        };
        assert!(rows.iter().any(shows), "{entry:?}");
    }
}

#[test]
fn an_mpi_job_s_messages_are_in_the_data() {
    let (rows, ()) = play(Link::Ethernet, scenes::mpi);
    let text = hex(b"a short message");
    assert!(
        values(&rows, "data")
            .iter()
            .any(|data| data.contains(&text))
    );
}

#[test]
fn the_kept_captures_are_of_this_protocol() {
    let files = fs::read_dir(in_packet_captures(""))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let captures = files.filter(|file| {
        file.extension()
            .is_some_and(|extension| extension == "pcapng")
    });
    let read: Vec<_> = captures.map(|file| checked(&file)).collect();
    assert!(read.len() >= 5);
}

#[test]
fn each_filter_in_the_manual_finds_something() {
    let manual = include_str!("../../../../docs/wireshark.md");
    let table = manual.split_once("| To see | Filter |").unwrap().1;
    let rows = table.lines().skip(2).take_while(|line| !line.is_empty());
    let filters: Vec<_> = rows.map(|row| row.split('`').nth(1).unwrap()).collect();
    assert!(!filters.is_empty());
    for filter in filters {
        let tshark = Tshark::new("").with(&["-Y", filter]);
        let finds = |file| !tshark.read(&in_packet_captures(file)).is_empty();
        assert!(
            ["operations.pcapng", "mdir.pcapng", "loss.pcapng"]
                .into_iter()
                .any(finds),
            "{filter}"
        );
    }
}
