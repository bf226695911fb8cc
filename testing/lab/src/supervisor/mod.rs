//! The process that holds a lab together and clears it away.

mod capture;
mod sweep;

use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use mbcf_os::poll;
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SignalFd, siginfo};
use nix::unistd::{Pid, getppid};
use tempfile::TempDir;

use self::capture::Capture;
use crate::config::needs_namespaces;
use crate::control::{Channel, Request};
use crate::error::{Context, Result};
use crate::network::Network;
use crate::{Captured, directory, identity, shared_memory};

/// Sent by the kernel when the owner dies, which end-of-file alone would not show while a fork of
/// the owner holds the socket. It also comes when only the thread that started us ends.
const PARENT_GONE: Signal = Signal::SIGUSR1;

/// Serves the owner, whose socket is standard input, until it goes; then cleans up.
/// The calling process must have one thread.
pub fn keep() -> Result<()> {
    let owner = getppid();
    let signals = watch_signals().trying_to("watch for signals")?;
    let socket = io::stdin().as_fd().try_clone_to_owned();
    let mut channel = Channel::new(socket.trying_to("use standard input")?.into());

    let mut supervisor = Supervisor::default();
    while await_request(&channel, &signals, owner).trying_to("wait for the lab's owner")? {
        // A broken channel means that the owner has died, and is no news to anyone.
        let Ok(Some(request)) = channel.receive() else {
            break;
        };
        if supervisor.serve(request, &mut channel).is_err() {
            break;
        }
    }
    Ok(())
}

#[derive(Default)]
struct Supervisor {
    directory: Option<TempDir>,
    /// A lab does without, where the machine has no place for it.
    shared_memory: Option<TempDir>,
    network: Option<Network>,
    capture: Option<Capture>,
}

impl Supervisor {
    fn serve(&mut self, request: Request, channel: &mut Channel) -> io::Result<()> {
        match request {
            Request::MakeDirectory => channel.send(&self.make_directory()),
            Request::Isolate => channel.send(&identity::isolate()),
            Request::Build(plan) => {
                let built = Network::build(plan);
                channel.send(&built.map(|network| self.network.insert(network).namespaces()))
            }
            Request::Inject(fault) => {
                let network = self.network.as_mut().ok_or_else(needs_namespaces);
                channel.send(&network.and_then(|network| network.inject(fault)))
            }
            Request::Capture(file) => channel.send(&self.start_capture(file.as_ref())),
            Request::End => channel.send(&self.end()),
        }
    }

    fn make_directory(&mut self) -> Result<&Path> {
        let path = self.directory.insert(directory::create()?).path();
        self.shared_memory = shared_memory::create(path).ok();
        Ok(path)
    }

    fn start_capture(&mut self, file: &Path) -> Result<()> {
        let network = self.network.as_ref().ok_or_else(needs_namespaces)?;
        self.capture = Some(Capture::start(network.tap()?, file)?);
        Ok(())
    }

    /// The capture outlasts the processes, so that it holds their last frames.
    fn end(&mut self) -> Result<Option<Captured>> {
        if let Some(directory) = &self.directory {
            // Only a lab with a network has a user namespace that is certainly its own.
            sweep::end_processes(directory.path(), self.network.is_some());
        }
        self.capture.take().map(Capture::finish).transpose()
    }
}

impl Drop for Supervisor {
    /// The directory goes when nothing can write to it any more. The kernel removes the network
    /// once its last process has gone.
    fn drop(&mut self) {
        // An owner that wanted to hear how the capture went has asked already.
        let _ = self.end();
        if let Some(Err(error)) = self.directory.take().map(TempDir::close) {
            eprintln!("mbcfctl: cannot remove the lab's directory: {error}");
        }
    }
}

fn watch_signals() -> nix::Result<SignalFd> {
    let signals = SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM, PARENT_GONE]);
    signals.thread_block()?;
    set_pdeathsig(PARENT_GONE)?;
    SignalFd::new(&signals)
}

/// Waits until the channel can be read. Returns false if the lab must end instead.
fn await_request(channel: &Channel, signals: &SignalFd, owner: Pid) -> nix::Result<bool> {
    while getppid() == owner {
        let ready = poll::wait(&[signals.as_fd(), channel.as_fd()], None);
        if ready == 0b10 {
            return Ok(true);
        }
        let ends_lab = |signal: siginfo| signal.ssi_signo != PARENT_GONE as u32;
        if ready != 0 && signals.read_signal()?.is_some_and(ends_lab) {
            break;
        }
    }
    Ok(false)
}
