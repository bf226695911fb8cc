//! The link that MBCF uses, with no protocol on it: the most that MBCF could hope for.

use std::hint::{black_box, spin_loop};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use mbcf_os::link::{Hub, Link};
use mbcf_proto::link::{Address, ETHER_TYPE, ETHERNET_HEADER, LANE_OFFSET, Wire};

use super::{Args, Transport};
use crate::figure::Figures;
use crate::payload::{check_stamp, stamp};
use crate::timing::{Flow, latency, throughput};

/// Where a frame says what it is.
const KIND: usize = ETHERNET_HEADER;
/// To be copied out.
const DATA: u8 = 1;
/// To be sent back.
const ECHO: u8 = 2;
/// To be sent back with the count of the bytes copied so far.
const TALLY: u8 = 3;

/// Data starts after the lane number, which the link steers by.
const HEADER: usize = (LANE_OFFSET + 1).next_multiple_of(8);

/// What one `UDP_SEGMENT` send can hold.
const UDP_BATCH_BYTES: usize = 65_000;

/// A full ring drops a question like any other frame, so it is repeated this often.
const RETRY: Duration = Duration::from_millis(1);

pub fn serve(args: &Args) -> Result<()> {
    let (_hub, mut link) = open(args)?;
    println!("listening");
    let mut memory = vec![0; args.size.get().max(link.max_frame())];
    let (mut at, mut copied, mut reply) = (0, 0, Vec::new());
    loop {
        let mut asker = None;
        link.receive(Link::BATCH, |from, frame| match frame.get(KIND) {
            Some(&DATA) => {
                let data = &frame[HEADER..];
                if at + data.len() > memory.len() {
                    at = 0;
                }
                black_box(&mut memory[at..][..data.len()]).copy_from_slice(data);
                (at, copied) = (at + data.len(), copied + data.len() as u64);
            }
            Some(&(ECHO | TALLY)) => {
                frame.clone_into(&mut reply);
                asker = Some(from);
            }
            _ => {}
        });
        if let Some(asker) = asker {
            if reply[KIND] == TALLY {
                stamp(&mut reply[HEADER..], copied);
            }
            link.send(asker, &mut [&mut reply]);
        }
    }
}

pub fn measure(args: &Args) -> Result<Figures> {
    let (_hub, mut link) = open(args)?;
    let (size, room) = (args.size.get(), link.max_frame() - HEADER);
    let (anyone, batch) = match args.transport {
        Transport::BareUdp => (
            Address::Udp(args.address()),
            UDP_BATCH_BYTES / link.max_frame(),
        ),
        _ => (Address::BROADCAST, Link::BATCH),
    };
    let (server, _) = tally(&mut link, anyone);
    let Some(trip) = args.trip() else {
        let mut frames: Vec<_> = (0..size)
            .step_by(room)
            .map(|at| frame(DATA, room.min(size - at)))
            .collect();
        let flow = Flood {
            link,
            server,
            frames: frames.iter_mut().map(Vec::as_mut_slice).collect(),
            batch: batch.min(Link::BATCH),
            size: size as u64,
            counted: 0,
        };
        return throughput(args.seconds, size, flow);
    };
    ensure!(size <= room, "a frame holds only {room} bytes");
    let (mut ping, mut echo) = (frame(ECHO, size), vec![0; size]);
    let (figures, _) = latency(args.seconds, trip, |serial| {
        stamp(&mut ping[HEADER..], serial);
        link.send(server, &mut [&mut ping]);
        let mut echoed = false;
        while !echoed {
            link.receive(1, |_, frame| {
                if frame[KIND] == ECHO {
                    echo.copy_from_slice(&frame[HEADER..][..size]);
                    echoed = true;
                }
            });
        }
        check_stamp(&echo, serial)
    })?;
    Ok(figures)
}

/// Frames that are made once, so the sender copies nothing. Only those that arrive count.
struct Flood<'a> {
    link: Link,
    server: Address,
    /// One message.
    frames: Vec<&'a mut [u8]>,
    batch: usize,
    size: u64,
    counted: u64,
}

impl Flow for Flood<'_> {
    fn issue(&mut self, _: u64) -> Result<()> {
        let mut sent = 0;
        while sent < self.frames.len() {
            let end = self.frames.len().min(sent + self.batch);
            sent += self.link.send(self.server, &mut self.frames[sent..end]);
        }
        Ok(())
    }

    fn drain(&mut self, _: u64) -> Result<u64> {
        // Answers to a question that was repeated last time are out of date.
        self.link.receive(usize::MAX, |_, _| {});
        let (_, copied) = tally(&mut self.link, self.server);
        Ok((copied - std::mem::replace(&mut self.counted, copied)) / self.size)
    }
}

fn open(args: &Args) -> Result<(Hub, Link)> {
    Ok(match (args.transport, args.listen) {
        (Transport::BareUdp, true) => Hub::udp(args.address(), None),
        (Transport::BareUdp, false) => Hub::udp((Ipv4Addr::UNSPECIFIED, 0).into(), None),
        _ => Hub::ethernet(&[mbcf_lab::INTERFACE]),
    }?)
}

fn frame(kind: u8, data: usize) -> Vec<u8> {
    let mut frame = vec![kind; HEADER + data];
    frame[ETHERNET_HEADER - 2..ETHERNET_HEADER].copy_from_slice(&ETHER_TYPE.to_be_bytes());
    frame[LANE_OFFSET] = 0;
    frame
}

/// The server's own address, and the bytes that it has copied out.
fn tally(link: &mut Link, server: Address) -> (Address, u64) {
    let (mut question, mut answer) = (frame(TALLY, 8), None);
    loop {
        link.send(server, &mut [&mut question]);
        let asked = Instant::now();
        while asked.elapsed() < RETRY {
            link.receive(1, |from, frame| {
                let count = frame[HEADER..].first_chunk();
                answer = count.map(|count| (from, u64::from_le_bytes(*count)));
            });
            match answer {
                Some(answer) => return answer,
                None => spin_loop(),
            }
        }
    }
}
