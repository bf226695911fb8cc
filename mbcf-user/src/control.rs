//! The task's end of the daemon's socket.

use std::io::ErrorKind;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use mbcf_os::poll;
use mbcf_os::process::is_shortage;
use mbcf_os::socket::Connection;
use mbcf_proto::attach::{Answer, Ask};
use zerocopy::{FromBytes, IntoBytes};

use crate::thread::lock;
use crate::{Error, Result};

/// A daemon that takes longer than this to answer is given up. It is twice the default peer
/// timeout, so that one that is only busy is not.
const TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Debug)]
pub(crate) struct Control {
    connection: Connection,
    /// Held from a question to its answer.
    asking: Mutex<()>,
}

impl Control {
    pub fn connect(socket: &Path) -> Result<Self> {
        let connection = Connection::connect(socket, TIMEOUT);
        let connection = connection.map_err(|cause| match is_shortage(&cause) {
            true => Error::Io(cause),
            false => Error::NoDaemon {
                socket: socket.into(),
                cause,
            },
        })?;
        Ok(Self {
            connection,
            asking: Mutex::new(()),
        })
    }

    /// Asks, and returns the answer with its `N` descriptors.
    pub fn ask<const N: usize>(
        &self,
        ask: &Ask,
        fds: &[BorrowedFd<'_>],
    ) -> Result<(Answer, [OwnedFd; N])> {
        let mut received = Vec::new();
        let (answer, _) = self.exchange(ask.as_bytes(), fds, TIMEOUT, &mut received)?;
        Ok((answer, received.try_into().map_err(|_| garbled())?))
    }

    /// Asks for something that takes one number and gives nothing back.
    pub fn tell(&self, what: u32, number: u64) -> Result<()> {
        let mut ask = Ask::new(what);
        ask.addr = number;
        self.ask::<0>(&ask, &[]).map(drop)
    }

    /// Asks with `rest` after the question, and returns what follows the answer. The daemon may
    /// need `delay` longer than usual.
    pub fn ask_with(&self, ask: &Ask, rest: &[u8], delay: Duration) -> Result<Vec<u8>> {
        let question = [ask.as_bytes(), rest].concat();
        Ok(self
            .exchange(&question, &[], TIMEOUT + delay, &mut Vec::new())?
            .1)
    }

    fn exchange(
        &self,
        question: &[u8],
        fds: &[BorrowedFd<'_>],
        max_wait: Duration,
        received: &mut Vec<OwnedFd>,
    ) -> Result<(Answer, Vec<u8>)> {
        let mut message = [0; Answer::MAX_LEN];
        let len = {
            let _asking = lock(&self.asking);
            let sent = self.connection.send(question, fds);
            let sent = sent.map_err(|_| self.close_reason());
            // A late answer would be taken for the next question's, so there must be none.
            sent.and_then(|()| self.receive(&mut message, received, max_wait))
                .inspect_err(|_| self.hang_up())?
        };
        let (answer, rest) = Answer::read_from_prefix(&message[..len]).map_err(|_| garbled())?;
        let reason = || String::from_utf8_lossy(rest).into_owned();
        match answer.refusal {
            0 => Ok((answer, rest.to_vec())),
            Answer::FORBIDDEN => Err(Error::Forbidden(reason())),
            Answer::EXHAUSTED => Err(Error::Limit(reason())),
            _ => Err(Error::Invalid(reason())),
        }
    }

    /// Why the connection has closed. A daemon that turns one away says so before it is asked.
    fn close_reason(&self) -> Error {
        let mut message = [0; Answer::MAX_LEN];
        let len = self.connection.receive(&mut message, &mut Vec::new());
        match Answer::read_from_prefix(&message[..len.unwrap_or(0)]) {
            Ok((answer, reason)) if answer.refusal == Answer::EXHAUSTED => {
                Error::Limit(String::from_utf8_lossy(reason).into_owned())
            }
            _ => Error::DaemonGone,
        }
    }

    fn receive(
        &self,
        message: &mut [u8],
        fds: &mut Vec<OwnedFd>,
        max_wait: Duration,
    ) -> Result<usize> {
        let start = Instant::now();
        while let Some(left) = max_wait.checked_sub(start.elapsed()) {
            poll::wait(&[self.connection.as_fd()], Some(left));
            match self.connection.receive(message, fds) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) if error.kind() == ErrorKind::InvalidData => return Err(error.into()),
                Ok(0) | Err(_) => break,
                Ok(len) => return Ok(len),
            }
        }
        Err(Error::DaemonGone)
    }

    /// The daemon speaks only when asked, so with no question open, readable means closed.
    pub fn is_closed(&self) -> bool {
        let quiet = self.asking.try_lock();
        quiet.is_ok() && poll::wait(&[self.connection.as_fd()], Some(Duration::ZERO)) != 0
    }

    pub fn hang_up(&self) {
        self.connection.shutdown();
    }
}

pub(crate) fn garbled() -> Error {
    Error::invalid("the daemon's answer makes no sense; use the library that came with it")
}

impl AsFd for Control {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.connection.as_fd()
    }
}
