//! Capture files, and the headers that may surround a frame in one.

use std::fs::File;
use std::io::BufWriter;
use std::path::Path;
use std::time::Duration;

use mbcf_proto::frame::{BODY, Frame, TRAILER};
use mbcf_proto::link::ETHERNET_HEADER;
use pcap_file::DataLink;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::interface_statistics::InterfaceStatisticsBlock;
use pcap_file::pcapng::{Block, PcapNgReader, PcapNgWriter};

pub const DAEMON_PORT: u16 = 6666;

/// The bytes of the Ethernet, IPv4 and UDP headers.
pub const UDP_HEADERS: usize = ETHERNET_HEADER + 20 + 8;

const UDP: u8 = 17;

#[derive(Clone, Debug)]
pub struct Packet {
    pub time: Duration,
    pub bytes: Vec<u8>,
    /// Its length on the wire.
    pub len: usize,
}

impl Packet {
    pub fn new(bytes: Vec<u8>) -> Self {
        let (time, len) = (Duration::ZERO, bytes.len());
        Self { time, bytes, len }
    }

    /// The frames of an Ethernet packet: itself, or those of its UDP datagram.
    pub fn frames(&self) -> Vec<Frame<'_>> {
        let bytes = self.bytes.as_slice();
        let mut rest = match bytes[12..14] {
            [0x08, 0x00] if bytes[23] == UDP => &bytes[UDP_HEADERS..],
            [0x86, 0xdd] if bytes[20] == UDP => &bytes[UDP_HEADERS + 20..],
            _ => bytes,
        };
        let mut frames = Vec::new();
        while let Ok(frame) = Frame::parse(rest) {
            rest = &rest[BODY + frame.body.len() + TRAILER..];
            frames.push(frame);
        }
        frames
    }
}

/// `payload` in UDP over IPv4, between two ports of the same number. Checksums are left at zero.
pub fn in_udp(port: u16, payload: &[u8]) -> Vec<u8> {
    let len = |headers: usize| ((headers + payload.len()) as u16).to_be_bytes();
    let ethernet = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x08, 0x00];
    let ip = [0, 0, 0x40, 0, 64, UDP, 0, 0, 10, 66, 0, 1, 10, 66, 0, 2];
    let port = port.to_be_bytes();
    let parts: &[&[u8]] = &[
        &ethernet,
        &[0x45, 0],
        &len(28),
        &ip,
        &port,
        &port,
        &len(8),
        &[0, 0],
        payload,
    ];
    parts.concat()
}

pub fn with_vlan_tag(packet: &[u8]) -> Vec<u8> {
    [&packet[..12], &[0x81, 0x00, 0x20, 0x07], &packet[12..]].concat()
}

/// As `tcpdump -i any` records an Ethernet packet.
pub fn cooked(link: DataLink, packet: &[u8]) -> Vec<u8> {
    let (source, protocol, payload) = (&packet[6..12], &packet[12..14], &packet[14..]);
    match link {
        DataLink::LINUX_SLL => [&[0, 0, 0, 1, 0, 6], source, &[0, 0], protocol, payload].concat(),
        _ => [
            protocol,
            &[0, 0, 0, 0, 0, 2, 0, 1, 0, 6],
            source,
            &[0, 0],
            payload,
        ]
        .concat(),
    }
}

pub fn write(file: &File, link: DataLink, packets: &[Packet]) {
    let mut writer = PcapNgWriter::new(BufWriter::new(file)).unwrap();
    let mut interface = InterfaceDescriptionBlock::new(link, 0);
    interface.options = vec![InterfaceDescriptionOption::IfTsResol(
        InterfaceTsResolution::NANO,
    )];
    writer.write_pcapng_block(interface).unwrap();
    for packet in packets {
        let block = EnhancedPacketBlock {
            timestamp: packet.time,
            original_len: packet.len as u32,
            data: packet.bytes.as_slice().into(),
            ..EnhancedPacketBlock::default()
        };
        writer.write_pcapng_block(block).unwrap();
    }
    let end = InterfaceStatisticsBlock {
        interface_id: 0,
        timestamp: packets.last().map_or(Duration::ZERO, |last| last.time),
        options: Vec::new(),
    };
    writer.write_pcapng_block(end).unwrap();
}

/// The packets of a capture, or `None` until the statistics that close it have been written.
pub fn read(file: &Path) -> Option<Vec<Packet>> {
    let mut reader = PcapNgReader::new(File::open(file).ok()?).ok()?;
    let mut packets = Vec::new();
    loop {
        match reader.next_block()?.ok()?.0 {
            Block::EnhancedPacket(block) => packets.push(Packet {
                time: block.timestamp,
                len: block.original_len as usize,
                bytes: block.data.into(),
            }),
            Block::InterfaceStatistics(_) => return Some(packets),
            _ => {}
        }
    }
}
