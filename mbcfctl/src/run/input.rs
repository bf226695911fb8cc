//! The launcher's standard input, on its way to rank 0.
//!
//! Input and signals share the one stream to an agent, so input that rank 0 does not read would hold
//! up Ctrl-C. The launcher therefore sends only so many chunks ahead of the agent's *receipts*, and the
//! agent always reads on. A receipt comes back on the socket that is a local agent's input. Over ssh,
//! which has no such way back, it is hidden in the standard error.

use std::io::{self, ErrorKind, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::process::ChildStdin;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{getpgrp, tcgetpgrp};
use serde::{Deserialize, Serialize};

use super::order::{MAX_INPUT, Order};

/// The chunks that may be under way: 4 MiB, which is twice ssh's own window.
const WINDOW: usize = 64;

/// The chunks that one receipt stands for. The first stands for none, and says that more will come.
const BATCH: usize = WINDOW / 4;

/// The chunks that an agent holds. Only a launcher that takes no receipts can fill this.
const BACKLOG: usize = 16 * WINDOW;

/// How often a background job looks whether it has been given the terminal: too soon to notice.
const FOREGROUND_CHECK: Duration = Duration::from_millis(100);

/// What a receipt is, and where an agent writes it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Receipt {
    bytes: Vec<u8>,
    is_in_stderr: bool,
}

impl Receipt {
    /// No output holds these bytes by chance. The first comes only once, and is in no UTF-8 text.
    pub fn new(is_in_stderr: bool) -> Self {
        let text = format!("mbcf-{:016x}", mbcf_os::process::random_u64());
        let bytes = [b"\xff", text.as_bytes()].concat();
        Self {
            bytes,
            is_in_stderr,
        }
    }

    fn send(&self) -> io::Result<()> {
        match self.is_in_stderr {
            true => io::stderr().write_all(&self.bytes),
            false => Ok(nix::unistd::write(io::stdin(), &self.bytes).map(drop)?),
        }
    }

    /// Takes the receipts out of `pending`, and counts them. Returns the other bytes, except for an end
    /// that may be the start of a receipt, which stays.
    fn extract(&self, pending: &mut Vec<u8>) -> (usize, Vec<u8>) {
        let (mut count, mut others, mut rest) = (0, Vec::new(), &pending[..]);
        while !rest.is_empty() {
            if let Some(after) = rest.strip_prefix(&self.bytes[..]) {
                (count, rest) = (count + 1, after);
            } else if self.bytes.starts_with(rest) {
                break;
            } else {
                let next = rest[1..].iter().position(|byte| *byte == self.bytes[0]);
                let (plain, after) = rest.split_at(next.map_or(rest.len(), |at| at + 1));
                others.extend_from_slice(plain);
                rest = after;
            }
        }
        *pending = rest.to_vec();
        (count, others)
    }
}

/// The launcher's thread that reads receipts, and passes whatever else comes with them to the job's
/// standard error. Dropping it waits until all that has been written is passed on.
pub struct ReceiptReader(Option<(PipeWriter, JoinHandle<io::Result<()>>)>);

impl ReceiptReader {
    pub fn start(
        receipt: Receipt,
        source: OwnedFd,
        errors: PipeWriter,
    ) -> io::Result<(Self, Receiver<()>)> {
        let ((sender, receipts), (ended, end)) = (mpsc::channel(), io::pipe()?);
        let read = move || read_receipts(&receipt, source.into(), errors, &ended, &sender);
        let thread = thread::Builder::new().spawn(read)?;
        Ok((Self(Some((end, thread))), receipts))
    }
}

impl Drop for ReceiptReader {
    fn drop(&mut self) {
        if let Some((end, thread)) = self.0.take() {
            drop(end);
            _ = thread.join();
        }
    }
}

/// It cannot just read to the end, since a master connection of ssh's keeps the pipe open.
fn read_receipts(
    receipt: &Receipt,
    mut source: PipeReader,
    mut errors: PipeWriter,
    ended: &PipeReader,
    receipts: &Sender<()>,
) -> io::Result<()> {
    let (mut buffer, mut pending) = (vec![0; MAX_INPUT], Vec::new());
    loop {
        let mut fds = [source.as_fd(), ended.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        while poll(&mut fds, PollTimeout::NONE).is_err() {}
        let len = match fds[0].any() {
            Some(false) => 0,
            _ => source.read(&mut buffer).unwrap_or(0),
        };
        if len == 0 {
            return errors.write_all(&pending);
        }
        pending.extend_from_slice(&buffer[..len]);
        let (count, others) = receipt.extract(&mut pending);
        (0..count).for_each(|_| _ = receipts.send(()));
        // With nobody to read the errors, the input must still flow.
        _ = errors.write_all(&others);
    }
}

/// The launcher's side: sends our standard input, to its end.
pub fn forward(receipts: &Receiver<()>, send: impl Fn(Order) -> io::Result<()>) -> io::Result<()> {
    // A read in the background then fails, where it would stop the whole launcher.
    SigSet::from(Signal::SIGTTIN).thread_block()?;
    let (mut buffer, mut received) = (vec![0; MAX_INPUT], 0);
    for sent in 0.. {
        received += receipts.try_iter().count();
        // An agent of an earlier release sends none.
        while received > 0 && sent >= WINDOW + (received - 1) * BATCH {
            receipts.recv().map_err(|_| ErrorKind::BrokenPipe)?;
            received += 1;
        }
        let len = read_in_foreground(&mut buffer);
        send(Order::Input(buffer[..len].to_vec()))?;
        if len == 0 {
            break;
        }
    }
    Ok(())
}

/// Input that cannot be read has ended, unless it is a terminal that another job has for now.
fn read_in_foreground(buffer: &mut [u8]) -> usize {
    loop {
        let owner = || tcgetpgrp(io::stdin());
        let was_ours = owner() == Ok(getpgrp());
        match io::stdin().read(buffer) {
            Ok(len) => return len,
            Err(_) if owner().is_ok_and(|group| !was_ours || group != getpgrp()) => {
                thread::sleep(FOREGROUND_CHECK);
            }
            Err(_) => return 0,
        }
    }
}

/// The agent's side: starts a thread that writes chunks to rank 0, until an empty one.
pub fn feed(mut rank: ChildStdin, receipt: Option<Receipt>) -> io::Result<SyncSender<Vec<u8>>> {
    let (sender, chunks) = mpsc::sync_channel::<Vec<u8>>(BACKLOG);
    let confirm = move || _ = receipt.as_ref().map(Receipt::send);
    confirm();
    thread::Builder::new().spawn(move || {
        for (count, chunk) in (1..).zip(chunks) {
            if chunk.is_empty() || rank.write_all(&chunk).is_err() {
                break;
            } else if count % BATCH == 0 {
                confirm();
            }
        }
    })?;
    Ok(sender)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn receipts_are_found_wherever_the_output_is_cut() {
        let receipt = Receipt::new(true);
        let (whole, part) = (&receipt.bytes[..], &receipt.bytes[..7]);
        let stream = [b"one\xff", whole, whole, part, whole, b"two", part].concat();
        for size in 1..=stream.len() {
            let (mut pending, mut total, mut output) = (Vec::new(), 0, Vec::new());
            for piece in stream.chunks(size) {
                pending.extend(piece);
                let (count, others) = receipt.extract(&mut pending);
                total += count;
                output.extend(others);
            }
            assert_eq!((total, &pending[..]), (3, part));
            assert_eq!(output, [b"one\xff", part, b"two"].concat());
        }
    }
}
