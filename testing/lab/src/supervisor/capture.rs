//! Writing the lab's frames to a pcapng file, on a thread of the supervisor's.

use std::fs::{File, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use mbcf_os::poll;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use pcap_file::DataLink;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::interface_statistics::{
    InterfaceStatisticsBlock, InterfaceStatisticsOption,
};
use pcap_file::pcapng::{PcapNgBlock, PcapNgWriteError, PcapNgWriter};

use crate::Captured;
use crate::error::{Context, Result};
use crate::network::Wiretap;

/// Frames hold access keys, so only their owner may read the file.
const MODE: u32 = 0o600;

/// Wireshark's usual limit, which is more than any interface passes.
const SNAP_LENGTH: u32 = 256 * 1024;

/// How long to go on if frames keep coming after the lab's processes have ended.
const TIMEOUT: Duration = Duration::from_secs(10);

/// A capture under way.
pub(super) struct Capture {
    /// Closed to stop the thread.
    stop: UnixStream,
    thread: JoinHandle<Result<Captured>>,
}

impl Capture {
    pub fn start(wiretap: Wiretap, path: &Path) -> Result<Self> {
        let action = format!("write the capture to {}", path.display());
        let file = create(path).and_then(CaptureFile::new).trying_to(&action)?;
        let (stop, stopped) = UnixStream::pair().trying_to("make a socket pair")?;
        let work = move || record(wiretap, file, &stopped).trying_to(action);
        let thread = thread::Builder::new().name("capture".into()).spawn(work);
        Ok(Self {
            stop,
            thread: thread.trying_to("start the capture's thread")?,
        })
    }

    /// Returns once every frame sent so far is in the file.
    pub fn finish(self) -> Result<Captured> {
        drop(self.stop);
        let outcome = self.thread.join().or(Err("its thread panicked"));
        outcome.trying_to("finish the capture")?
    }
}

fn record(mut wiretap: Wiretap, mut file: CaptureFile, stop: &UnixStream) -> io::Result<Captured> {
    while poll::wait(&[stop.as_fd(), wiretap.tap.as_fd()], None) & 1 == 0 {
        file.copy_from(&mut wiretap)?;
    }
    let deadline = Instant::now() + TIMEOUT;
    while wiretap.tap.has_backlog()? && Instant::now() < deadline {
        poll::wait(&[wiretap.tap.as_fd()], Some(TIMEOUT));
        file.copy_from(&mut wiretap)?;
    }
    file.close(wiretap.tap.missed())
}

/// Opens a file or a pipe. It never waits for a pipe's reader, as nothing could interrupt that.
fn create(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    options.write(true).create(true).mode(MODE);
    let opened = options.custom_flags(libc::O_NONBLOCK).open(path);
    let file = opened.map_err(|error| match error.raw_os_error() {
        Some(libc::ENXIO) => io::Error::other("nothing reads that pipe; start its reader first"),
        _ => io::Error::other(format!("{error}; name a file that you can write")),
    })?;
    fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))?;
    if file.metadata()?.is_file() {
        file.set_permissions(Permissions::from_mode(MODE))?;
        file.set_len(0)?;
    }
    Ok(file)
}

struct CaptureFile {
    writer: PcapNgWriter<BufWriter<File>>,
    frames: u64,
}

impl CaptureFile {
    fn new(file: File) -> io::Result<Self> {
        let writer = PcapNgWriter::new(BufWriter::with_capacity(1 << 20, file));
        let writer = writer.map_err(cause)?;
        let mut file = Self { writer, frames: 0 };
        file.write(InterfaceDescriptionBlock {
            linktype: DataLink::ETHERNET,
            snaplen: SNAP_LENGTH,
            options: vec![
                InterfaceDescriptionOption::IfName("lab".into()),
                InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO),
            ],
        })?;
        file.flush()?;
        Ok(file)
    }

    /// Writes one batch, and flushes it so that the file can be read while the lab runs.
    fn copy_from(&mut self, wiretap: &mut Wiretap) -> io::Result<()> {
        for frame in wiretap.read() {
            self.frames += 1;
            self.write(EnhancedPacketBlock {
                timestamp: frame.time,
                original_len: frame.bytes.len() as u32,
                data: frame.bytes.into(),
                ..EnhancedPacketBlock::default()
            })?;
        }
        self.flush()
    }

    fn close(mut self, missed: u64) -> io::Result<Captured> {
        self.write(InterfaceStatisticsBlock {
            interface_id: 0,
            timestamp: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            options: vec![InterfaceStatisticsOption::IsbIfDrop(missed)],
        })?;
        self.flush()?;
        let frames = self.frames;
        Ok(Captured { frames, missed })
    }

    fn write<'a>(&mut self, block: impl PcapNgBlock<'a>) -> io::Result<()> {
        let written = self.writer.write_pcapng_block(block);
        written.map(drop).map_err(cause)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.get_mut().flush()
    }
}

fn cause(error: PcapNgWriteError) -> io::Error {
    match error {
        PcapNgWriteError::Io(error) => error,
        other => io::Error::other(other),
    }
}
