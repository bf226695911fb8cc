//! The launcher's standard input, on its way to rank 0.
//!
//! Input and signals share the one stream to an agent, so input that rank 0 does not read would hold
//! up Ctrl-C. The launcher therefore sends only so many chunks ahead of the agent's *receipts*, and the
//! agent always reads on.

use std::io::{self, ErrorKind, Read, Write};
use std::process::ChildStdin;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::Duration;

use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{getpgrp, tcgetpgrp};

use super::order::{MAX_INPUT, Order};
use super::receipt::Receipt;

/// The chunks that may be under way: 4 MiB, which is twice ssh's own window.
const WINDOW: usize = 64;

/// The chunks that one receipt stands for. The first stands for none, and says that more will come.
const BATCH: usize = WINDOW / 4;

/// The chunks that an agent holds. Only a launcher that takes no receipts can fill this.
const BACKLOG: usize = 16 * WINDOW;

/// How often a background job looks whether it has been given the terminal: too soon to notice.
const FOREGROUND_CHECK: Duration = Duration::from_millis(100);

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
