//! Receipts: how an agent tells the launcher that rank 0 has taken its input.
//!
//! A receipt comes back on the socket that is a local agent's input. Over ssh, which has no such way
//! back, it is hidden in the standard error.

use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};

use mbcf_os::poll;
use serde::{Deserialize, Serialize};

/// A pipe's capacity.
const CHUNK: usize = 1 << 16;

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

    pub fn send(&self) -> io::Result<()> {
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
                let next = memchr::memchr(self.bytes[0], &rest[1..]);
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
    let (mut buffer, mut pending) = (vec![0; CHUNK], Vec::new());
    loop {
        let len = match poll::wait(&[source.as_fd(), ended.as_fd()], None) {
            0 => continue,
            0b10 => 0,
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
