//! Writing the lab's frames to a pcapng file, on a thread of the supervisor's.

use std::fs::{File, Permissions};
use std::io::{self, BufWriter, PipeReader, PipeWriter, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use mbcf_os::poll;
use mbcf_os::tap::Tap;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use pcap_file::DataLink;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::interface_statistics::{
    InterfaceStatisticsBlock, InterfaceStatisticsOption,
};
use pcap_file::pcapng::{PcapNgWriteError, PcapNgWriter};

use crate::Captured;
use crate::error::{Context, Result};
use crate::network::MAIN_INDICES;

/// Frames hold access keys, so only their owner may read the file.
const MODE: u32 = 0o600;

/// Wireshark's usual limit, which is more than any interface passes.
const SNAP_LENGTH: u32 = 256 * 1024;

/// How long to go on if frames keep coming after the lab's processes have ended.
const TIMEOUT: Duration = Duration::from_secs(10);

/// A capture under way.
pub(super) struct Capture {
    /// Closed to stop the thread.
    stop: PipeWriter,
    thread: JoinHandle<Result<Captured>>,
}

impl Capture {
    pub fn start(tap: Tap, path: &Path) -> Result<Self> {
        let action = format!("write the capture to {}", path.display());
        let file = create(path).and_then(open).trying_to(&action)?;
        let (stopped, stop) = io::pipe().trying_to("make a pipe")?;
        let work = move || record(tap, file, &stopped).trying_to(action);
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

type Writer = PcapNgWriter<BufWriter<File>>;

/// Writes the file's headers.
fn open(file: File) -> io::Result<Writer> {
    let mut file = PcapNgWriter::new(BufWriter::with_capacity(1 << 20, file)).map_err(cause)?;
    let interface = InterfaceDescriptionBlock {
        linktype: DataLink::ETHERNET,
        snaplen: SNAP_LENGTH,
        options: vec![
            InterfaceDescriptionOption::IfName("lab".into()),
            InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO),
        ],
    };
    file.write_pcapng_block(interface).map_err(cause)?;
    file.get_mut().flush()?;
    Ok(file)
}

fn record(mut tap: Tap, mut file: Writer, stop: &PipeReader) -> io::Result<Captured> {
    let mut frames = 0;
    while poll::wait(&[stop.as_fd(), tap.as_fd()], None) & 1 == 0 {
        frames += copy_batch(&mut tap, &mut file)?;
    }
    let deadline = Instant::now() + TIMEOUT;
    while tap.has_backlog()? && Instant::now() < deadline {
        poll::wait(&[tap.as_fd()], Some(TIMEOUT));
        frames += copy_batch(&mut tap, &mut file)?;
    }
    let missed = tap.missed();
    let statistics = InterfaceStatisticsBlock {
        interface_id: 0,
        timestamp: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
        options: vec![InterfaceStatisticsOption::IsbIfDrop(missed)],
    };
    file.write_pcapng_block(statistics).map_err(cause)?;
    file.get_mut().flush()?;
    Ok(Captured { frames, missed })
}

/// Returns the number of frames. It flushes them, so that the file can be read while the lab runs.
fn copy_batch(tap: &mut Tap, file: &mut Writer) -> io::Result<u64> {
    let mut frames = tap.read().unwrap_or_default();
    // That leaves out the bridge's own copy of each broadcast.
    frames.retain(|frame| frame.interface >= MAIN_INDICES);
    for frame in &frames {
        let packet = EnhancedPacketBlock {
            timestamp: frame.time,
            original_len: frame.bytes.len() as u32,
            data: frame.bytes.as_slice().into(),
            ..EnhancedPacketBlock::default()
        };
        file.write_pcapng_block(packet).map_err(cause)?;
    }
    file.get_mut().flush()?;
    Ok(frames.len() as u64)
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

fn cause(error: PcapNgWriteError) -> io::Error {
    match error {
        PcapNgWriteError::Io(error) => error,
        other => io::Error::other(other),
    }
}
